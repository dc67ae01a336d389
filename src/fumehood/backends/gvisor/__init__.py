"""gVisor, a kernel in user space. `guest/gvisor.py` is the guest's side."""

import json
import os
import shutil
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from pathlib import Path

from fumehood._util import programs
from fumehood.backends import container
from fumehood.backends.base import Spec, VolumeAccess
from fumehood.backends.context import Context
from fumehood.backends.gvisor import bundle, release
from fumehood.backends.host import cgroups, probe, processes
from fumehood.backends.host.resources import HostResources
from fumehood.backends.versions import VersionedBackend
from fumehood.config import SandboxOptions
from fumehood.model.errors import BuildFailed, StoreError, Unsupported
from fumehood.model.result import Usage
from fumehood.storage.store import TREE, Record, remove_tree

# What the host allows on top of the workload's limits: for gVisor and the agent, for the time that the agent takes
# to notice, and for the host process behind each of the guest's.
_SPARE_MIB = 192
_SPARE_BYTES_PER_PROCESS = 256 << 10
_SPARE_CPU = 0.5
_SPARE_THREADS = 512

# Joins each cgroup that is named before `--`.
_JOIN = 'while [ "$1" != -- ]; do echo 0 >"$1" || exit; shift; done; shift; exec "$@"'


class GvisorMachine(container.ContainerMachine):
    agent: Path | None = None  # The agent's code, if a snapshot needs its own copy.

    async def save(self, directory: Path, *, resume: bool) -> None:
        saved = self.resources.root / "rw/saved"
        remove_tree(saved)  # A server may have died in the middle of this.
        saved.mkdir()
        # The jail must outlive the checkpoint, so the sandbox is always left running.
        checkpoint = ["checkpoint", "--image-path=/cell/rw/saved", "--compression=none", "--leave-running"]
        command = [*bundle.inside(self.resources.pid), *bundle.RUNSC, *checkpoint, bundle.NAME]
        lines: list[str] = []
        try:
            await programs.run_checked(command, detail=lines.append)
            for path in saved.glob("*.img"):
                path.rename(directory / path.name)
        except BuildFailed as error:
            if any("deleted and invalidated dentries" in line for line in lines):
                cause = "runsc cannot save a process that still has a file open which was removed from a volume"
                raise Unsupported(cause, "End that process, or use qemu or firecracker.") from None
            raise StoreError(f"runsc made no checkpoint: {error.cause}", "Check that the disk has room.") from None
        finally:
            remove_tree(saved)
        if self.agent:  # The agent imports more modules later, and they must be from its own release.
            _link_tree(self.agent, directory / TREE)

    def usage(self) -> Usage:
        usage = self.cgroup.usage()
        return usage if usage.cpu_time else replace(usage, cpu_time=processes.cpu_time_of_tree(self.resources.pid))

    def memory_kills(self) -> int:
        return self.cgroup.memory_kills()

    def record(self) -> Record:
        return super().record() | {"agent": str(self.agent), "fingerprint": self.fingerprint}


class Gvisor(VersionedBackend):
    name, _kind = "gvisor", release.KIND
    boot_hint = "Run `fumehood setup`, which tries runsc and fetches another, or name another backend such as qemu."

    def __init__(self, context: Context, options: SandboxOptions) -> None:
        self._program = release.find(context.host)
        programs.require("nsenter")
        container.check()
        self._context = context
        self.unenforced = container.unenforced()

    def describe(self) -> str:
        return f"{self._program} {release.version(self._program)}"

    def enforcer(self, limit: str) -> str:
        memory = "agent and cgroup" if "memory" in cgroups.parents() else "agent only"
        return {"cpus": "cgroup", "memory_mib": memory}.get(limit, "gVisor")

    def volume_access(self, user: str) -> VolumeAccess:
        """Without root, every file in a host directory belongs to the guest's root, so no other user could write it."""
        return "bind" if container.ids() or user.partition(":")[0] in ("0", "root") else "copy"

    def _find(self) -> Path:
        return release.find(self._context.host)

    def _identity(self, program: Path) -> str:
        return f"{release.version(program)} {program.stat().st_size}"

    def _host(self) -> str:
        return f"{probe.cpu().get('flags')} {os.cpu_count()} {bool(container.ids())}"

    def _copy(self, program: Path, directory: Path) -> Record:
        return release.copy(program, directory)

    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[GvisorMachine]:
        return self._machine(spec, None, template=template)

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[GvisorMachine]:
        return self._machine(spec, snapshot)

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> GvisorMachine:
        machine = GvisorMachine(resources, cgroups.Cgroup(record["cgroups"]))
        machine.agent = Path(record["agent"])
        self._recall_fingerprint(machine, record)
        return machine

    @asynccontextmanager
    async def _machine(
        self, spec: Spec, snapshot: Path | None, *, template: bool = False
    ) -> AsyncIterator[GvisorMachine]:
        async with container.open_container(self._context, spec) as (resources, trees):
            program, fingerprint = self._choose(spec)
            await self._hold(program, fingerprint, resources.path)
            (resources.root / "rw/disk").mkdir()
            for path in (resources.root / "rw", resources.root / "rw/disk"):
                path.chmod(0o755)
            start, has_own_agent = ["run"], False
            if snapshot:
                start = ["restore", f"--image-path={bundle.SNAPSHOT}"]
                (resources.root / "snapshot").mkdir()
                for path in snapshot.glob("*.img"):
                    os.link(path, resources.root / "snapshot" / path.name)
                if has_own_agent := (snapshot / TREE).exists():  # A template has none.
                    _link_tree(snapshot / TREE, resources.path / "agent")
                    trees = trees._replace(agent=resources.path / "agent")
            # A checkpoint restores only with the configuration that it was made with.
            is_current = (trees.agent / "fumehood/guest/volume_mounts.py").exists()
            has_suid = is_current and release.has_setuid(program)
            configuration = bundle.configuration(spec, trees.lost_bytes, is_current=is_current, has_suid=has_suid)
            (resources.root / "config.json").write_text(json.dumps(configuration))
            cgroup = _limits(resources, spec)
            join = ["/bin/sh", "-c", _JOIN, "sh", *map(str, cgroup.join_files), "--"] if cgroup.join_files else []
            machine = GvisorMachine(resources, cgroup)
            machine.fingerprint = fingerprint
            with bundle.in_jail(resources, spec, trees, program, has_own_agent, is_current) as (jail, fds):
                machine.spawn([*join, *jail, *bundle.RUNSC, *["--allow-suid"] * has_suid, *start, bundle.NAME], fds)
            machine.agent = None if template else trees.agent
            yield machine


def _link_tree(source: Path, target: Path) -> None:
    shutil.copytree(source, target, copy_function=os.link)


def _limits(resources: HostResources, spec: Spec) -> cgroups.Cgroup:
    memory_bytes = (spec.memory_mib + _SPARE_MIB << 20) + spec.max_processes * _SPARE_BYTES_PER_PROCESS
    # Each of the guest's processes is one on the host, with a few threads and up to one more for each processor.
    threads = spec.max_processes * ((os.cpu_count() or 1) + 4) + _SPARE_THREADS
    return cgroups.Cgroup.make(resources, memory_bytes, spec.cpus + _SPARE_CPU, threads)
