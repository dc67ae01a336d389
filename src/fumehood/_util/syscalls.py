"""System calls that `os` lacks in a Python that was built for old systems, as conda's and uv's are."""

import os

from fumehood._util import platforms

_MFD_CLOEXEC = 1


def pidfd_open(pid: int) -> int:
    return os.pidfd_open(pid) if hasattr(os, "pidfd_open") else _call(434, 434, pid, 0)


def memfd_create(name: str) -> int:
    return os.memfd_create(name) if hasattr(os, "memfd_create") else _call(319, 279, name.encode(), _MFD_CLOEXEC)


def copy_file_range(source: int, target: int, count: int, offset: int) -> int:
    """Copy up to `count` bytes to the same offset, and return how many that was."""
    if hasattr(os, "copy_file_range"):
        return os.copy_file_range(source, target, count, offset, offset)
    return os.pwrite(target, os.pread(source, min(count, 1 << 20), offset), offset)


def _call(on_x86_64: int, on_arm64: int, *arguments: int | bytes) -> int:
    import ctypes  # Slow to import.

    number = on_x86_64 if platforms.host() == platforms.X86_64 else on_arm64
    if (result := int(ctypes.CDLL(None, use_errno=True).syscall(number, *arguments))) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
