"""Lets a caller that is not root have netd start the jailer. Both sides are here.

netd changes the owner of none of the caller's files, and opens nothing in the caller's directory. It mounts that
directory inside a root that it has made, where only the VMM sees it. The VMM runs until the caller's pipe closes.
"""

import os
import stat
import subprocess
import uuid
from contextlib import ExitStack
from pathlib import Path

from fumehood._util import locks, programs, tasks
from fumehood.backends import janitor, vm
from fumehood.backends.firecracker import jailer, release
from fumehood.backends.host.processes import ProcessId
from fumehood.backends.host.resources import HostResources, start_watchdog
from fumehood.config import HostConfig
from fumehood.model.errors import InvalidInput
from fumehood.network.interface import NetworkInterface, give_tap_to
from fumehood.network.netd import client
from fumehood.network.netd.requests import Shape

_FILES = ("rw", vm.KERNEL, vm.INITRAMFS, "state", "memory", *(name for name in vm.DISKS.values() if "/" not in name))
# This runs in the caller's directory, since only the working directory follows it into a new mount namespace.
_MOUNT_ROOT = f"""set -e; base=$1 root=$2; shift 2
mount -t tmpfs -o mode=0700,size=64m jail "$base"
mkdir -p "$root/caller"
mount --no-canonicalize --bind . "$root/caller"
cd "$root"
mount -o remount,bind,nosuid,nodev,noexec caller
ln -s {" ".join(f"caller/{name}" for name in _FILES)} .
umask 0
exec "$@"
"""


async def start(resources: HostResources, netd: Path, shape: Shape, nic: NetworkInterface | None) -> None:
    """Ask netd to start the VMM."""
    with ExitStack() as child_ends:
        root = child_ends.enter_context(locks.descriptor(resources.root, os.O_RDONLY | os.O_DIRECTORY))
        watched, keepalive = os.pipe()
        child_ends.callback(os.close, watched)
        resources.terminators.append(resources.owned.enter_context(open(keepalive, "wb", buffering=0)).close)
        resources.owned.callback(resources.stop)
        resources.held_fds.append(keepalive)
        fds = [root, watched]
        for name in ("console", "vmm"):
            fds.append(resources.logs.open_pipe(name))
            child_ends.callback(os.close, fds[-1])
        fields = shape._asdict() | {"id": nic.id if nic else str(uuid.uuid4()), "card": bool(nic)}
        if nic:
            nic.tap.close()

        async def request() -> None:
            resources.vmm = ProcessId.of((await client.call(netd, "jail", None, fds, **fields))["pid"])

        await tasks.uninterrupted(request())


class Jails:
    """Starts VMMs inside netd. Making one checks that this host can run the jailer."""

    def __init__(self, host: HostConfig) -> None:
        self._firecracker = release.find_firecracker(host)
        self._jailer = release.find_jailer(host, self._firecracker)
        for path in (each for program in (self._firecracker, self._jailer) for each in (program, *program.parents)):
            if (status := path.stat()).st_uid != 0 or (status.st_mode & 0o022 and not status.st_mode & stat.S_ISVTX):
                raise InvalidInput(
                    f"{path} is writable by other users", "Install Firecracker where only root can write."
                )
        jailer.cgroup_version()
        self._children: list[subprocess.Popen[bytes]] = []
        self.version = release.identity(self._firecracker)

    def reap(self) -> None:
        self._children = [each for each in self._children if each.poll() is None]

    def start(self, directory: Path, shape: Shape, uid: int, fds: list[int], namespace: Path | None) -> int:
        """Start a VMM and return its pid. `directory` is created here, and removed when the VMM exits."""
        root, keepalive, console, log = _checked(fds, uid)
        with ExitStack() as stack:
            # The caller may have a mount namespace of its own, from which nothing can be mounted here.
            here = stack.enter_context(
                locks.descriptor(os.readlink(f"/proc/self/fd/{root}"), os.O_PATH | os.O_DIRECTORY)
            )
            if not os.path.samestat(os.fstat(here), os.fstat(root)):
                raise InvalidInput("netd cannot reach the caller's store", "Put it where both see it at one path.")
            directory.mkdir(mode=0o700)
            try:
                self._children.append(watchdog := start_watchdog(directory, keepalive))
            except OSError:
                janitor.release(str(directory))
                raise
            resources = HostResources(directory, watchdog.pid, True, stack)
            command = jailer.command(resources, shape, self._jailer, self._firecracker, has_nic=bool(namespace))
            if namespace:
                give_tap_to(resources.uid or 0, stack.enter_context(namespace.open("rb")))
                command[:0] = [programs.require("nsenter"), f"--net={namespace}", "--"]
            jail_root = jailer.root(resources, self._firecracker)
            populate = ["/bin/sh", "-c", _MOUNT_ROOT, "jail", str(directory), str(jail_root)]
            vmm = subprocess.Popen(
                [programs.require("unshare"), "--mount", "--", *populate, *command, *jailer.ARGUMENTS],
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=log,
                cwd=f"/proc/self/fd/{here}",
                env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"},
                process_group=watchdog.pid,
            )
        self._children.append(vmm)
        return vmm.pid


def _checked(fds: list[int], uid: int) -> list[int]:
    kinds = [(stat.S_IFMT(status.st_mode), status.st_uid) for status in map(os.fstat, fds)]
    if kinds != [(stat.S_IFDIR, uid), *[(stat.S_IFIFO, uid)] * 3]:
        raise InvalidInput(
            "the jail request came with the wrong files", "Send a directory and three pipes, all the caller's own."
        )
    return fds
