"""`Sandbox`: a long-lived sandbox."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

from fumehood._util import tasks
from fumehood.config.arguments import CallArguments, LiveArguments
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.languages import Language
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Isolation, Result
from fumehood.model.values import Command, ProcessInfo, Snapshot, Source, checked_name, new_snapshot_name
from fumehood.sandbox import process
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.files import Files
from fumehood.sandbox.interpreter import kernels
from fumehood.sandbox.interpreter.interpreter import Interpreter
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.states import State
from fumehood.sandbox.local_provider import providers
from fumehood.sandbox.process import Process
from fumehood.sandbox.tunnel import SandboxTunnel, Tunnel
from fumehood.sandbox.workspace.workspace import Workspace

_MAX_FORKS = 1024


class Sandbox(tasks.Resource):
    """A sandbox that runs until it is closed, or until the process that made it ends.

    It starts from `snapshot` if that is given, and otherwise from its image. With asyncio, enter it with `async with`,
    or await it and later `close` it.
    """

    def __init__(
        self,
        *,
        snapshot: Snapshot | str | None = None,
        _controller: Controller | None = None,
        **options: Unpack[LiveArguments],
    ) -> None:
        self._controller = _controller or providers[-1].controller(snapshot, options)
        self.files: Files = Files(self._controller)
        self._workspace: Workspace | None = None
        self._processes: list[Process] = []
        self._interpreters: dict[tuple[str, str], Interpreter] = {}
        self._unnamed: Counter[str] = Counter()

    @classmethod
    def _started(cls, controller: Controller) -> Self:
        controller.start_timers()
        return cls(_controller=controller)

    async def __aenter__(self) -> Self:
        if self.status == "starting":
            await self._controller.start()
            self._controller.start_timers()
            try:
                await self._controller.start_sync()
            except BaseException:
                await self._controller.release()
                raise
        return self

    def __repr__(self) -> str:
        return f"<Sandbox {self.id}: {self.status} on {self.backend} ({self.isolation})>"

    @property
    def id(self) -> str:
        """The sandbox's id, which is also its host name unless it was given a `hostname`."""
        return self._controller.id

    @property
    def status(self) -> State:
        """`running`, `paused` or `closed`. A sandbox that died or expired is `closed`. Reading this is not activity."""
        return self._controller.status

    @property
    def backend(self) -> str:
        """The name of the backend that runs it."""
        return self._controller.backend.name

    @property
    def isolation(self) -> Isolation:
        """The kind of boundary around it."""
        return self._controller.backend.isolation

    @property
    def workspace(self) -> Workspace:
        """The copy of the host directory that was given as `workspace`."""
        if self._controller.baseline is None:
            raise InvalidInput("this sandbox has no workspace", "Make it with workspace=DIRECTORY.")
        self._workspace = self._workspace or Workspace(self._controller)
        return self._workspace

    async def _run(self, what: Program, given: Mapping[str, Any]) -> Result:
        request = self._controller.request(what, given)
        return await runner.execute(self._controller.synced(request), request)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[CallArguments]) -> Result:
        """Run a command to its end. A list is argv, and a string goes to `sh -c`. Its background jobs live on."""
        return await self._run(program.from_command(command, entrypoint=entrypoint), options)

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[CallArguments],
    ) -> Result:
        """Run source code in a new process, as `fumehood.run` does."""
        what = program.from_source(code, language, args, self._controller.languages)
        return await self._run(what, options)

    async def spawn(
        self,
        command: Command,
        *,
        entrypoint: bool = False,
        tty: bool = False,
        size: tuple[int, int] | None = None,
        cwd: str | None = None,
        user: str | int | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> Process:
        """Start a command without waiting for its end. With `tty` it gets a terminal of `size`, as rows and columns."""
        if size is not None and not tty:
            raise InvalidInput("a size needs a terminal", "Add tty=True.")
        what = program.from_command(command, entrypoint=entrypoint)
        request = self._controller.request(what, {"cwd": cwd, "user": user, "env": env, "timeout": timeout})
        terminal = process.terminal_size((24, 80) if size is None else size) if tty else None
        return self._remember(await process.spawn(self._controller, request, tty=terminal))

    def _remember(self, started: Process) -> Process:
        self._processes = [*(each for each in self._processes if each.running), started]
        return started

    async def processes(self) -> list[ProcessInfo]:
        """List the commands that are running and, in a fork, those that ended with nobody attached."""
        return [each.info for each in await process.commands(self._controller) if each.label is None]

    async def attach(self, pid: int | ProcessInfo) -> Process:
        """Return a process that was spawned here, or any command that came with a snapshot."""
        pid = pid.pid if isinstance(pid, ProcessInfo) else pid
        if type(pid) is not int:
            raise InvalidInput(f"{pid!r:.80} is not a pid", "Give one from processes().")
        known = next((each for each in self._processes if each.running and each.pid == pid), None)
        return known or self._remember(
            await process.attach(self._controller, self._controller.request(Program([]), {}), pid)
        )

    async def interpreter(
        self,
        language: str = "python",
        *,
        name: str | None = None,
        cwd: str | None = None,
        user: str | int | None = None,
        env: Mapping[str, str] | None = None,
    ) -> Interpreter:
        """Return an interpreter for `python`, `javascript`, `typescript`, `shell`, `r` or `java`.

        The same `name` always gives the same one. Without a name, each call starts a new one. These are numbered, so a
        fork's first call gets its source's first.
        """
        known = kernels.named(language)
        if name is None:
            self._unnamed[known.name] += 1
        name = f"#{self._unnamed[known.name]}" if name is None else checked_name(name, "an interpreter")
        if (known.name, name) not in self._interpreters:
            given = {"cwd": cwd, "user": user, "env": env, "max_output_bytes": 0}
            created = Interpreter(self._controller, known, name, lambda kernel: self._controller.request(kernel, given))
            self._interpreters[known.name, name] = created
            try:
                await created._start()
            except BaseException:
                del self._interpreters[known.name, name]
                raise
        return self._interpreters[known.name, name]

    @property
    def network(self) -> Network | None:
        """What the sandbox may connect to now."""
        return self._controller.options.network

    async def set_network(self, network: Network | None) -> None:
        """Replace the policy. Connections that it does not allow are cut, and later commands get its secrets."""
        await self._controller.set_network(None if network is None else checks.network(network))

    async def connections(self) -> list[ConnectionInfo]:
        """List the last 10,000 connections and lookups, oldest first. This also works after the sandbox has closed."""
        return await self._controller.connections()

    def forward(self, port: int, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on the host, by default on a free port of its loopback, and forward connections to `port`."""
        return SandboxTunnel(self._controller, port, host_port, host)

    async def snapshot(self, name: str | None = None) -> Snapshot:
        """Store the memory, processes and disk, replacing any snapshot of that name. `process` stores files only."""
        name = new_snapshot_name(self.id, name)
        await self._sync()
        return await self._controller.snapshot(name)

    async def fork(self, count: int = 1) -> list["Sandbox"]:
        """Make copies of the sandbox as it is now, while it runs on. The caller must close each copy."""
        count = checks.checked("count", checks.integer(1, _MAX_FORKS), count)
        await self._sync()
        return [Sandbox._started(controller) for controller in await self._controller.fork(count)]

    async def rollback(self, snapshot: Snapshot | str) -> None:
        """Go back to a snapshot of the same size and image. Volumes stay, and calls in progress raise `SandboxGone`."""
        await self._controller.stop_sync()
        try:
            await self._controller.rollback(snapshot)
        finally:
            if self.status == "running":
                await self._controller.start_sync(host_wins=True)

    async def pause(self) -> None:
        """Save the sandbox and free its memory. Calls in progress wait, and their timeouts stop meanwhile."""
        await self._sync()
        await self._controller.pause()

    async def resume(self, *, cold: bool = False) -> None:
        """Continue a paused sandbox where it stopped. This does nothing to one that is running.

        With `cold`, a server's sandbox starts from its files and loses its processes. That works even where its memory
        cannot be restored.
        """
        cold = checks.checked("cold", checks.boolean, cold)
        await (self._controller.resume_cold() if cold else self._controller.resume())
        await self._sync()

    async def extend(self, lifetime: float) -> None:
        """Make the sandbox expire that many seconds from now."""
        await self._controller.extend(checks.checked("lifetime", checks.seconds, lifetime))

    async def save_volumes(self) -> None:
        """Save the writable volumes now. Closing, pausing, a snapshot and a rollback do that too."""
        await self._controller.save_volumes()

    async def close(self) -> None:
        """Save the volumes and destroy the sandbox. Closing again does nothing."""
        try:
            await self._controller.stop_sync()
        finally:
            await self._controller.close()

    async def _sync(self) -> None:
        if self._controller.synchronizer and self.status == "running":
            async with self._controller.synced():
                pass
