"""System calls that the `os` module lacks."""

import ctypes
import os
import struct

CLONE_NEWNS = 0x00020000
CLONE_NEWCGROUP = 0x02000000
CLONE_NEWUTS = 0x04000000
CLONE_NEWIPC = 0x08000000
CLONE_NEWUSER = 0x10000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000

MS_RDONLY = 0x1
MS_NOSUID = 0x2
MS_NODEV = 0x4
MS_NOEXEC = 0x8
MS_REMOUNT = 0x20
MS_NOATIME = 0x400
MS_BIND = 0x1000
MNT_DETACH = 0x2

_SYS_PIVOT_ROOT, _SYS_WAITID = 155, 247
_PR_SET_SECCOMP, _PR_SET_NO_NEW_PRIVS = 22, 38
_SECCOMP_MODE_FILTER = 2
_CAPABILITY_VERSION = 0x20080522
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, what: str) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), what)
    return result


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    paths = os.fsencode(source), os.fsencode(target)
    _check(_libc.mount(*paths, kind.encode(), ctypes.c_ulong(flags), options.encode()), f"mount {target}")


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags), "unshare")


def setns(fd: int) -> None:
    _check(_libc.setns(fd, 0), "setns")


def unmount(target: str) -> None:
    """Unmount lazily, even if the mount is still in use."""
    _check(_libc.umount2(os.fsencode(target), MNT_DETACH), f"umount {target}")


def pivot_root(new_root: str) -> None:
    """Make `new_root` the root directory, and detach the old one."""
    os.chdir(new_root)
    _check(_libc.syscall(_SYS_PIVOT_ROOT, b".", b"."), "pivot_root")
    unmount(".")
    os.chdir("/")


def prctl(option: int, argument: int) -> None:
    _check(_libc.prctl(option, ctypes.c_ulong(argument), None, None, None), "prctl")


def capset(mask: int) -> None:
    """Set the effective and permitted capabilities to `mask`, and clear the inheritable ones."""
    sets = struct.pack("6I", *(mask & 0xFFFF_FFFF,) * 2, 0, *(mask >> 32,) * 2, 0)
    _check(_libc.capset(struct.pack("II", _CAPABILITY_VERSION, 0), sets), "capset")


def set_seccomp_filter(program: bytes) -> None:
    """Install a filter for this process and its descendants, and stop setuid programs from gaining privileges."""
    prctl(_PR_SET_NO_NEW_PRIVS, 1)
    instructions = ctypes.create_string_buffer(program, len(program))
    header = struct.pack("HP", len(program) // 8, ctypes.addressof(instructions))
    _check(_libc.prctl(_PR_SET_SECCOMP, ctypes.c_ulong(_SECCOMP_MODE_FILTER), header, None, None), "seccomp")


def signalfd(number: int) -> int:
    mask = (1 << number - 1).to_bytes(128, "little")
    return _check(_libc.signalfd(-1, mask, os.O_CLOEXEC | os.O_NONBLOCK), "signalfd")


def inotify() -> int:
    return _check(_libc.inotify_init1(os.O_CLOEXEC), "inotify")


def inotify_watch(fd: int, path: str, mask: int) -> int:
    return _check(_libc.inotify_add_watch(fd, os.fsencode(path), mask), path)


def usage_of_zombie(pid: int) -> dict[str, float]:
    """Return the CPU time and peak memory of an exited child and its reaped descendants, without reaping it."""
    usage = ctypes.create_string_buffer(144)
    _check(_libc.syscall(_SYS_WAITID, os.P_PID, pid, None, os.WEXITED | os.WNOWAIT, usage), "waitid")
    user, user_micro, system, system_micro, peak_kib = struct.unpack_from("5q", usage)
    return {"cpu_time": user + system + (user_micro + system_micro) / 1e6, "peak_memory_bytes": peak_kib << 10}


def memory_and_processes() -> tuple[int, int]:
    """Return the bytes of memory in use and the number of processes."""
    info = ctypes.create_string_buffer(128)
    _check(_libc.sysinfo(info), "sysinfo")
    total, free, processes = struct.unpack_from("2Q32xH", info, 32)
    return total - free, processes


def meminfo(field: str) -> int:
    with open("/proc/meminfo") as lines:
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(f"{field}:"))


def keep_freed_memory(size: int) -> None:
    """Make malloc keep up to `size` freed bytes. Otherwise it releases and faults in again every stream buffer."""
    for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        _libc.mallopt(option, size)


def write_file(path: str, text: str) -> None:
    fd = os.open(path, os.O_WRONLY)
    try:
        os.write(fd, text.encode())
    finally:
        os.close(fd)
