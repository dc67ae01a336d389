"""One request to the agent, from its input to its exit status, with the deadlines that the host enforces."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

from fumehood._util import tasks
from fumehood.agent_client import messages
from fumehood.agent_client.connection import Connection, Stream
from fumehood.agent_client.messages import KILLED, CommandStatus, Exit, Progress, protocol_error
from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError, LimitExceeded, SandboxGone
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK, WIDE_WINDOW

# Seconds that the agent has to kill a program that timed out, before the host kills the machine. That loses the
# sandbox's state, so it must be longer than a busy host can stall an emulated guest.
KILL_GRACE = 10.0
_STALL = 60.0
_SMALL_ENTRY = 100  # The bytes that an almost empty file takes in a bundle.
_FILES_PER_SECOND = 100
_SHORTEST_WAIT = 0.01
SMALL_INPUT = 256 << 10  # This is within a new stream's credit.

STDOUT, STDERR = Kind.DATA, Kind.STDERR

Chunks = AsyncIterator[bytes]
# Takes `STDOUT` or `STDERR` and some bytes. If it returns an awaitable, the stream is held back until that is done.
Sink = Callable[[int, bytes], Awaitable[None] | None]


class Whole(AsyncIterator[bytes]):
    """Input that is all at hand. If it is small, it travels in the same write as its request."""

    def __init__(self, data: bytes) -> None:
        self.data, self._is_read = data, False

    async def __anext__(self) -> bytes:
        if self._is_read:
            raise StopAsyncIteration
        self._is_read = True
        return self.data


def _if_small(stdin: Chunks | None) -> bytes | None:
    if stdin is None:
        return b""
    return stdin.data if isinstance(stdin, Whole) and len(stdin.data) <= SMALL_INPUT else None


def is_small(stdin: Chunks | None) -> bool:
    return _if_small(stdin) is not None


def discard(*_: object) -> None:
    pass


def transfer_timeout(size: int, count: int = 0) -> float:
    """Return enough seconds for an emulated guest to move that many bytes and files."""
    return 60 + size / (1 << 20) + count / _FILES_PER_SECOND


class _Deadline:
    """Leaves its block once `time_left` is not positive. Unlike `asyncio.timeout`, it follows a clock that can stop."""

    def __init__(self, time_left: Callable[[], float]) -> None:
        self._time_left, self._has_expired = time_left, False

    def __enter__(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._task, self._cancellations = task, task.cancelling()
        self._check_later()

    def _check_later(self) -> None:
        delay = min(max(self._time_left(), _SHORTEST_WAIT), _STALL)
        self._timer = asyncio.get_running_loop().call_later(delay, self._check)

    def _check(self) -> None:
        if self._time_left() > 0:
            self._check_later()
        else:
            self._has_expired = True
            self._task.cancel()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        self._timer.cancel()
        return self._has_expired and self._task.uncancel() <= self._cancellations and kind is asyncio.CancelledError


class Call:
    """An open request that a process in the guest is serving."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.started: CommandStatus | None = None  # Only a command that has `announce` reports this.
        self.on_started: Callable[[CommandStatus], object] = discard
        self.on_stdin_closed: Callable[[], object] = discard
        self.on_progress: Callable[[Progress], object] = discard
        self.has_dropped = False  # Whether the agent has dropped output that nobody was there to take.
        # How much of the command's output the sink has had or can never have. An older agent does not count it.
        self.offset: int | None = None
        self._repeated = 0

    def signal(self, number: int, *, is_alone: bool = False) -> None:
        """Signal the command's process group, or its first process alone."""
        self.stream.send({"signal": number} | ({"alone": True} if is_alone else {}))

    def set_deadline(self, seconds: float, until: str, grace: float) -> None:
        """Have the agent interrupt the command unless it writes `until` in time, and kill it `grace` seconds later."""
        self.stream.send({"deadline": {"seconds": seconds, "until": until, "grace": grace}})

    def resize(self, size: list[int]) -> None:
        self.stream.send({"resize": size})

    def detach(self, *, is_cut: bool = False) -> None:
        """Let the process run on after its stream has closed. If its client `is_cut` off, more output is kept."""
        self.stream.send({"detach": True, "cut": is_cut})

    async def feed(self, chunks: Chunks | None) -> None:
        if chunks is not None:
            async for chunk in chunks:
                await self.stream.write(chunk)
        self.stream.write_eof()

    def feed_at_once(self, data: bytes) -> bool:
        """Send all of a small input without waiting, unless the connection is congested."""
        with self.stream.connection.sending() as session:
            if data and not session.writable(self.stream.id):
                return False
            for start in range(0, len(data), CHUNK):
                session.send(Kind.DATA, self.stream.id, data[start : start + CHUNK])
            session.send(Kind.EOF, self.stream.id)
        return True

    async def follow(self, sink: Sink) -> Exit:
        """Pass the output to `sink` until the process ends. Raises the agent's refusal, if there is one."""
        while (event := await self.stream.receive()).kind != Kind.CLOSE:
            if type(offset := event.message.get("offset")) is int:
                self._continue_at(offset)
            if event.kind in (STDOUT, STDERR):
                if (data := self._without_repeats(event.payload)) and (waiting := sink(event.kind, data)):
                    await waiting
            elif "refused" in event.message:
                raise messages.error_of(event.message)
            elif "status" in event.message:
                return messages.exit_of(event.message)
            elif "started" in event.message:
                self.started = messages.decode(event.message["started"], CommandStatus, "a process's description")
                self.on_started(self.started)
            elif "stdin_closed" in event.message:
                self.on_stdin_closed()
            elif "dropped" in event.message:
                self.has_dropped = True
            elif progress := messages.progress_in(event.message):
                self.on_progress(progress)
        raise protocol_error("a stream closed with no exit status")

    def _continue_at(self, offset: int) -> None:
        seen = offset if self.offset is None else self.offset
        self.has_dropped |= offset > seen
        self.offset, self._repeated = max(offset, seen), max(0, seen - offset)

    def _without_repeats(self, data: bytes) -> bytes:
        if self.offset is not None:
            data, self._repeated = data[self._repeated :], max(0, self._repeated - len(data))
            self.offset += len(data)
        return data

    async def follow_for(self, sink: Sink, timeout: float | None) -> Exit:
        """Follow the process, or kill it after `timeout`."""
        if timeout is None:
            return await self.follow(sink)
        connection = self.stream.connection
        deadline = connection.clock() + timeout
        with _Deadline(lambda: deadline - connection.clock()):
            return await self.follow(sink)
        async with tasks.background(self.follow(sink)) as following:
            return await self.time_out(following)

    async def time_out(self, following: asyncio.Task[Exit]) -> Exit:
        """Kill the process that `following` waits for. If the agent fails to, the whole session ends."""
        connection = self.stream.connection
        self.stream.send({"kill": True})
        has_ended = await connection.wait(following, KILL_GRACE + connection.slack)
        if has_ended and not following.cancelled() and not following.exception():
            return following.result()._replace(status=KILLED.status, timed_out=True)
        if isinstance(error := await connection.give_up(), NodeLost):
            raise error
        return KILLED._replace(timed_out=True)


async def perform(
    connection: Connection,
    request: Message,
    stdin: Chunks | None,
    sink: Sink,
    timeout: float | None,
    on_open: Callable[[Call], object] = discard,
) -> Exit:
    """Run a request to its end, or kill it after `timeout`."""
    with connection.open(request) as stream:
        on_open(call := Call(stream))
        if (data := _if_small(stdin)) is not None and call.feed_at_once(data):
            return await call.follow_for(sink, timeout)
        async with tasks.background(call.feed(stdin)) as feeding, tasks.background(call.follow(sink)) as following:
            feeding.add_done_callback(lambda task: task.cancelled() or not task.exception() or following.cancel())
            if not await connection.wait(following, timeout):
                return await call.time_out(following)
            if following.cancelled():
                feeding.result()
            return following.result()


async def transfer(
    connection: Connection,
    request: Message,
    stdin: Chunks | None = None,
    sink: Sink = discard,
    timeout: float | None = None,
    *,
    is_silent: bool = False,
    is_bundle: bool = False,
) -> None:
    """Run a request that moves files. It fails after `timeout`, or when nothing has moved for a minute.

    One that `is_silent` sends nothing while it works, so it gets an hour. Input that `is_bundle` adds the time to
    create as many files as can be in flight, since a window of small files keeps an emulated guest busy for minutes.
    """
    started = moved = connection.clock()
    stall, size = _STALL * (60 if is_silent else 1), 0

    async def sent(chunks: Chunks) -> Chunks:
        nonlocal moved, size
        moved = math.inf  # Waiting for the caller's input is not a stall.
        async for chunk in chunks:
            moved, size = connection.clock(), size + len(chunk)
            yield chunk
            moved = math.inf
        moved = connection.clock()

    def received(kind: int, data: bytes) -> Awaitable[None] | None:
        nonlocal moved
        if timeout is not None:  # Otherwise a trickle of output would keep it alive for ever.
            moved = connection.clock()
        return sink(kind, data)

    def time_left() -> float:
        backlog = min(size, WIDE_WINDOW) / _SMALL_ENTRY / _FILES_PER_SECOND if is_bundle else 0
        return min(moved + stall + backlog, math.inf if timeout is None else started + timeout) - connection.clock()

    if (data := _if_small(stdin)) is not None:
        request = request | {"size": len(data)}  # The agent may then wait for all of it, and need no helper.
    elif stdin:
        stdin = sent(stdin)
    with _Deadline(time_left):
        if status := (await perform(connection, request, stdin, received, None)).status:
            raise FumehoodError(f"the guest's file helper was killed, with status {status}", "Raise memory_mib.")
        return
    await _check_alive(connection)
    raise LimitExceeded("moving the files took too long, and was stopped", "Try fewer or smaller files.")


async def _check_alive(connection: Connection) -> None:
    with suppress(FumehoodError):
        await perform(connection, {"op": "processes"}, None, discard, KILL_GRACE)
    if connection.failed:
        raise SandboxGone("the guest stopped answering while files were moved", "Try fewer or smaller files.")
