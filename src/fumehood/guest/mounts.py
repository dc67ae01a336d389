"""Requests that mount the host's directories and volumes, and make directories read-only.

They run in a helper process that keeps the agent's privilege to mount, before any command of a new session.
"""

import errno
import os
import stat

from fumehood.guest import linux, paths
from fumehood.guest.child import EXTRA
from fumehood.guest.reporting import RequestError
from fumehood.guest.rootfs import MOUNTS
from fumehood.guest.users import User
from fumehood.wire.frames import Message
from fumehood.wire.volume import MAX_CONTENT

_DEVICE = "/dev/.mounts-disk"
_READ_ONLY = linux.MS_RDONLY | linux.MS_NOSUID | linux.MS_NODEV


def mount(request: Message, user: User) -> None:
    """Bind the numbered directories of the mounts disk to `targets`, and make `sealed` paths read-only.

    Only the targets that are named as `writable` are.
    """
    has_disk = bool(request["targets"] and request.get("device"))
    if has_disk:
        _mount_disk(request["device"])
    for number, target in zip(request["slots"], request["targets"], strict=True):
        paths.make_directories(target, user)
        bind(f"{MOUNTS}/{number}", target, is_writable=target in request.get("writable", ()))
    for target in request.get("pinned", ()):
        linux.mount(target, target, flags=linux.MS_BIND | linux.MS_REC)
    for target in request["sealed"]:
        bind(target, target)
    if has_disk:
        linux.unmount(MOUNTS)
        os.rmdir(MOUNTS)


def unmount(request: Message, user: User) -> None:
    for target in reversed(request["targets"]):
        try:
            linux.unmount(target)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOENT):  # These mean that the target is not mounted.
                raise


def mount_volume(request: Message, user: User) -> None:
    """Mount the FUSE device that the agent has opened. Nothing answers it yet, so nothing may look inside."""
    if request["replace"]:
        unmount({"targets": [request["target"]]}, user)
    paths.make_directories(request["target"], user)
    options = f"fd={EXTRA},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions,max_read={MAX_CONTENT}"
    flags = _READ_ONLY if request["read_only"] else linux.MS_NOSUID | linux.MS_NODEV
    linux.mount("volume", request["target"], "fuse", flags | linux.MS_NOATIME, options)


def mount_tmpfs(request: Message, user: User) -> None:
    paths.make_directories(request["target"], user)
    options = ",".join(f"{name}={value}" for name, value in request["options"].items())
    flags = linux.MS_NOSUID | linux.MS_NODEV | (0 if request["exec"] else linux.MS_NOEXEC)
    linux.mount("tmpfs", request["target"], "tmpfs", flags | (linux.MS_RDONLY if request["read_only"] else 0), options)


def bind(source: str, target: str, *, is_writable: bool = False) -> None:
    linux.mount(source, target, flags=linux.MS_BIND)
    if is_writable:
        return
    atime = linux.MS_NOATIME if os.statvfs(target).f_flag & os.ST_NOATIME else 0
    linux.mount("", target, flags=linux.MS_BIND | linux.MS_REMOUNT | _READ_ONLY | atime)


def _mount_disk(device: int) -> None:
    os.mknod(_DEVICE, stat.S_IFBLK | 0o400, device)
    try:
        os.close(os.open(_DEVICE, os.O_RDONLY | os.O_EXCL))
    except OSError:
        raise RequestError("a process in the snapshot still uses one of its old mounts") from None
    else:
        os.makedirs(MOUNTS, exist_ok=True)
        linux.mount(_DEVICE, MOUNTS, "squashfs", _READ_ONLY)
    finally:
        os.unlink(_DEVICE)
