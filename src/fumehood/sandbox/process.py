"""A command that runs while its caller does something else."""

import asyncio
import codecs
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Sequence
from typing import Literal

from fumehood._util import tasks
from fumehood.agent_client import jobs, listing
from fumehood.agent_client.connection import Stream, protocol_error
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, SandboxGone, StillRunning
from fumehood.model.result import SIGNALS, Output, Result
from fumehood.model.values import ProcessInfo
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import stdin
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.wire.frames import Kind, Message
from fumehood.wire.link import weight

_MIN_UNREAD = 1 << 20
_MAX_LISTED = 10_000
_STREAMS: dict[int, Literal["stdout", "stderr"]] = {Kind.DATA: "stdout", Kind.STDERR: "stderr"}


class Process:
    """Iterate over it for each `Output`, from the start.

    While something iterates, the command can write no faster than that reads. Otherwise it never waits, and only the
    last `max_output_bytes` stay to be read.
    """

    pid: int
    argv: tuple[str, ...]
    tty: bool
    _stream: Stream

    def __init__(self, controller: Controller, guest: Guest, order: ExecRequest, request: Message) -> None:
        self._controller, self._guest, self._order = controller, guest, order
        self._unread: deque[tuple[int, bytes]] = deque()
        self._unread_size = self._readers = 0
        self._decoders = {kind: codecs.getincrementaldecoder("utf-8")("replace") for kind in _STREAMS}
        self._changed = asyncio.Condition()
        self._started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._stdin_closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._has_ended = self._is_ending = self._was_cut = self._has_dropped = False
        self._writing = asyncio.Lock()
        self._task = controller.own(self._follow(request))

    async def _start(self) -> "Process":
        try:
            await tasks.first(self._started, self._task)
        except BaseException:
            await tasks.end(self._task)
            raise
        if not self._started.done():
            self._task.result()
            raise protocol_error("a command ended before it had started")
        return self

    async def _follow(self, request: Message) -> Result:
        with self._order.recorded(self._controller.id, self._guest.image.name, attached=request.get("pid")) as record:
            return record.ended(await self._follow_to_its_end(request))

    async def _follow_to_its_end(self, request: Message) -> Result:
        connection, meter = self._guest.connection, runner.Meter(self._guest, is_alone=self._order.is_alone)
        try:
            with connection.open(request) as self._stream:
                self._stream.on_failure = self._stop_holding_back
                async with tasks.background(jobs.follow(self._stream, self._add, self._on_message)) as following:
                    if await connection.wait(following, self._order.timeout):
                        return await meter.result(self._order, following.result())
                    self._stop_holding_back()
                    return await meter.result(self._order, await jobs.time_out(connection, self._stream, following))
        except SandboxGone as error:
            error, self._was_cut = self._controller.explained(error), True
            error.result = await meter.result(self._order, jobs.Ending(-9))
            raise error from None
        finally:
            self._has_ended = True
            await self._notify()

    def _on_message(self, message: Message) -> None:
        if "started" in message and not self._started.done():
            info = _info(message["started"])
            self.pid, self.tty, self.argv = info.pid, info.tty, tuple(self._order.program.argv) or info.argv
            self._started.set_result(None)
        elif "stdin_closed" in message and not self._stdin_closed.done():
            self._stdin_closed.set_result(None)

    def _add(self, kind: int, data: bytes) -> Awaitable[None]:
        self._order.capture.add(kind, data)
        self._unread.append((kind, data))
        self._unread_size += weight(data)
        return self._make_room()

    async def _make_room(self) -> None:
        async with self._changed:
            self._changed.notify_all()
            await self._changed.wait_for(
                lambda: self._unread_size <= _MIN_UNREAD or not self._readers or self._is_ending
            )
        while self._unread_size > max(2 * _MIN_UNREAD, self._order.settings.max_output_bytes):
            self._unread_size -= weight(self._unread.popleft()[1])
            self._has_dropped = True

    def _stop_holding_back(self) -> None:
        """Its end must get through, behind what little is still on its way."""
        self._is_ending = True
        self._controller.own(self._notify())

    async def _notify(self) -> None:
        async with self._changed:
            self._changed.notify_all()

    @property
    def running(self) -> bool:
        return not self._has_ended

    async def __aiter__(self) -> AsyncGenerator[Output, None]:
        self._readers += 1
        try:
            while True:
                with self._controller.expiry.busy():
                    async with self._changed:
                        await self._changed.wait_for(lambda: self._unread or self._has_ended)
                        if not self._unread:
                            break
                        kind, data = self._unread.popleft()
                        self._unread_size -= weight(data)
                        self._changed.notify_all()
                yield Output(stream=_STREAMS[kind], data=data, text=self._decoders[kind].decode(data))
            for kind, decoder in self._decoders.items():
                if rest := decoder.decode(b"", True):
                    yield Output(stream=_STREAMS[kind], data=b"", text=rest)
            await asyncio.shield(self._task)  # A stream that was cut must not pass for a whole one.
        finally:
            self._readers -= 1
            await self._notify()

    async def wait(self, timeout: float | None = None) -> Result:
        """Its `Result`, with the first `max_output_bytes` of each stream. Raises `StillRunning` after `timeout`."""
        with self._controller.expiry.busy():
            await asyncio.wait([self._task], timeout=checks.optional_seconds("timeout", timeout))
        if not self._task.done():
            raise StillRunning(f"the process is still running after {timeout} s", "Wait again, or kill it.")
        return self._task.result()

    async def write(self, data: bytes | str) -> None:
        """Write to its standard input. This waits while the command is not reading."""
        if not isinstance(data, str | bytes | bytearray | memoryview):
            raise InvalidInput(f"cannot write a {type(data).__name__}", "Give bytes or text.")
        async with self._controller.use():
            await self._write(stdin.as_bytes(data))

    async def _write(self, data: bytes) -> None:
        async with self._writing:
            if self.running and not self._stdin_closed.done():
                async with tasks.background(self._stream.write(data)) as writing:
                    await tasks.first(writing, self._task, self._stdin_closed)
                    if writing.done():
                        return writing.result()
            if self._task.done():
                self._task.result()
            raise InvalidInput("the process's standard input is closed", "It may have ended: see what wait() gives.")

    async def close_stdin(self) -> None:
        """End its input. On a terminal that is Ctrl-D."""
        async with self._writing, self._controller.use():
            if self.running and not self._stdin_closed.done():
                self._stream.write_eof()
                if not self.tty:
                    self._stdin_closed.set_result(None)

    async def resize(self, rows: int, columns: int) -> None:
        if not self.tty:
            raise InvalidInput("the process has no terminal", "Spawn it with tty=True.")
        await self._tell({"resize": terminal_size((rows, columns))})

    async def kill(self, signal: int | str = 9) -> None:
        """SIGKILL ends all that it started. Another signal goes to its process group, if it is still running."""
        name = f"SIG{signal.upper().removeprefix('SIG')}" if isinstance(signal, str) else ""
        number = SIGNALS.get(name) if name else signal
        if not isinstance(number, int) or isinstance(number, bool) or not 0 < number <= 64:
            raise InvalidInput(f"{signal!r:.80} is not a signal", 'Give a number, or a name such as "TERM".')
        await self._tell({"signal": int(number)})
        if number == SIGNALS["SIGKILL"]:
            self._stop_holding_back()

    def _signal(self, number: int) -> None:
        """Even while the sandbox is paused."""
        self._stream.send({"signal": number})

    async def _give_up(self) -> None:
        await self._guest.connection.give_up()

    async def _tell(self, message: Message) -> None:
        if self.running:
            async with self._controller.use():
                self._stream.send(message)


def terminal_size(size: object) -> list[int]:
    if not isinstance(size, Sequence) or len(size) != 2 or not all(type(n) is int and 0 < n < 1 << 16 for n in size):
        raise InvalidInput(f"a terminal's size cannot be {size!r:.80}", "Give rows and columns, such as (24, 80).")
    return list(size)


async def spawn(
    controller: Controller,
    order: ExecRequest,
    *,
    tty: list[int] | None = None,
    label: str | None = None,
    lasting: bool = True,
) -> Process:
    """One that is `lasting`, and has no timeout, outlives a server's client."""
    async with controller.use() as guest:
        context = await runner.put_files(guest, order)
        request = runner.request(guest, order, context)
        request.update(announce=True, tty=tty, label=label, lasting=lasting and order.timeout is None)
        del request["output_limit"]
        if tty:
            request["env"] = {"TERM": "xterm-256color"} | request["env"]
        return await Process(controller, guest, order, request)._start()


async def attach(controller: Controller, order: ExecRequest, pid: int) -> Process:
    async with controller.use() as guest:
        return await Process(controller, guest, order, {"op": "attach", "pid": pid})._start()


async def commands(controller: Controller) -> list[tuple[ProcessInfo, object]]:
    """Each with its label."""
    async with controller.use() as guest:
        return [(_info(each), each.get("label")) for each in await described(guest)]


async def described(guest: Guest) -> list[Message]:
    found: list[Message] = []

    def add(message: Message) -> None:
        _info(message)
        found.append(message)
        if len(found) > _MAX_LISTED:
            raise protocol_error("it lists too many processes")

    await jobs.transfer(guest.connection, {"op": "processes"}, sink=listing.Lines(add), timeout=60)
    return found


def _info(message: object) -> ProcessInfo:
    match message:
        case {"pid": int(pid), "argv": list(argv), "tty": bool(tty), "running": bool(is_running)}:
            return ProcessInfo(pid=pid, argv=tuple(str(word)[:200] for word in argv[:16]), tty=tty, running=is_running)
    raise protocol_error("a process's description is unsound")
