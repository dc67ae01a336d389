"""QEMU's `microvm` machine, on KVM or emulated."""

import os
import socket
import subprocess
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from fumehood import programs, tasks
from fumehood.backends import host, jail, sockets, vm
from fumehood.backends.base import Backend, Machine, Spec
from fumehood.backends.cell import Cell
from fumehood.backends.qemu import arguments, private_memory, qmp, readonly_memory
from fumehood.config import Settings
from fumehood.errors import BackendUnavailable, SandboxGone
from fumehood.images import scratch
from fumehood.store import Record


class QemuMachine(Machine):
    def __init__(self, cell: Cell, spec: Spec, state: bytes | None = None, *, is_template: bool = False) -> None:
        super().__init__(cell)
        self._spec, self._state, self._is_template = spec, state, is_template
        self._first_pipe: socket.socket | None = None

    async def start(self) -> None:
        if self._state is not None:
            # Connected before it wakes, the guest never has to notice that the pipe was cut.
            self._first_pipe = self.cell.owned.enter_context(await self.dial())
            await qmp.load(self.cell.path / "monitor", self._state)

    async def dial(self) -> socket.socket:
        if pipe := self._first_pipe:
            self._first_pipe = None
            return socket.socket(fileno=pipe.detach())
        try:
            return sockets.connect(self.cell.path / "agent")
        except ConnectionError:
            raise SandboxGone("the machine has stopped") from None

    async def save(self, directory: Path, *, go_on: bool) -> None:
        monitor = self.cell.path / "monitor"
        try:
            address = await qmp.stop_and_save(monitor, "rw/state")
            await tasks.in_thread(self._copy_files, address, directory)
        except (OSError, SandboxGone):
            go_on = True
            raise
        finally:
            if go_on:
                await self.go_on()

    async def go_on(self) -> None:
        await qmp.go_on(self.cell.path / "monitor")

    def _copy_files(self, address: int, directory: Path) -> None:
        for name in ("state", "scratch"):
            self.cell.copy_out(name, directory / name)
        if self._is_template:
            self.cell.copy_out("memory", directory / "memory")
        else:
            base = path if (path := self.cell.path / "base").exists() else None
            private_memory.save(self.cell.pid, address, self._spec.memory_mib << 20, base, directory / "memory")


class Qemu(Backend):
    name = "qemu"

    def __init__(self, settings: Settings, *, kvm: bool) -> None:
        if kvm:
            host.check_kvm()
        self._program = Path(settings.qemu or programs.require("qemu-system-x86_64")).resolve()
        if not (self._program.is_file() and os.access(self._program, os.X_OK)):
            raise BackendUnavailable(f"there is no program at {self._program}", "Correct the qemu setting.")
        jail.check(settings, kvm=kvm)
        self._settings = settings
        self._kvm = kvm
        self.unenforced = jail.unenforced(settings)

    def describe(self) -> str:
        return str(self._program)

    def fingerprint(self) -> str:
        # The measured rate differs a little from boot to boot.
        processor = host.kvm_fingerprint() if self._kvm else f"emulated {arguments.clock_khz() // 1000}"
        status = self._program.stat()  # Asking its version would slow every start.
        return f"{status.st_size} {int(status.st_mtime)} {processor}"

    @asynccontextmanager
    async def boot(self, spec: Spec, *, template: bool = False) -> AsyncIterator[QemuMachine]:
        memory = "memory-backend-file,mem-path=rw/memory,share=on" if template else "memory-backend-ram"
        async with vm.furnished_cell(self._settings, spec, None) as cell:
            self._start(cell, spec, memory, arguments.kernel(spec, kvm=self._kvm) + arguments.old_timer(kvm=self._kvm))
            yield QemuMachine(cell, spec, is_template=template)

    @asynccontextmanager
    async def restore(self, spec: Spec, snapshot: Path) -> AsyncIterator[QemuMachine]:
        jailed = not self._settings.unsafe_no_jail
        memory = f"memory-backend-file,mem-path={readonly_memory.PATH if jailed else 'memory'},share=off"
        async with vm.furnished_cell(self._settings, spec, snapshot) as cell:
            os.link(snapshot / "memory", cell.path / "base")
            state = (snapshot / "state").read_bytes()
            extra = ["-incoming", "defer", *arguments.old_timer(kvm=self._kvm, state=state)]
            with (snapshot / "memory").open("rb") as base:
                if not jailed:  # Nothing is guarded without the jail, and QEMU insists on the right to write.
                    scratch.copy(snapshot / "memory", cell.root / "memory")
                self._start(cell, spec, memory, extra, base.fileno() if jailed else None)
            yield QemuMachine(cell, spec, state)

    def adopt(self, cell: Cell, spec: Spec, record: Record) -> QemuMachine:
        return QemuMachine(cell, spec)

    def _start(self, cell: Cell, spec: Spec, memory: str, extra: list[str], base: int | None = None) -> None:
        with ExitStack() as theirs:
            # These listen before QEMU starts, so there is never a socket to wait for.
            agent, monitor = (sockets.listen(cell.path / name).detach() for name in ("agent", "monitor"))
            console = cell.logs.open_pipe("console")
            seccomp = None if base is None else readonly_memory.open_filter()
            fds = [fd for fd in (agent, monitor, console, seccomp) if fd is not None]
            for fd in fds:
                theirs.callback(os.close, fd)
            fds += [spec.card.tap.fileno()] if spec.card else []
            prefix = self._program.parent.parent
            command = jail.command(
                cell,
                self._settings,
                self._program,
                largest_file=vm.largest_file(spec),
                kvm=self._kvm,
                shared=[path for name in ("qemu", "seabios") if (path := prefix / "share" / name).exists()],
                seccomp=seccomp,
            )
            command += arguments.machine(
                spec, kvm=self._kvm, memory=memory, console_fd=console, agent_fd=agent, monitor_fd=monitor
            )
            cell.start([*command, *extra], stdin=subprocess.DEVNULL if base is None else base, pass_fds=fds)
