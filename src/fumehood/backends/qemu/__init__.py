"""QEMU, on KVM or emulated."""

import os
import socket
import subprocess
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from fumehood._util import programs, tasks
from fumehood.backends import vm
from fumehood.backends.base import Spec, VolumeAccess
from fumehood.backends.context import Context
from fumehood.backends.host import jail, probe, sockets
from fumehood.backends.host.resources import HostResources
from fumehood.backends.qemu import arguments, private_memory, qmp, readonly_memory, relocation
from fumehood.backends.versions import VersionedBackend
from fumehood.config import SandboxOptions
from fumehood.images import scratch
from fumehood.model.errors import SandboxGone
from fumehood.storage.store import Record


class QemuMachine(vm.VirtualMachine):
    def __init__(
        self, resources: HostResources, spec: Spec, state: bytes | None = None, *, is_template: bool = False
    ) -> None:
        super().__init__(resources)
        self._spec, self._state, self._is_template = spec, state, is_template
        self._first_pipe: socket.socket | None = None

    async def start(self) -> None:
        if self._state is not None:
            # Connect before the guest wakes, so that it never notices that the pipe was cut.
            self._first_pipe = self.resources.owned.enter_context(await self.dial())
            await qmp.load(self.resources.path / "monitor", self._state)

    async def dial(self) -> socket.socket:
        if pipe := self._first_pipe:
            self._first_pipe = None
            return socket.socket(fileno=pipe.detach())
        try:
            return sockets.connect(self.resources.path / "agent")
        except ConnectionError:
            raise SandboxGone("the machine has stopped") from None

    async def _stop_and_save(self, directory: Path) -> None:
        address = await qmp.stop_and_save(self.resources.path / "monitor", "rw/state")
        await tasks.in_thread(self._copy_files, address, directory)

    async def resume(self) -> None:
        await qmp.resume(self.resources.path / "monitor")

    def _copy_files(self, address: int, directory: Path) -> None:
        for name in ("state", "scratch"):
            self.resources.copy_out(name, directory / name)
        if self._is_template:
            self.resources.copy_out("memory", directory / "memory")
        else:
            base = path if (path := self.resources.path / "base").exists() else None
            private_memory.save(self.resources.pid, address, self._spec.memory_mib << 20, base, directory / "memory")


class Qemu(VersionedBackend):
    name = "qemu"

    def __init__(self, context: Context, options: SandboxOptions, *, kvm: bool) -> None:
        if kvm:
            probe.check_kvm()
        self._context = context
        self._program = self._find()
        jail.check(context.host, kvm=kvm)
        self._kvm = kvm
        self.unenforced = jail.unenforced(context.host)

    def describe(self) -> str:
        return str(self._program)

    def volume_access(self, user: str) -> VolumeAccess:
        return "fuse"

    def _find(self) -> Path:
        return programs.configured(Path(self._context.host.qemu or programs.require(programs.QEMU)), "qemu")

    def _identity(self, program: Path) -> str:
        status = program.stat()  # Asking its version would slow every start.
        return f"{status.st_size} {int(status.st_mtime)}"

    def _host(self) -> str:
        # The measured rate differs a little from boot to boot.
        return probe.kvm_fingerprint() if self._kvm else f"emulated {arguments.clock_khz() // 1000}"

    def _copy(self, program: Path, directory: Path) -> Record:
        return relocation.copy(program, directory)

    @asynccontextmanager
    async def boot(self, spec: Spec, *, template: bool = False) -> AsyncIterator[QemuMachine]:
        memory = "memory-backend-file,mem-path=rw/memory,share=on" if template else "memory-backend-ram"
        async with vm.allocate_for_vm(self._context, spec, None) as resources:
            extra = arguments.kernel(spec, kvm=self._kvm) + arguments.pit(kvm=self._kvm)
            machine = QemuMachine(resources, spec, is_template=template)
            program, machine.fingerprint = self._choose(spec)
            await self._hold(program, machine.fingerprint, resources.path)
            self._start(program, resources, spec, memory, extra)
            yield machine

    @asynccontextmanager
    async def restore(self, spec: Spec, snapshot: Path) -> AsyncIterator[QemuMachine]:
        jailed = not self._context.host.unsafe_no_jail
        memory = f"memory-backend-file,mem-path={readonly_memory.PATH if jailed else 'memory'},share=off"
        async with vm.allocate_for_vm(self._context, spec, snapshot) as resources:
            os.link(snapshot / "memory", resources.path / "base")
            state = (snapshot / "state").read_bytes()
            extra = ["-incoming", "defer", *arguments.pit(kvm=self._kvm, state=state)]
            machine = QemuMachine(resources, spec, state)
            program, machine.fingerprint = self._choose(spec)
            await self._hold(program, machine.fingerprint, resources.path)
            with (snapshot / "memory").open("rb") as base:
                if not jailed:  # QEMU opens the file for writing, and only the jail can prevent that.
                    scratch.copy(snapshot / "memory", resources.root / "memory")
                self._start(program, resources, spec, memory, extra, base.fileno() if jailed else None)
            yield machine

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> QemuMachine:
        self._recall_fingerprint(machine := QemuMachine(resources, spec), record)
        return machine

    def _start(
        self,
        program: Path,
        resources: HostResources,
        spec: Spec,
        memory: str,
        extra: list[str],
        base: int | None = None,
    ) -> None:
        with ExitStack() as child_ends:
            # These listen before QEMU starts, so there is never a socket to wait for.
            agent, monitor = (sockets.listen(resources.path / name).detach() for name in ("agent", "monitor"))
            console = resources.logs.open_pipe("console")
            seccomp = None if base is None else readonly_memory.open_filter()
            fds = [fd for fd in (agent, monitor, console, seccomp) if fd is not None]
            for fd in fds:
                child_ends.callback(os.close, fd)
            fds += [spec.nic.tap.fileno()] if spec.nic else []
            qemu = relocation.invocation(program)
            command = jail.command(
                resources,
                self._context.host,
                qemu.executable,
                largest_file=vm.largest_file(spec),
                kvm=self._kvm,
                shared=qemu.shared,
                seccomp=seccomp,
            )
            command = qemu.prefix + command + qemu.arguments
            command += arguments.machine(
                spec, kvm=self._kvm, memory=memory, console_fd=console, agent_fd=agent, monitor_fd=monitor
            )
            resources.start([*command, *extra], stdin=subprocess.DEVNULL if base is None else base, pass_fds=fds)
