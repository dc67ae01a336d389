"""Namespaces and seccomp on the host's own kernel. `guest/process.py` is the guest's side."""

import asyncio
import fcntl
import json
import os
import platform
import re
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager

from fumehood._util import bubblewrap, locks
from fumehood.backends import container
from fumehood.backends.base import MachineBackend, Spec, VolumeAccess
from fumehood.backends.context import Context
from fumehood.backends.host import cgroups
from fumehood.backends.host.resources import HostResources
from fumehood.backends.zygote import Zygote
from fumehood.config import SandboxOptions
from fumehood.model.errors import BackendUnavailable
from fumehood.storage.store import Record
from fumehood.wire.frames import Message

# This is the first with overlays in user namespaces, and with a count of a user's processes in each namespace.
_OLDEST_LINUX = (5, 14)
_FIRST_ZYGOTE_FD = 32  # This is above the numbers at which a zygote receives descriptors.


class Process(MachineBackend):
    name = "process"

    def __init__(self, context: Context, options: SandboxOptions) -> None:
        if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < _OLDEST_LINUX:
            hint = "Upgrade the kernel, or use another backend."
            raise BackendUnavailable(f"it needs Linux 5.14 or later, and this is {platform.release()}", hint)
        container.check()
        self._context = context
        self._pool: AsyncExitStack | None = None
        self._zygote: tuple[container.Trees, Zygote] | None = None
        self._starting_zygote = asyncio.Lock()
        self.unenforced = container.unenforced()
        if not container.ids():
            self.unenforced |= {"file_owners"}

    def describe(self) -> str:
        return bubblewrap.find()

    def enforcer(self, limit: str) -> str:
        controller = {"cpus": "cpu", "memory_mib": "memory", "max_processes": "pids"}.get(limit)
        if controller in cgroups.parents():
            return "cgroup"
        return {"memory_mib": "rlimit, each process", "max_processes": "rlimit", "disk_mib": "tmpfs"}[limit]

    def volume_access(self, user: str) -> VolumeAccess:
        return "bind"

    @asynccontextmanager
    async def for_pool(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            self._pool = None if self._context.tenancy else stack  # A server's sandboxes must outlive any parent.
            try:
                yield
            finally:
                self._pool = self._zygote = None

    @asynccontextmanager
    async def boot(self, spec: Spec, *, template: bool = False) -> AsyncIterator[container.ContainerMachine]:
        async with container.open_container(self._context, spec) as (resources, trees):
            cgroup = cgroups.Cgroup.make(resources, spec.memory_mib << 20, spec.cpus, spec.max_processes)
            machine = container.ContainerMachine(resources, cgroup)
            with ExitStack() as child_ends:
                fds = _open_cgroup(cgroup, child_ends)
                if zygote := await self._zygote_for(spec, trees):
                    await self._fork_agent(zygote, machine, spec, fds)
                if not resources.vmm:
                    config = json.dumps(_agent_config(spec, cgroup, fds))
                    machine.spawn([*_in_jail(resources, spec, trees), "process", "stdio", config], fds)
            machine.unenforced = frozenset(() if trees.lost_bytes is None else ["file_owners"])
            yield machine

    async def _zygote_for(self, spec: Spec, trees: container.Trees) -> Zygote | None:
        """Return the pool's zygote, which has the files of the pool's first sandbox."""
        if spec.volumes:  # A zygote would go on showing a volume that has since been removed and made again.
            return None
        async with self._starting_zygote:
            if self._pool and not self._zygote:
                resources, own_trees = await self._pool.enter_async_context(
                    container.open_container(self._context, spec)
                )
                ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                self._zygote = own_trees, Zygote(self._pool.enter_context(ours))
                with theirs:
                    resources.start([*_in_jail(resources, spec, own_trees), "zygote", "stdio"], stdin=theirs.fileno())
        return self._zygote[1] if self._zygote and self._zygote[0] == trees else None

    async def _fork_agent(
        self, zygote: Zygote, machine: container.ContainerMachine, spec: Spec, fds: list[int]
    ) -> None:
        config = _agent_config(spec, machine.cgroup, list(range(_FIRST_ZYGOTE_FD, _FIRST_ZYGOTE_FD + len(fds))))
        resources, timeout = machine.resources, self._context.host.boot_timeout
        with machine.agent_pipes() as pipes, open(resources.logs.open_pipe("console"), "wb") as console:
            await zygote.fork(config, [*pipes, console.fileno(), *fds], timeout, resources.take_over)

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> container.ContainerMachine:
        return container.ContainerMachine(resources, cgroups.Cgroup(record["cgroups"]))


def _in_jail(resources: HostResources, spec: Spec, trees: container.Trees) -> list[str]:
    """Return the agent's command, without its arguments."""
    return [
        *container.bubblewrap(resources, for_the_agent=True),
        *("--ro-bind", str(trees.runtime), "/", "--proc", "/proc", "--dev", "/dev", "--chdir", "/"),
        *("--perms", "1777", "--tmpfs", "/run"),
        *("--ro-bind", str(trees.image), "/run/image", "--ro-bind", str(trees.agent), "/run/agent"),
        *(container.mount_arguments(spec, trees, "/run/mounts") if trees.mounts or spec.volumes else ()),
        *("--", *container.AGENT),
    ]


def _open_cgroup(cgroup: cgroups.Cgroup, stack: ExitStack) -> list[int]:
    """Open the files with which the agent puts commands in the cgroup. It stays outside, so it can always answer."""
    files = [(path, os.O_WRONLY) for path in cgroup.join_files]
    if cgroup.memory_limit and cgroup.memory_events:
        files += [(cgroup.memory_limit, os.O_WRONLY), (cgroup.memory_events, os.O_RDONLY)]
    fds = []
    for path, flags in files:
        with locks.descriptor(path, flags) as low:  # The lowest numbers become each command's standard streams.
            fds.append(fcntl.fcntl(low, fcntl.F_DUPFD_CLOEXEC, 10))
        stack.callback(os.close, fds[-1])
    return fds


def _agent_config(spec: Spec, cgroup: cgroups.Cgroup, fds: list[int]) -> Message:
    """`fds` are the numbers that the files of `_open_cgroup` have in the agent."""
    count = len(cgroup.join_files)
    files: Message = {"join": fds[:count], "counts_processes": "pids" in cgroups.parents()}
    files |= dict(zip(("memory_limit", "memory_events"), fds[count:], strict=False))
    sizes = {"cpus": spec.cpus, "memory_bytes": spec.memory_mib << 20, "disk_bytes": spec.disk_mib << 20}
    return {**sizes, "ids": container.ids(), "cgroup": files, "inherited": fds}
