"""System calls that the `os` module lacks."""

import ctypes
import errno
import os
import struct

CLONE_VM = 0x00000100
CLONE_VFORK = 0x00004000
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
MS_REC = 0x4000
MNT_DETACH = 0x2

PR_SET_DUMPABLE = 4

IS_ARM64 = os.uname().machine == "aarch64"

_SYS_PIVOT_ROOT, _SYS_WAITID = (41, 95) if IS_ARM64 else (155, 247)
_SYS_OPENAT2 = 437
_RESOLVE_NO_XDEV, _RESOLVE_NO_SYMLINKS, _RESOLVE_BENEATH = 1, 4, 8
_SIGCHLD = 17
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_F_SETPIPE_SZ = 1031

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


def setns(fd: int, kind: int = 0) -> None:
    """Enter a namespace. Under systemd's `RestrictNamespaces`, its `kind` must be given."""
    _check(_libc.setns(fd, kind), "setns")


def clone(function: object, stack_top: int, flags: int, argument: bytes) -> int:
    """Start a process that calls a C function."""
    return _check(_libc.clone(function, ctypes.c_void_p(stack_top), flags | _SIGCHLD, argument), "clone")


def address_of(data: object) -> int:
    """Return the address of the content of a `bytes` or a ctypes object."""
    if isinstance(data, bytes):
        return ctypes.c_void_p.from_buffer(ctypes.c_char_p(data)).value or 0
    return ctypes.addressof(data)  # type: ignore[arg-type]


def open_on_same_mount(directory: int, name: str, flags: int, mode: int = 0) -> int:
    """Open a name in a directory, unless it is a mount point."""
    how = struct.pack("3Q", flags, mode, _RESOLVE_NO_XDEV | _RESOLVE_NO_SYMLINKS | _RESOLVE_BENEATH)
    return _check(_libc.syscall(_SYS_OPENAT2, directory, os.fsencode(name), how, ctypes.c_size_t(len(how))), name)


def has_openat2() -> bool:
    return _libc.syscall(_SYS_OPENAT2, -1, None, None, None) < 0 and ctypes.get_errno() == errno.EINVAL


def unmount(target: str) -> None:
    """Unmount lazily, even if the mount is still in use."""
    _check(_libc.umount2(os.fsencode(target), MNT_DETACH), f"umount {target}")


def pivot_root(new_root: str) -> None:
    """Make `new_root` the root directory, and detach the old one."""
    os.chdir(new_root)
    _check(_libc.syscall(_SYS_PIVOT_ROOT, b".", b"."), "pivot_root")
    unmount(".")
    os.chdir("/")


def prctl(option: int, argument: int) -> int:
    return _check(_libc.prctl(option, ctypes.c_ulong(argument), None, None, None), "prctl")


def current_processor() -> int:
    return _check(_libc.sched_getcpu(), "sched_getcpu")


def signalfd(number: int) -> int:
    mask = (1 << number - 1).to_bytes(128, "little")
    return _check(_libc.signalfd(-1, mask, os.O_CLOEXEC | os.O_NONBLOCK), "signalfd")


def inotify() -> int:
    return _check(_libc.inotify_init1(os.O_CLOEXEC), "inotify")


def inotify_watch(fd: int, path: str, mask: int) -> int:
    return _check(_libc.inotify_add_watch(fd, os.fsencode(path), mask), path)


def inotify_unwatch(fd: int, watch: int) -> None:
    _libc.inotify_rm_watch(fd, watch)  # It fails only if the watch has already gone.


class Rusage:
    def __init__(self, packed: bytes) -> None:
        user, user_micro, system, system_micro, peak_kib, page_faults = struct.unpack_from("5q24xq", packed)
        self.cpu_time: float = user + system + (user_micro + system_micro) / 1e6
        self.peak_memory: int = peak_kib << 10
        self.page_faults: int = page_faults


def rusage_of_zombie(pid: int) -> Rusage:
    """Return the usage of an exited child and its reaped descendants, without reaping it."""
    usage = ctypes.create_string_buffer(144)
    _check(_libc.syscall(_SYS_WAITID, os.P_PID, pid, None, os.WEXITED | os.WNOWAIT, usage), "waitid")
    return Rusage(usage.raw)


def usage_of_zombie(pid: int) -> dict[str, float]:
    """Return that usage as fields of an exit status."""
    usage = rusage_of_zombie(pid)
    return {"cpu_time": usage.cpu_time, "peak_memory_bytes": usage.peak_memory}


def memory_and_processes() -> tuple[int, int]:
    """Return the bytes of memory in use and the number of processes."""
    info = ctypes.create_string_buffer(128)
    _check(_libc.sysinfo(info), "sysinfo")
    total, free, processes = struct.unpack_from("2Q32xH", info, 32)
    return total - free, processes


def meminfo(field: str) -> int:
    with open("/proc/meminfo") as lines:
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(f"{field}:"))


def find(data: bytes, wanted: bytes, start: int, stop: int) -> int:
    """Do what `data.find` does, three times as fast. The range must be within `data`."""
    address, _libc.memmem.restype = address_of(data), ctypes.c_size_t
    haystack = ctypes.c_void_p(address + start), ctypes.c_size_t(stop - start)
    found: int = _libc.memmem(*haystack, wanted, ctypes.c_size_t(len(wanted)))
    return found - address if found else -1


def enlarge_pipe(fd: int, size: int) -> None:
    """Nothing changes if `fd` is not a pipe, or if the user's quota for pipes is used up."""
    _libc.fcntl(fd, _F_SETPIPE_SZ, size)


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
