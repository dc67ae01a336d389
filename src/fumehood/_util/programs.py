"""The host's programs that fumehood relies on: finding them, naming their packages and running them."""

import asyncio
import errno
import functools
import os
import platform
import re
import shutil
import signal
import subprocess
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from fumehood._util import platforms
from fumehood._util.progress import Detail
from fumehood.model.errors import EXHAUSTED, BackendUnavailable, BuildFailed, ErrorCode, out_of_resources

QEMU = f"qemu-system-{platforms.host().machine}"

# A program's package on Debian and Ubuntu, Fedora, and Arch.
_PACKAGES = {
    "bwrap": ("bubblewrap", "bubblewrap", "bubblewrap"),
    "ip": ("iproute2", "iproute", "iproute2"),
    "mke2fs": ("e2fsprogs", "e2fsprogs", "e2fsprogs"),
    "mksquashfs": ("squashfs-tools", "squashfs-tools", "squashfs-tools"),
    "mmdebstrap": (
        "mmdebstrap debian-archive-keyring",
        "mmdebstrap apt debian-keyring",
        "mmdebstrap debian-archive-keyring",
    ),
    "nft": ("nftables", "nftables", "nftables"),
    "nsenter": ("util-linux", "util-linux", "util-linux"),
    "prlimit": ("util-linux", "util-linux", "util-linux"),
    "qemu-system-aarch64": ("qemu-system-arm", "qemu-system-aarch64-core", "qemu-system-aarch64"),
    "qemu-system-x86_64": ("qemu-system-x86", "qemu-system-x86-core", "qemu-base"),
    "setpriv": ("util-linux", "util-linux", "util-linux"),
    "sqfs2tar": ("squashfs-tools-ng", "squashfs-tools-ng", "squashfs-tools-ng"),
    "sync": ("coreutils", "coreutils", "coreutils"),
    "unsquashfs": ("squashfs-tools", "squashfs-tools", "squashfs-tools"),
    "unshare": ("util-linux", "util-linux", "util-linux"),
}
_FAMILIES = ("debian", "fedora", "arch")
_INSTALLERS = ("apt-get install", "dnf install", "pacman -S")

_ONLY_FOR_NETD = ("ip", "nft")
_OTHER_QEMUS = {f"qemu-system-{each.machine}" for each in platforms.ALL} - {QEMU}
NEEDED = tuple(name for name in _PACKAGES if name not in (*_ONLY_FOR_NETD, *_OTHER_QEMUS))

_found: dict[tuple[str, str], str] = {}


def find(name: str) -> str | None:
    # Debian leaves sbin out of an ordinary user's PATH.
    key = name, f"{os.environ.get('PATH', os.defpath)}:/usr/local/sbin:/usr/sbin:/sbin"
    if key not in _found or not os.path.exists(_found[key]):
        if (path := shutil.which(name, path=key[1])) is None:
            return None
        _found[key] = os.path.abspath(path)
    return _found[key]


def require(name: str) -> str:
    if path := find(name):
        return path
    raise BackendUnavailable(f"{name} is not installed", install_hint([name]))


def is_executable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.X_OK)


def configured(path: Path, setting: str) -> Path:
    """Check the program that a setting names, and return its real path."""
    if not is_executable(path):
        raise BackendUnavailable(f"there is no program at {path}", f"Correct the {setting} setting.")
    return path.resolve()


def version(path: Path, pattern: str, product: str, hint: str) -> str:
    """Return the first group of `pattern` in the output of `--version`, which is cached until the file changes."""
    status = path.stat()
    return _version(path, pattern, product, hint, (status.st_size, status.st_mtime_ns))


@functools.cache
def _version(path: Path, pattern: str, product: str, hint: str, _identity: object) -> str:
    try:
        output = subprocess.run([path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        if isinstance(error, OSError) and error.errno in EXHAUSTED:
            raise out_of_resources(error) from None
        raise BackendUnavailable(f"{path} does not run: {error}", hint) from None
    if not (match := re.match(pattern.encode(), output)):
        raise BackendUnavailable(f"{path} is not a release of {product}", hint)
    return match[1].decode()


def family() -> str | None:
    """Return the distribution that this one is based on, if its package names are known."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        return None
    names = f"{release.get('ID', '')} {release.get('ID_LIKE', '')}".replace("ubuntu", "debian").split()
    return next((name for name in names if name in _FAMILIES), None)


def packages(names: Iterable[str]) -> list[str]:
    column = _FAMILIES.index(family() or "debian")
    return sorted({package for name in names for package in _PACKAGES[name][column].split()})


def install_command(names: Sequence[str]) -> str:
    wanted = " ".join(packages(names))
    if (known := family()) is None:
        return f"Install your distribution's equivalent of these Debian packages: {wanted}"
    return f"Run `sudo {_INSTALLERS[_FAMILIES.index(known)]} {wanted}`."


def install_hint(names: Sequence[str]) -> str:
    is_automatic = family() == "debian" and set(names) <= set(NEEDED)
    return install_command(names) + (" `fumehood setup` does that for you." if is_automatic else "")


async def run_checked(
    command: Sequence[str | Path],
    detail: Detail | None = None,
    *,
    env: Mapping[str, str] | None = None,
    stdin: IO[bytes] | int = asyncio.subprocess.DEVNULL,
    hint: str = "Check that the disk has room, then try again.",
) -> None:
    """Run a command, and raise `BuildFailed` if it fails. Neither it nor its children outlive a cancellation."""
    process = await asyncio.create_subprocess_exec(
        *(require("setpriv"), "--pdeathsig=TERM", "--", *command),
        stdin=stdin,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env={**os.environ, "LC_ALL": "C", **(env or {})},
        umask=0o022,
        start_new_session=True,
    )
    assert process.stdout is not None
    tail: deque[str] = deque(maxlen=15)
    try:
        async for line in process.stdout:
            tail.append(line.decode(errors="replace").strip())
            if detail:
                detail(tail[-1])
    except BaseException:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.communicate()
        raise
    if await process.wait():
        code = ErrorCode.NO_SPACE if any(os.strerror(errno.ENOSPC) in line for line in tail) else None
        raise BuildFailed(f"{Path(command[0]).name} failed:\n  " + "\n  ".join(tail), hint, _code=code)


def start_time(pid: int) -> str | None:
    """Return a process's start time, which tells it from a later one with its pid, or None if it has ended."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return None if fields[0] == b"Z" and fields[17] == b"1" else fields[19].decode()  # A zombie with no thread.
    return None
