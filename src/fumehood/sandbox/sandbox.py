"""A sandbox that lives until it is closed."""

import dataclasses
import os
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from typing import Any, Self, Unpack

from fumehood import backends, config
from fumehood._util import platforms
from fumehood.config import options
from fumehood.config.options import CallArguments, LiveArguments
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.languages import Language
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Isolation, Result
from fumehood.model.values import Command, ProcessInfo, Snapshot, Source, checked_name
from fumehood.sandbox import process
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.files import Files
from fumehood.sandbox.interpreter import interpreter
from fumehood.sandbox.interpreter.interpreter import Interpreter
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.controller import Controller, Status
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.snapshots import Saved
from fumehood.sandbox.process import Process
from fumehood.sandbox.tunnel import Tunnel
from fumehood.sandbox.workspace.workspace import Workspace

_MAX_FORKS = 1024


class Sandbox:
    """Enter it with `async with`, or await it and later `close` it. `docs/sandbox.md` has the options.

    It dies with the process that made it.
    """

    def __init__(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> None:
        platforms.check()
        origin, settings, choice = plan(snapshot, options)
        self._keep(LocalController(choice, settings, origin=origin))

    def _keep(self, controller: Controller) -> Self:
        self._controller = controller
        self.files = Files(controller)
        self._workspace: Workspace | None = None
        self._processes: list[Process] = []
        self._interpreters: dict[tuple[str, str], Interpreter] = {}
        self._unnamed: Counter[str] = Counter()
        return self

    @classmethod
    def _of(cls, controller: Controller) -> Self:
        controller.expiry.start()
        return cls._around(controller)

    @classmethod
    def _around(cls, controller: Controller) -> Self:
        return cls.__new__(cls)._keep(controller)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if self.status == "starting":
            await self._controller.start()
            self._controller.expiry.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<Sandbox {self.id}: {self.status} on {self.backend} ({self.isolation})>"

    @property
    def id(self) -> str:
        """Also its host name."""
        return self._controller.id

    @property
    def status(self) -> Status:
        """`running`, `paused` or `closed`, which it also is once it has died or expired. Asking is no use of it."""
        return self._controller.status

    @property
    def backend(self) -> str:
        return self._controller.choice.declaration.name

    @property
    def isolation(self) -> Isolation:
        return self._controller.choice.declaration.isolation

    @property
    def workspace(self) -> Workspace:
        if self._controller.baseline is None:
            raise InvalidInput("this sandbox has no workspace", "Make it with workspace=DIRECTORY.")
        self._workspace = self._workspace or Workspace(self._controller)
        return self._workspace

    def _order(self, what: Program, given: Mapping[str, Any]) -> ExecRequest:
        return order_for(
            self._controller.choice, self._controller.settings, what, {"timeout": None, **given}, is_alone=False
        )

    async def _run(self, order: ExecRequest) -> Result:
        async def work() -> Result:
            async with self._controller.use() as guest:
                return await runner.run(guest, order)

        return await runner.telling(order, work)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[CallArguments]) -> Result:
        """Run a command to its end. A list is argv; a string goes to `sh -c`. What it leaves running lives on."""
        return await self._run(self._order(program.from_command(command, entrypoint=entrypoint), options))

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[CallArguments],
    ) -> Result:
        """Run source code in a new process, as `fumehood.run` does."""
        what = program.from_source(code, language, args, self._controller.settings.languages)
        return await self._run(self._order(what, options))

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
        """Start a command, and return once it has. With `tty` it has a terminal of `size`, in rows and columns."""
        if size is not None and not tty:
            raise InvalidInput("a size needs a terminal", "Add tty=True.")
        what = program.from_command(command, entrypoint=entrypoint)
        order = self._order(what, {"cwd": cwd, "user": user, "env": env, "timeout": timeout})
        terminal = process.terminal_size((24, 80) if size is None else size) if tty else None
        return self._remember(await process.spawn(self._controller, order, tty=terminal))

    def _remember(self, started: Process) -> Process:
        self._processes = [*(each for each in self._processes if each.running), started]
        return started

    async def processes(self) -> list[ProcessInfo]:
        """The commands that are running and, in a clone, those that have ended with nobody attached."""
        return [info for info, label in await process.commands(self._controller) if label is None]

    async def attach(self, pid: int | ProcessInfo) -> Process:
        """A process that was spawned here, or any command that this sandbox got from a snapshot."""
        pid = pid.pid if isinstance(pid, ProcessInfo) else pid
        if type(pid) is not int:
            raise InvalidInput(f"{pid!r:.80} is not a pid", "Give one from processes().")
        known = next((each for each in self._processes if each.running and each.pid == pid), None)
        return known or self._remember(await process.attach(self._controller, self._order(Program([]), {}), pid))

    async def interpreter(
        self,
        language: str = "python",
        *,
        name: str | None = None,
        cwd: str | None = None,
        user: str | int | None = None,
        env: Mapping[str, str] | None = None,
    ) -> Interpreter:
        """A context for `python`, `javascript` or `shell`. The same `name` gives the same one.

        With no name it is a new one. They are numbered, so the first call in a clone gets its source's first.
        """
        known = interpreter.language_of(language)
        if name is None:
            self._unnamed[known.name] += 1
        name = f"#{self._unnamed[known.name]}" if name is None else checked_name(name, "an interpreter")
        if (known.name, name) not in self._interpreters:
            given = {"cwd": cwd, "user": user, "env": env, "max_output_bytes": 0}
            context = Interpreter(self._controller, known, name, lambda kernel: self._order(kernel, given))
            self._interpreters[known.name, name] = context
            try:
                await context._start()
            except BaseException:
                del self._interpreters[known.name, name]
                raise
        return self._interpreters[known.name, name]

    @property
    def network(self) -> Network | None:
        return self._controller.settings.network

    async def set_network(self, network: Network | None) -> None:
        """Replace its network. Connections that are no longer allowed are cut, and later commands get the secrets."""
        await self._controller.set_network(None if network is None else checks.network(network))

    async def connections(self) -> list[ConnectionInfo]:
        """The last 10,000 things that it has tried on its network, oldest first. This works after it has closed."""
        return await self._controller.connections()

    def forward(self, port: int, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on the host, by default on a free port of its loopback, and carry each connection to `port`."""
        return Tunnel(self._controller, port, host_port, host)

    async def snapshot(self, name: str | None = None) -> Snapshot:
        """Store its memory, processes and disk, or on `process` its files. An older one of that name is replaced."""
        name = f"{self.id}-{os.urandom(3).hex()}" if name is None else checked_name(name, "a snapshot")
        return await self._controller.snapshot(name)

    async def fork(self, count: int = 1) -> list["Sandbox"]:
        """That many copies of it as it is now, each to be closed. It carries on."""
        count = checks.checked("count", checks.whole_number(1, _MAX_FORKS), count)
        return [Sandbox._of(controller) for controller in await self._controller.fork(count)]

    async def rollback(self, snapshot: Snapshot | str) -> None:
        """Go back to a snapshot of this shape and image. Calls in progress raise `SandboxGone`. Volumes stay."""
        await self._controller.rollback(snapshot)

    async def pause(self) -> None:
        """Save it and free its memory. Calls in progress wait, and their timeouts with them."""
        await self._controller.pause()

    async def resume(self) -> None:
        await self._controller.resume()

    async def extend(self, lifetime: float) -> None:
        """Have it expire that many seconds from now, in place of when it would have."""
        await self._controller.extend(checks.checked("lifetime", checks.seconds, lifetime))

    async def save_volumes(self) -> None:
        """Save its writable volumes now. Closing, pausing, a snapshot and a rollback do that too."""
        await self._controller.save_volumes()

    async def close(self) -> None:
        """Destroy it. Closing again does nothing."""
        await self._controller.close()


def plan(
    snapshot: Snapshot | str | None, given: Mapping[str, Any]
) -> tuple[Saved | None, config.Settings, backends.Choice]:
    checks.check_names(given, LiveArguments)
    return plan_with(snapshot, config.load(given))


def plan_with(
    snapshot: Snapshot | str | None, settings: config.Settings, needs: frozenset[str] = frozenset()
) -> tuple[Saved | None, config.Settings, backends.Choice]:
    if snapshot is None:
        needs |= {"commands", "live", *(["pause"] if settings.on_expiry == "pause" else [])}
        return None, settings, backends.choose(settings, needs)
    entry = snapshots.find(settings, snapshot)
    origin = Saved(entry.path, entry.record)
    return origin, *snapshots.settings_for(origin, settings)


def order_for(
    choice: backends.Choice, settings: config.Settings, what: Program, given: Mapping[str, Any], *, is_alone: bool
) -> ExecRequest:
    """A call's own user and caps replace the sandbox's, and its variables add to them."""
    checks.check_names(given, CallArguments)
    if what.module is not None or (what.is_32_bit and "i386" not in choice.declaration.features):
        cause = f"a sandbox on {choice.declaration.name} cannot run that kind of program"
        raise Unsupported(cause, "Give it to fumehood.run, which picks a backend that can.")
    own = {
        name: checks.checked(name, options.CHECKS[name], value)
        for name, value in given.items()
        if name in options.CHECKS and value is not None
    }
    own["env"] = {**settings.env, **own.get("env", {})}
    settings = dataclasses.replace(settings, **own)
    return ExecRequest(what, settings, given, choice, is_alone=is_alone)
