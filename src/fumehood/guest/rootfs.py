"""The file tree that commands see: the image under an overlay, furnished as a container's is."""

import contextlib
import os
import stat

from fumehood.guest import linux
from fumehood.guest.linux import MS_NODEV, MS_NOEXEC, MS_NOSUID

ROOT = "/run/root"

_HOSTS = b"""\
127.0.0.1\tlocalhost
::1\tlocalhost ip6-localhost ip6-loopback
127.0.1.1\t{name}
"""
_DEVICES = {
    "null": (1, 3),
    "zero": (1, 5),
    "full": (1, 7),
    "random": (1, 8),
    "urandom": (1, 9),
    "tty": (5, 0),
}
_DEVICE_LINKS = {
    "fd": "/proc/self/fd",
    "stdin": "/proc/self/fd/0",
    "stdout": "/proc/self/fd/1",
    "stderr": "/proc/self/fd/2",
    "ptmx": "pts/ptmx",
}


def mount_overlay() -> None:
    for directory in ("/run/scratch", ROOT):
        os.mkdir(directory)
    linux.mount("/dev/vdc", "/run/scratch", "ext4", linux.MS_NOATIME, "noinit_itable")
    os.mkdir("/run/scratch/upper")
    os.mkdir("/run/scratch/work")
    layers = "lowerdir=/run/image,upperdir=/run/scratch/upper,workdir=/run/scratch/work"
    # redirect_dir lets a program rename a directory that came with the image.
    linux.mount("overlay", ROOT, "overlay", 0, f"{layers},redirect_dir=on")


class HostFiles:
    """`/etc/hosts` and its kin. They live in memory, so naming a clone touches no disk."""

    def __init__(self) -> None:
        os.makedirs(f"{ROOT}/etc", exist_ok=True)
        self._name = ""
        self._hosts = self._cover("hosts")
        self._hostname = self._cover("hostname")
        os.close(self._cover("resolv.conf"))

    @staticmethod
    def _cover(name: str) -> int:
        target = f"{ROOT}/etc/{name}"
        with contextlib.suppress(FileNotFoundError):
            os.unlink(target)
        os.mknod(target, stat.S_IFREG | 0o644)
        fd = os.open(f"/run/{name}", os.O_WRONLY | os.O_CREAT, 0o644)
        linux.mount(f"/run/{name}", target, flags=linux.MS_BIND)
        return fd

    def rename(self, name: str) -> None:
        for fd, template in ((self._hosts, _HOSTS), (self._hostname, b"{name}\n")):
            size = os.pwrite(fd, template.replace(b"{name}", name.encode()), 0)
            if len(name) < len(self._name):
                os.ftruncate(fd, size)
        self._name = name


def furnish() -> None:
    """Mount what a container has. This runs inside the new root, so the image's links lead nowhere else."""
    inert = MS_NOSUID | MS_NODEV | MS_NOEXEC
    for kind, target, flags, options in (
        ("proc", "/proc", inert, ""),
        ("sysfs", "/sys", inert | linux.MS_RDONLY, ""),
        ("cgroup2", "/sys/fs/cgroup", inert | linux.MS_RDONLY, ""),
        ("tmpfs", "/dev", MS_NOSUID, "mode=755,size=64m"),
        ("devpts", "/dev/pts", MS_NOSUID | MS_NOEXEC, "newinstance,ptmxmode=0666,mode=0620,gid=5"),
        ("tmpfs", "/dev/shm", MS_NOSUID | MS_NODEV, "mode=1777"),
        ("mqueue", "/dev/mqueue", inert, ""),
    ):
        os.makedirs(target, exist_ok=True)
        linux.mount(kind, target, kind, flags, options)
    for name, numbers in _DEVICES.items():
        os.mknod(f"/dev/{name}", stat.S_IFCHR, os.makedev(*numbers))
        os.chmod(f"/dev/{name}", 0o666)
    for name, target in _DEVICE_LINKS.items():
        os.symlink(target, f"/dev/{name}")
    if not os.path.lexists("/etc/mtab"):
        os.symlink("/proc/mounts", "/etc/mtab")
    if not os.path.lexists("/tmp"):
        os.mkdir("/tmp")
        os.chmod("/tmp", 0o1777)
