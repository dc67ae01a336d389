"""One request to the agent, from its input to how it ended."""

import asyncio
import errno
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection, Stream, protocol_error
from fumehood.backends.base import NodeLost
from fumehood.config.options import Options
from fumehood.images.image import StoredImage
from fumehood.model import languages, text
from fumehood.model.errors import FumehoodError, InvalidInput, LimitExceeded, NotFound, SandboxGone
from fumehood.model.result import Usage
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.wire.frames import Kind, Message

# How long the agent has to kill a program that timed out, before the host kills the machine.
_GRACE = 2.0
# The most source that travels inside the request, which saves a round trip and a process.
_INLINE_BYTES = 256 << 10
_STALL = 60.0
_TAIL_BYTES, _TAIL_LINES = 8192, 30
# These say nothing while they work.
_SILENT = ("remove", "move", "empty", "sync")

# One that returns something to await holds the stream back until that is done.
Sink = Callable[[int, bytes], Awaitable[None] | None]


class Ending(NamedTuple):
    """A negative `status` is the number of the signal that killed the process."""

    status: int
    out_of_memory: bool = False
    timed_out: bool = False
    out_of_fuel: bool = False
    usage: Usage = Usage()  # As the agent tells it.
    told: Message | None = None  # All that it said.


class Tail:
    """The end of a command's output, for an error. `detail` is told each line as it comes."""

    def __init__(self, detail: Callable[[str], None]) -> None:
        self._data, self._detail = b"", detail

    def add(self, kind: int, data: bytes) -> None:
        self._data = (self._data + data)[-_TAIL_BYTES:]
        for line in filter(None, data[-_TAIL_BYTES:].splitlines()):
            self._detail(text.printable(line.decode(errors="replace")))

    def __str__(self) -> str:
        lines = text.printable(self._data.decode(errors="replace")).strip().splitlines()[-_TAIL_LINES:]
        return "".join([":" if lines else "", *(f"\n  {line}" for line in lines)])


def identity(image: StoredImage, options: Options, cwd: str | None = None) -> Message:
    """The part of a request that says who runs it and where."""
    user = options.user or image.user
    return {"user": "0" if user == "root" else user, "cwd": cwd or image.workdir}


def environment(guest: Guest, options: Options) -> dict[str, str]:
    return {**guest.image.env, "HOSTNAME": guest.hostname, **guest.variables, **options.env}


def is_inline(program: Program) -> bool:
    file = program.file
    return bool(program.language and file and isinstance(file.content, bytes) and file.size <= _INLINE_BYTES)


def command(program: Program) -> Message:
    request: Message = {"op": "exec", "argv": program.argv}
    if program.language:
        request["interpreters"] = languages.interpreters(program.language)
    if program.file and isinstance(program.file.content, bytes) and is_inline(program):
        request["script"] = {"name": program.file.name, "content": program.file.content.decode("latin-1")}
    return request


async def perform(
    connection: Connection,
    request: Message,
    *,
    stdin: AsyncIterator[bytes] | None = None,
    sink: Sink = lambda kind, data: None,
    timeout: float | None,
) -> Ending:
    with connection.open(request) as stream:
        async with (
            tasks.background(_feed(stream, stdin)) as feeding,
            tasks.background(follow(stream, sink)) as following,
        ):
            feeding.add_done_callback(lambda task: task.cancelled() or not task.exception() or following.cancel())
            if not await connection.wait(following, timeout):
                return await time_out(connection, stream, following)
            if following.cancelled():
                feeding.result()
            return following.result()


def grace() -> float:
    return _GRACE


async def time_out(connection: Connection, stream: Stream, following: asyncio.Task[Ending]) -> Ending:
    """Kill what serves the stream. If the agent fails to, the machine must not be used again."""
    stream.send({"kill": True})
    if (
        await connection.wait(following, _GRACE + connection.slack)
        and not following.cancelled()
        and not following.exception()
    ):
        return following.result()._replace(status=-9, timed_out=True)
    if isinstance(error := await connection.give_up(), NodeLost):
        raise error
    return Ending(-9, timed_out=True)


async def _feed(stream: Stream, chunks: AsyncIterator[bytes] | None) -> None:
    if chunks is not None:
        async for chunk in chunks:
            await stream.write(chunk)
    stream.write_eof()


async def follow(stream: Stream, sink: Sink, on_message: Callable[[Message], None] = lambda message: None) -> Ending:
    while (event := await stream.receive()).kind != Kind.CLOSE:
        if event.kind in (Kind.DATA, Kind.STDERR):
            if waiting := sink(event.kind, event.payload):
                await waiting
        elif "refused" in event.message:
            raise _refusal(event.message)
        elif "status" in event.message:
            return ending_of(event.message)
        else:
            on_message(event.message)
    raise protocol_error("a stream closed with no exit status")


def ending_of(message: Message) -> Ending:
    if type(status := message["status"]) is not int or not -64 <= status <= 255:
        raise protocol_error("an exit status is out of range")
    return Ending(status, message.get("out_of_memory") is True, usage=_usage(message), told=message)


def _refusal(message: Message) -> FumehoodError:
    cause = "the sandbox refused: " + re.sub(r"^\[Errno \d+\] ", "", text.printable(str(message["refused"])[:1000]))
    if message.get("errno") == errno.ENOENT:
        return NotFound(cause, "Check the name, which is inside the sandbox.")
    return InvalidInput(cause, "Check the call against the sandbox's files, its image and its limits.")


def _usage(ending: Message) -> Usage:
    cpu_time, peak = ending.get("cpu_time"), ending.get("peak_memory_bytes")
    if type(cpu_time) is float and type(peak) is int and 0 <= cpu_time < 1e9 and 0 <= peak < 1 << 50:
        return Usage(cpu_time=cpu_time, peak_memory_bytes=peak)
    return Usage()


async def transfer(
    connection: Connection,
    request: Message,
    *,
    stdin: AsyncIterator[bytes] | None = None,
    sink: Sink = lambda kind, data: None,
    timeout: float | None = None,
) -> None:
    """Move files. Fails if nothing moves for a minute, or if it takes longer than `timeout` in all."""
    started = moved = connection.clock()
    stall = _STALL * (60 if request["op"] in _SILENT else 1)

    async def sent(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        nonlocal moved
        moved = math.inf  # The caller's own slowness is no stall.
        async for chunk in chunks:
            moved = connection.clock()
            yield chunk
            moved = math.inf
        moved = connection.clock()

    def received(kind: int, data: bytes) -> Awaitable[None] | None:
        nonlocal moved
        if timeout is not None:  # Otherwise chatter would keep it alive for ever.
            moved = connection.clock()
        return sink(kind, data)

    def time_left() -> float:
        return min(moved + stall, math.inf if timeout is None else started + timeout) - connection.clock()

    work = perform(connection, request, stdin=stdin and sent(stdin), sink=received, timeout=None)
    async with tasks.background(work) as performing:
        while not await connection.wait(performing, min(_STALL, time_left())):
            if time_left() <= 0:
                await _check_alive(connection)
                raise LimitExceeded("moving the files took too long, and was stopped", "Try fewer or smaller files.")
        if status := performing.result().status:
            raise FumehoodError(f"the guest's file helper was killed, with status {status}", "Raise memory_mib.")


async def _check_alive(connection: Connection) -> None:
    with suppress(FumehoodError):
        await perform(connection, {"op": "processes"}, timeout=_GRACE)
    if connection.failed:
        raise SandboxGone("the guest stopped answering while files were moved", "Try fewer or smaller files.")


def patience(size: int, count: int) -> float:
    """Enough seconds for an emulated guest to move that many bytes and files."""
    return 60 + size / (1 << 20) + count / 100
