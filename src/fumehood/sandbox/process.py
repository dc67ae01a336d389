"""`Process`: a command that runs while its caller does something else."""

import asyncio
import itertools
import os
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager, nullcontext

from fumehood._util import tasks
from fumehood.agent_client.calls import Call
from fumehood.agent_client.messages import KILLED, Attach, Command, CommandStatus, Exit, protocol_error
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, NotFound, SandboxGone, ServerUnreachable, StillRunning
from fumehood.model.result import SIGNALS, Output, Result
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.outputs import OutputDecoder
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import stdin
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.wire.link import weight

RECONNECT_TIMEOUT = 60.0

_MIN_UNREAD = 1 << 20


class Process:
    """A running command. Iterate over it to get each `Output`, from the start.

    While something iterates, the command can write only as fast as that reads. Otherwise the command never waits, and
    only the last `max_output_bytes` are left to read.
    """

    pid: int
    argv: tuple[str, ...]
    tty: bool
    _call: Call
    _failure: str | None  # Why its program could not be executed.

    def __init__(self, controller: Controller, guest: Guest, request: ExecRequest, command: Command | Attach) -> None:
        self._controller, self._guest, self._request = controller, guest, request
        self._unread: deque[tuple[int, bytes]] = deque()
        self._unread_size = self._readers = 0
        self._decoder = OutputDecoder()
        self._changed = asyncio.Condition()
        self._started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._stdin_closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._has_ended = self._is_ending = self._has_closed_stdin = self._is_killed = False
        self._was_cut = self._has_dropped = False  # Whether the connection failed, and whether unread output was lost.
        self._has_gap = False  # Whether output was lost while the connection was cut.
        self._writing, self._connected = asyncio.Lock(), asyncio.Event()
        self._task = controller.calls.start(self._follow(command))

    async def _wait_started(self) -> "Process":
        try:
            await tasks.first(self._started, self._task)
        except BaseException:
            await tasks.end(self._task)
            raise
        if not self._started.done():
            self._task.result()
            raise protocol_error("a command ended before it had started")
        return self

    async def _follow(self, command: Command | Attach) -> Result:
        with self._request.audit_in(self._guest, command.pid if isinstance(command, Attach) else None) as audit:
            return audit.set_result(await self._follow_until_exit(command))

    async def _follow_until_exit(self, command: Command | Attach) -> Result:
        guest, request = self._guest, self._request
        meter = guest.meter(is_alone=request.is_alone)
        try:
            while not (ended := await self._follow_on(self._guest, command)):
                await self._reconnect()
                command, meter = Attach(self.pid, command.token, again=True), self._guest.meter(is_alone=False)
            guest = self._guest
            measured = await meter.read(ended)
            result = request.result(guest.backend, measured._replace(truncated=measured.truncated or self._has_gap))
            if self._controller.synchronizer:
                await self._controller.synchronizer.fetch(guest, ended)
            return result
        except SandboxGone as error:
            error, self._was_cut = self._controller.lifecycle.explain(error), True
            error.result = request.result(guest.backend, await meter.read(KILLED))
            raise error from None
        finally:
            self._has_ended = True
            self._connected.set()
            await self._notify()

    async def _follow_on(self, guest: Guest, command: Command | Attach) -> Exit | None:
        """Follow the command on one connection. Return None if that is cut, and another can carry on."""
        offset = self._call.offset if self._started.done() else None
        try:
            with guest.agent.open(command) as self._call:
                self._call.on_started, self._call.on_stdin_closed = self._on_started, self._on_stdin_closed
                self._call.stream.on_failure, self._call.offset, self._is_ending = (
                    self._stop_holding_back,
                    offset,
                    False,
                )
                if self._has_closed_stdin:  # The last connection may have lost these.
                    self._call.stream.write_eof()
                if self._is_killed:
                    self._call.signal(SIGNALS["SIGKILL"])
                    self._stop_holding_back()
                self._connected.set()
                async with tasks.background(self._call.follow(self._add)) as following:
                    if not (is_in_time := await guest.agent.connection.wait(following, self._request.timeout)):
                        self._stop_holding_back()
                    try:
                        return following.result() if is_in_time else await self._call.time_out(following)
                    finally:
                        self._has_dropped |= self._call.has_dropped
                        self._has_gap |= self._call.has_dropped and offset is not None
        except ServerUnreachable:
            if not (command.token and self._started.done() and self._call.offset is not None):
                raise
            return None
        except NotFound:
            if offset is None:
                raise
            raise SandboxGone("the process ended, or another client took it, while the connection was cut") from None

    async def _reconnect(self) -> None:
        self._connected.clear()
        deadline = time.monotonic() + RECONNECT_TIMEOUT
        for attempt in itertools.count():
            await asyncio.sleep(min(2.0, 0.05 * attempt**2))
            try:
                self._guest = await self._controller.connected_guest()
                if self._controller.status != "paused":  # Attaching would fail, or wake it.
                    return
                deadline = time.monotonic() + RECONNECT_TIMEOUT
            except ServerUnreachable:
                if time.monotonic() > deadline:
                    raise

    @asynccontextmanager
    async def _use(self) -> AsyncIterator[None]:
        if not self._connected.is_set():
            async with self._controller.use():  # This raises if the sandbox is paused, or its server is away.
                await self._connected.wait()
        async with self._controller.use():
            yield

    def _on_started(self, status: CommandStatus) -> None:
        if not self._started.done():
            self.pid, self.tty, self._failure = status.pid, status.tty, status.failure
            self.argv = tuple(self._request.program.argv) or status.info.argv
            self._started.set_result(None)

    def _on_stdin_closed(self) -> None:
        if not self._stdin_closed.done():
            self._stdin_closed.set_result(None)

    def _add(self, kind: int, data: bytes) -> Awaitable[None]:
        self._request.capture.add(kind, data)
        self._unread.append((kind, data))
        self._unread_size += weight(data)
        return self._make_room()

    async def _make_room(self) -> None:
        async with self._changed:
            self._changed.notify_all()
            await self._changed.wait_for(
                lambda: self._unread_size <= _MIN_UNREAD or not self._readers or self._is_ending
            )
        while self._unread_size > max(2 * _MIN_UNREAD, self._request.options.max_output_bytes):
            self._unread_size -= weight(self._unread.popleft()[1])
            self._has_dropped = True

    def _stop_holding_back(self) -> None:
        """Let output through without waiting for the reader, so that the exit status behind it arrives."""
        self._is_ending = True
        self._controller.calls.start(self._notify())

    async def _notify(self) -> None:
        async with self._changed:
            self._changed.notify_all()

    @property
    def running(self) -> bool:
        """Whether the command has not ended yet."""
        return not self._has_ended

    def __aiter__(self) -> AsyncGenerator[Output, None]:
        return self._output(is_busy=True)

    async def _output(self, *, is_busy: bool) -> AsyncGenerator[Output, None]:
        self._readers += 1
        try:
            while True:
                with self._controller.busy() if is_busy else nullcontext():
                    async with self._changed:
                        await self._changed.wait_for(lambda: self._unread or self._has_ended)
                        if not self._unread:
                            break
                        kind, data = self._unread.popleft()
                        self._unread_size -= weight(data)
                        self._changed.notify_all()
                yield self._decoder.decode(kind, data)
            for rest in self._decoder.flush():
                yield rest
            await asyncio.shield(self._task)  # Raises if the output was cut short.
        finally:
            self._readers -= 1
            await self._notify()

    async def wait(self, timeout: float | None = None) -> Result:
        """Wait for the `Result`, which has the first `max_output_bytes` of each stream, or raise `StillRunning`."""
        with self._controller.busy():
            await asyncio.wait([self._task], timeout=checks.optional_seconds("timeout", timeout))
        if not self._task.done():
            raise StillRunning(f"the process is still running after {timeout} s", "Wait again, or kill it.")
        return self._task.result()

    async def write(self, data: bytes | str) -> None:
        """Write to the command's standard input. This waits while the command is not reading."""
        if not isinstance(data, str | bytes | bytearray | memoryview):
            raise InvalidInput(f"cannot write a {type(data).__name__}", "Give bytes or text.")
        async with self._use():
            await self._write(stdin.as_bytes(data))

    async def _write(self, data: bytes) -> None:
        async with self._writing:
            if self.running and not self._stdin_closed.done():
                async with tasks.background(self._call.stream.write(data)) as writing:
                    await tasks.first(writing, self._task, self._stdin_closed)
                    if writing.done():
                        return writing.result()
            if self._task.done():
                self._task.result()
            raise InvalidInput("the process's standard input is closed", "It may have ended: see what wait() gives.")

    async def close_stdin(self) -> None:
        """End the command's input. On a terminal this types Ctrl-D."""
        async with self._writing, self._use():
            if self.running and not self._stdin_closed.done():
                self._call.stream.write_eof()
                if not self.tty:
                    self._has_closed_stdin = True
                    self._stdin_closed.set_result(None)

    async def _detach(self) -> None:
        """Leave the command running with nobody attached, and return once the agent knows that."""
        if not self.tty:
            await self.close_stdin()
        if self.running:
            self._call.detach()
            await self._guest.agent.commands()

    async def resize(self, rows: int, columns: int) -> None:
        """Change the size of the command's terminal."""
        if not self.tty:
            raise InvalidInput("the process has no terminal", "Spawn it with tty=True.")
        size = terminal_size((rows, columns))
        if self.running:
            async with self._use():
                self._call.resize(size)

    async def kill(self, signal: int | str = 9) -> None:
        """Send a signal. SIGKILL ends everything that the command started, and another goes to its process group."""
        await self._signal(signal_number(signal))

    async def _signal(self, number: int, *, is_alone: bool = False) -> None:
        if self.running:
            async with self._use():
                self._call.signal(number, is_alone=is_alone)
        if number == SIGNALS["SIGKILL"]:
            self._is_killed = True
            self._stop_holding_back()


def signal_number(signal: int | str) -> int:
    name = f"SIG{signal.upper().removeprefix('SIG')}" if isinstance(signal, str) else ""
    number = SIGNALS.get(name) if name else signal
    if not isinstance(number, int) or isinstance(number, bool) or not 0 < number <= 64:
        raise InvalidInput(f"{signal!r:.80} is not a signal", 'Give a number, or a name such as "TERM".')
    return int(number)


def terminal_size(size: object) -> list[int]:
    if not isinstance(size, Sequence) or len(size) != 2 or not all(type(n) is int and 0 < n < 1 << 16 for n in size):
        raise InvalidInput(f"a terminal's size cannot be {size!r:.80}", "Give rows and columns, such as (24, 80).")
    return list(size)


async def spawn(
    controller: Controller,
    request: ExecRequest,
    *,
    tty: list[int] | None = None,
    label: str | None = None,
    outlives_client: bool = True,
) -> Process:
    """Start a command. On a server it may outlive its client, unless it has a timeout that the client must enforce."""
    async with controller.use() as guest:
        if controller.synchronizer:
            await controller.synchronizer.send(guest)
        command = await runner.prepare(guest, request)
        command.announce, command.tty, command.label, command.output_limit = True, tty, label, None
        command.outlives_client = outlives_client and request.timeout is None
        command.token = os.urandom(16).hex() if command.outlives_client and not label else None
        if tty:
            command.env = {"TERM": "xterm-256color"} | command.env
        return await Process(controller, guest, request, request.amend(command))._wait_started()


async def attach(controller: Controller, request: ExecRequest, pid: int) -> Process:
    async with controller.use() as guest:
        return await Process(controller, guest, request, Attach(pid, os.urandom(16).hex()))._wait_started()


async def commands(controller: Controller) -> list[CommandStatus]:
    async with controller.use() as guest:
        return await guest.agent.commands()
