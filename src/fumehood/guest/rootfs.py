"""The root file system that commands see: the image under an overlay, with the usual mounts of a container."""

import os
import stat
from collections.abc import Callable

from fumehood.guest import linux, paths
from fumehood.guest.linux import MS_NODEV, MS_NOEXEC, MS_NOSUID

IMAGE = "/run/image"
ROOT = "/run/root"
SCRATCH = "/run/scratch"
MOUNTS = "/dev/.mounts"
RESTRICTED = MS_NOSUID | MS_NODEV | MS_NOEXEC

_NAMES = "/run/names"
_OWN_ADDRESS = "127.0.1.1"
_HOSTS = b"""\
127.0.0.1\tlocalhost
::1\tlocalhost ip6-localhost ip6-loopback
{address}\t{name}
"""
_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_DEVICE_LINKS = {
    "fd": "/proc/self/fd",
    "stdin": "/proc/self/fd/0",
    "stdout": "/proc/self/fd/1",
    "stderr": "/proc/self/fd/2",
    "ptmx": "pts/ptmx",
}


def mount_overlay(options: str, lower: str = IMAGE) -> None:
    """Mount the overlay at `ROOT`. `SCRATCH` must already be mounted."""
    for directory in (ROOT, f"{SCRATCH}/upper", f"{SCRATCH}/work"):
        os.makedirs(directory, exist_ok=True)  # They already exist on a snapshot's disk.
    layers = f"lowerdir={lower},upperdir={SCRATCH}/upper,workdir={SCRATCH}/work"
    linux.mount("overlay", ROOT, "overlay", 0, _join(layers, options))


def restore_owners() -> None:
    """Restore file owners from the list that `images/files/owners.py` wrote. No path in it goes through a symlink."""
    with open(f"{ROOT}/dev/.owners", "rb") as file:
        rows = [line.split(b" ", 3) for line in file.read().split(b"\0")[:-1]]
    for uid, gid, mode, name in rows:
        if (uid, gid) != (b"0", b"0"):
            os.lchown(path := os.path.join(ROOT, os.fsdecode(name)), int(uid), int(gid))
            if int(mode) & (stat.S_ISUID | stat.S_ISGID):  # Changing the owner clears these bits.
                os.chmod(path, stat.S_IMODE(int(mode)))


class HostFiles:
    """`/etc/hosts`, `hostname` and `resolv.conf`. They are on a tmpfs, so renaming a clone touches no disk."""

    def __init__(self) -> None:
        os.makedirs(f"{ROOT}/etc", exist_ok=True)
        _mount("tmpfs", _NAMES, RESTRICTED, "size=1m")  # The size is limited because the workload can write here.
        self._name, self._address = "", _OWN_ADDRESS
        self._sizes: dict[int, int] = {}
        self._hosts = self._bind_over("hosts")
        self._hostname = self._bind_over("hostname")
        self._resolver = self._bind_over("resolv.conf")

    @staticmethod
    def _bind_over(name: str) -> int:
        target = f"{ROOT}/etc/{name}"
        if os.path.lexists(target):
            paths.remove(target)
        os.mknod(target, stat.S_IFREG | 0o644)
        fd = os.open(f"{_NAMES}/{name}", os.O_WRONLY | os.O_CREAT, 0o644)
        linux.mount(f"{_NAMES}/{name}", target, flags=linux.MS_BIND)
        return fd

    def rename(self, name: str) -> None:
        for fd, template in ((self._hosts, _HOSTS), (self._hostname, b"{name}\n")):
            content = template.replace(b"{name}", name.encode()).replace(b"{address}", self._address.encode())
            if (size := os.pwrite(fd, content, 0)) < self._sizes.get(fd, 0):
                os.ftruncate(fd, size)
            self._sizes[fd] = size
        self._name = name

    def set_address(self, address: str | None) -> None:
        """Set what the sandbox's own name resolves to. Other members must reach a server that binds to it."""
        self._address = address or _OWN_ADDRESS
        self.rename(self._name)

    def set_nameserver(self, address: str | None) -> None:
        os.ftruncate(self._resolver, os.pwrite(self._resolver, f"nameserver {address}\n".encode() * bool(address), 0))


def enter_overlay() -> None:
    """Enter the workload's files as they are without its mounts, which only its own namespace has."""
    os.chroot(ROOT)


def enter_upper_layer() -> None:
    os.chroot(f"{SCRATCH}/upper")


def pivot(populate: Callable[[], None]) -> None:
    """Call `populate` inside the new root, so that the image's symlinks cannot escape it, and then pivot there.

    The agent's root is detached last: a user namespace can mount /proc only while it has another, and cannot create
    devices.
    """
    outside = os.open("/", os.O_RDONLY)
    os.chdir("/dev")
    os.chroot(ROOT)
    populate()
    os.fchdir(outside)
    os.chroot(".")
    linux.pivot_root(ROOT)


def populate(
    dev_options: str = "", terminal_options: str = "", shared_memory_options: str = "", proc_options: str = ""
) -> None:
    """Mount the file systems and create the devices that every container has."""
    _mount("proc", "/proc", RESTRICTED, proc_options)
    _mount("tmpfs", "/dev", MS_NOSUID, _join("mode=755", dev_options))
    _mount("devpts", "/dev/pts", MS_NOSUID | MS_NOEXEC, _join("newinstance,ptmxmode=0666", terminal_options))
    _mount("tmpfs", "/dev/shm", MS_NOSUID | MS_NODEV, _join("mode=1777", shared_memory_options))
    mount_restricted("mqueue", "/dev/mqueue")
    for name in _DEVICES:
        _add_device(name)
    for name, target in _DEVICE_LINKS.items():
        os.symlink(target, f"/dev/{name}")
    if not os.path.lexists("/etc/mtab"):
        os.symlink("/proc/mounts", "/etc/mtab")
    if not os.path.lexists("/tmp"):
        os.mkdir("/tmp")
        os.chmod("/tmp", 0o1777)


def show_limits(target: str, memory_bytes: int, cpus: int) -> None:
    """Put the limits where programs look for a cgroup's. `target` is /sys/fs/cgroup, or a directory above that."""
    os.makedirs(directory := "/dev/.limits" + "/sys/fs/cgroup".removeprefix(target))
    for name, value in {"memory.max": memory_bytes, "cpu.max": f"{cpus}00000 100000"}.items():
        write_new(f"{directory}/{name}", f"{value}\n".encode())
    os.makedirs(target, exist_ok=True)
    linux.mount("/dev/.limits", target, flags=linux.MS_BIND)


def write_new(path: str, content: bytes) -> None:
    os.write(fd := os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), content)
    os.close(fd)


def expose_mounts() -> None:
    """Make the host's directories available at `MOUNTS`, since a later bind mount cannot cross namespaces."""
    os.mkdir(MOUNTS)
    linux.mount("../run/mounts", MOUNTS, flags=linux.MS_BIND | linux.MS_REC)


def mount_restricted(kind: str, target: str, flags: int = 0) -> None:
    _mount(kind, target, RESTRICTED | flags, "")


def _mount(kind: str, target: str, flags: int, options: str) -> None:
    os.makedirs(target, exist_ok=True)
    linux.mount(kind, target, kind, flags, options)


def _add_device(name: str) -> None:
    """Copy or bind a device node from the agent's /dev, which is still the working directory."""
    try:
        os.mknod(f"/dev/{name}", stat.S_IFCHR, os.stat(name).st_rdev)
        os.chmod(f"/dev/{name}", 0o666)
    except PermissionError:
        os.mknod(f"/dev/{name}", stat.S_IFREG)
        linux.mount(name, f"/dev/{name}", flags=linux.MS_BIND)


def _join(*options: str) -> str:
    return ",".join(filter(None, options))
