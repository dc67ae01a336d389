"""Namespaces and seccomp on the host's own kernel. `guest/process.py` is the guest's side."""

import fcntl
import json
import os
import platform
import re
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from fumehood._util import locks, programs
from fumehood.backends import container
from fumehood.backends.base import MachineBackend, Spec
from fumehood.backends.context import Context
from fumehood.backends.host import cgroups
from fumehood.backends.host.resources import HostResources
from fumehood.config import SandboxOptions
from fumehood.model.errors import BackendUnavailable
from fumehood.storage.store import Record
from fumehood.wire.frames import Message

# This is the first with overlays in user namespaces, and with a count of a user's processes in each namespace.
_OLDEST_LINUX = (5, 14)


class Process(MachineBackend):
    name = "process"

    def __init__(self, context: Context, options: SandboxOptions) -> None:
        if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < _OLDEST_LINUX:
            hint = "Upgrade the kernel, or use another backend."
            raise BackendUnavailable(f"it needs Linux 5.14 or later, and this is {platform.release()}", hint)
        container.check()
        self._context = context
        self.unenforced = container.unenforced()
        if options.user and not container.ids():
            self.unenforced |= {"file_owners"}

    def describe(self) -> str:
        return programs.require("bwrap")

    def enforcer(self, limit: str) -> str:
        controller = {"cpus": "cpu", "memory_mib": "memory", "max_processes": "pids"}.get(limit)
        if controller in cgroups.parents():
            return "cgroup"
        return {"memory_mib": "rlimit, each process", "max_processes": "rlimit", "disk_mib": "tmpfs"}[limit]

    @asynccontextmanager
    async def boot(self, spec: Spec, *, template: bool = False) -> AsyncIterator[container.ContainerMachine]:
        async with container.open_container(self._context, spec) as (resources, trees):
            memory_bytes = spec.memory_mib << 20
            cgroup = cgroups.Cgroup.make(resources, memory_bytes, spec.cpus, spec.max_processes)
            machine = container.ContainerMachine(resources, cgroup)
            with ExitStack() as child_ends:
                files, inherited = _open_cgroup(cgroup, child_ends)
                shape = {"memory_bytes": memory_bytes, "disk_bytes": spec.disk_mib << 20, "ids": container.ids()}
                shape |= {"cgroup": files, "inherited": inherited}  # type: ignore[dict-item]
                command = [
                    *container.bubblewrap(resources, for_the_agent=True),
                    *("--ro-bind", str(trees.runtime), "/", "--proc", "/proc", "--dev", "/dev", "--chdir", "/"),
                    *("--perms", "1777", "--tmpfs", "/run"),
                    *("--ro-bind", str(trees.image), "/run/image", "--ro-bind", str(trees.agent), "/run/agent"),
                    *(("--ro-bind", str(trees.mounts), "/run/mounts") if trees.mounts else ()),
                    *("--", *container.AGENT, "process", "stdio", json.dumps(shape)),
                ]
                machine.spawn(command, inherited)
            machine.unenforced = frozenset(() if trees.lost_bytes is None else ["file_owners"])
            yield machine

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> container.ContainerMachine:
        return container.ContainerMachine(resources, cgroups.Cgroup(record["cgroups"]))


def _open_cgroup(cgroup: cgroups.Cgroup, stack: ExitStack) -> tuple[Message, list[int]]:
    """Open the files with which the agent puts commands in the cgroup. It stays outside, so it can always answer."""
    fds = []

    def opened(path: Path, flags: int) -> int:
        with locks.descriptor(path, flags) as low:  # The lowest numbers become each command's standard streams.
            fds.append(fcntl.fcntl(low, fcntl.F_DUPFD_CLOEXEC, 10))
        stack.callback(os.close, fds[-1])
        return fds[-1]

    files: Message = {"doors": [opened(path, os.O_WRONLY) for path in cgroup.join_files]}
    files["counts_processes"] = "pids" in cgroups.parents()
    if cgroup.memory_limit and cgroup.memory_events:
        files["memory_limit"] = opened(cgroup.memory_limit, os.O_WRONLY)
        files["memory_events"] = opened(cgroup.memory_events, os.O_RDONLY)
    return files, fds
