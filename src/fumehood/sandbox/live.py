"""A sandbox that lives until it is closed."""

import dataclasses
import os
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from typing import Any, Self, Unpack

from fumehood import backends, config, options, platforms
from fumehood.errors import InvalidInput, Unsupported
from fumehood.languages import Language
from fumehood.options import CallArguments, Command, LiveArguments, Source
from fumehood.policy import Network
from fumehood.result import ConnectionInfo, Isolation, Result
from fumehood.sandbox import interpreter, process, program, running, saved
from fumehood.sandbox.files import Files
from fumehood.sandbox.interpreter import Interpreter
from fumehood.sandbox.keeper import Keeper
from fumehood.sandbox.keeping import Keeping, Status
from fumehood.sandbox.order import Order
from fumehood.sandbox.process import Process
from fumehood.sandbox.program import Program
from fumehood.sandbox.saved import Saved
from fumehood.sandbox.tunnel import Tunnel
from fumehood.sandbox.workspace import Workspace
from fumehood.values import ProcessInfo, Snapshot, checked_name

_MAX_FORKS = 1024


class Sandbox:
    """Enter it with `async with`, or await it and later `close` it. `docs/sandbox.md` has the options.

    It dies with the process that made it.
    """

    def __init__(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> None:
        platforms.check()
        origin, settings, choice = plan(snapshot, options)
        self._keep(Keeper(choice, settings, origin=origin))

    def _keep(self, keeper: Keeping) -> Self:
        self._keeper = keeper
        self.files = Files(keeper)
        self._workspace: Workspace | None = None
        self._processes: list[Process] = []
        self._interpreters: dict[tuple[str, str], Interpreter] = {}
        self._unnamed: Counter[str] = Counter()
        return self

    @classmethod
    def _of(cls, keeper: Keeping) -> Self:
        keeper.expiry.start()
        return cls._around(keeper)

    @classmethod
    def _around(cls, keeper: Keeping) -> Self:
        return cls.__new__(cls)._keep(keeper)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if self.status == "starting":
            await self._keeper.start()
            self._keeper.expiry.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<Sandbox {self.id}: {self.status} on {self.backend} ({self.isolation})>"

    @property
    def id(self) -> str:
        """Also its host name."""
        return self._keeper.id

    @property
    def status(self) -> Status:
        """`running`, `paused` or `closed`, which it also is once it has died or expired. Asking is no use of it."""
        return self._keeper.status

    @property
    def backend(self) -> str:
        return self._keeper.choice.declaration.name

    @property
    def isolation(self) -> Isolation:
        return self._keeper.choice.declaration.isolation

    @property
    def workspace(self) -> Workspace:
        if self._keeper.baseline is None:
            raise InvalidInput("this sandbox has no workspace", "Make it with workspace=DIRECTORY.")
        self._workspace = self._workspace or Workspace(self._keeper)
        return self._workspace

    def _order(self, what: Program, given: Mapping[str, Any]) -> Order:
        return order_for(self._keeper.choice, self._keeper.settings, what, {"timeout": None, **given}, is_alone=False)

    async def _run(self, order: Order) -> Result:
        async def work() -> Result:
            async with self._keeper.use() as guest:
                return await running.run(guest, order)

        return await running.telling(order, work)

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
        what = program.from_source(code, language, args, self._keeper.settings.languages)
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
        return self._remember(await process.spawn(self._keeper, order, tty=terminal))

    def _remember(self, started: Process) -> Process:
        self._processes = [*(each for each in self._processes if each.running), started]
        return started

    async def processes(self) -> list[ProcessInfo]:
        """The commands that are running and, in a clone, those that have ended with nobody attached."""
        return [info for info, label in await process.commands(self._keeper) if label is None]

    async def attach(self, pid: int | ProcessInfo) -> Process:
        """A process that was spawned here, or any command that this sandbox got from a snapshot."""
        pid = pid.pid if isinstance(pid, ProcessInfo) else pid
        if type(pid) is not int:
            raise InvalidInput(f"{pid!r:.80} is not a pid", "Give one from processes().")
        known = next((each for each in self._processes if each.running and each.pid == pid), None)
        return known or self._remember(await process.attach(self._keeper, self._order(Program([]), {}), pid))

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
            context = Interpreter(self._keeper, known, name, lambda kernel: self._order(kernel, given))
            self._interpreters[known.name, name] = context
            try:
                await context._start()
            except BaseException:
                del self._interpreters[known.name, name]
                raise
        return self._interpreters[known.name, name]

    @property
    def network(self) -> Network | None:
        return self._keeper.settings.network

    async def set_network(self, network: Network | None) -> None:
        """Replace its network. Connections that are no longer allowed are cut, and later commands get the secrets."""
        await self._keeper.set_network(None if network is None else options.CHECKS["network"](network))

    async def connections(self) -> list[ConnectionInfo]:
        """The last 10,000 things that it has tried on its network, oldest first. This works after it has closed."""
        return await self._keeper.connections()

    def forward(self, port: int, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on the host, by default on a free port of its loopback, and carry each connection to `port`."""
        return Tunnel(self._keeper, port, host_port, host)

    async def snapshot(self, name: str | None = None) -> Snapshot:
        """Store its memory, processes and disk, or on `process` its files. An older one of that name is replaced."""
        name = f"{self.id}-{os.urandom(3).hex()}" if name is None else checked_name(name, "a snapshot")
        return await self._keeper.snapshot(name)

    async def fork(self, count: int = 1) -> list["Sandbox"]:
        """That many copies of it as it is now, each to be closed. It carries on."""
        count = options.checked("count", options.whole_number(1, _MAX_FORKS), count)
        return [Sandbox._of(keeper) for keeper in await self._keeper.fork(count)]

    async def rollback(self, snapshot: Snapshot | str) -> None:
        """Go back to a snapshot of this shape and image. Calls in progress raise `SandboxGone`. Volumes stay."""
        await self._keeper.rollback(snapshot)

    async def pause(self) -> None:
        """Save it and free its memory. Calls in progress wait, and their timeouts with them."""
        await self._keeper.pause()

    async def resume(self) -> None:
        await self._keeper.resume()

    async def extend(self, lifetime: float) -> None:
        """Have it expire that many seconds from now, in place of when it would have."""
        await self._keeper.extend(options.checked("lifetime", options.seconds, lifetime))

    async def save_volumes(self) -> None:
        """Save its writable volumes now. Closing, pausing, a snapshot and a rollback do that too."""
        await self._keeper.save_volumes()

    async def close(self) -> None:
        """Destroy it. Closing again does nothing."""
        await self._keeper.close()


def plan(
    snapshot: Snapshot | str | None, given: Mapping[str, Any]
) -> tuple[Saved | None, config.Settings, backends.Choice]:
    options.check_names(given, LiveArguments)
    return plan_with(snapshot, config.load(given))


def plan_with(
    snapshot: Snapshot | str | None, settings: config.Settings, needs: frozenset[str] = frozenset()
) -> tuple[Saved | None, config.Settings, backends.Choice]:
    if snapshot is None:
        needs |= {"commands", "live", *(["pause"] if settings.on_expiry == "pause" else [])}
        return None, settings, backends.choose(settings, needs)
    entry = saved.find(settings, snapshot)
    origin = Saved(entry.path, entry.record)
    return origin, *saved.settings_for(origin, settings)


def order_for(
    choice: backends.Choice, settings: config.Settings, what: Program, given: Mapping[str, Any], *, is_alone: bool
) -> Order:
    """A call's own user and caps replace the sandbox's, and its variables add to them."""
    options.check_names(given, CallArguments)
    if what.module is not None or (what.is_32_bit and "i386" not in choice.declaration.features):
        cause = f"a sandbox on {choice.declaration.name} cannot run that kind of program"
        raise Unsupported(cause, "Give it to fumehood.run, which picks a backend that can.")
    own = {
        name: options.checked(name, options.CHECKS[name], value)
        for name, value in given.items()
        if name in options.CHECKS and value is not None
    }
    own["env"] = {**settings.env, **own.get("env", {})}
    settings = dataclasses.replace(settings, **own)
    return Order(what, settings, given, choice, is_alone=is_alone)
