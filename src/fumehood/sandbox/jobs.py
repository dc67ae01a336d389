"""One request to the agent, from its input to how it ended."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from fumehood import languages, tasks, text
from fumehood.errors import InvalidInput, SandboxGone
from fumehood.images.image import Image
from fumehood.options import Options
from fumehood.result import Usage
from fumehood.sandbox.connection import Connection, Stream, protocol_error
from fumehood.sandbox.program import Program
from fumehood.wire.frames import Kind, Message

# How long the agent has to kill a program that timed out, before the host kills the machine.
_GRACE = 2.0
# The most source that travels inside the request, which saves a round trip and a process.
_INLINE_BYTES = 256 << 10
_STALL = 60.0

Sink = Callable[[int, bytes], None]


class Ending(NamedTuple):
    """A negative `status` is the number of the signal that killed the process."""

    status: int
    out_of_memory: bool = False
    timed_out: bool = False
    out_of_fuel: bool = False
    usage: Usage = Usage()  # As the agent tells it.


def identity(image: Image, options: Options, cwd: str | None = None) -> Message:
    """The part of a request that says who runs it and where."""
    user = options.user or image.user
    return {"user": "0" if user == "root" else user, "cwd": cwd or image.workdir}


def environment(image: Image, options: Options, hostname: str) -> dict[str, str]:
    return {**image.env, "HOSTNAME": hostname, **options.env}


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
    """The host's clock decides the timeout. If the agent then fails to answer, the machine must not be used."""
    with connection.open(request) as stream:
        async with (
            tasks.background(_feed(stream, stdin)) as feeding,
            tasks.background(_follow(stream, sink)) as following,
        ):
            feeding.add_done_callback(lambda task: task.cancelled() or not task.exception() or following.cancel())
            await asyncio.wait([following], timeout=timeout)
            if following.cancelled():
                feeding.result()
            if following.done():
                return following.result()
            stream.send({"kill": True})
            await asyncio.wait([following], timeout=_GRACE)
            if following.done() and not following.cancelled() and not following.exception():
                return following.result()._replace(status=-9, timed_out=True)
            connection.give_up()
            return Ending(-9, timed_out=True)


async def _feed(stream: Stream, chunks: AsyncIterator[bytes] | None) -> None:
    if chunks is not None:
        async for chunk in chunks:
            await stream.write(chunk)
    stream.write_eof()


async def _follow(stream: Stream, sink: Sink) -> Ending:
    while (event := await stream.receive()).kind != Kind.CLOSE:
        if event.kind in (Kind.DATA, Kind.STDERR):
            sink(event.kind, event.payload)
        elif "refused" in event.message:
            reason = text.printable(str(event.message["refused"])[:1000])
            raise InvalidInput(f"the sandbox refused: {reason}", "Check the call against the image and its limits.")
        elif "status" in event.message:
            status = event.message["status"]
            if type(status) is not int or not -64 <= status <= 255:
                raise protocol_error("an exit status is out of range")
            return Ending(status, event.message.get("out_of_memory") is True, usage=_usage(event.message))
    raise protocol_error("a stream closed with no exit status")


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
    """Move files. A guest that stalls, or takes longer than `timeout` in all, is given up."""
    try:
        async with asyncio.timeout(timeout), asyncio.timeout(_STALL) as stall:

            def moved() -> None:
                if not stall.expired():
                    stall.reschedule(asyncio.get_running_loop().time() + _STALL)

            async def sent(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
                async for chunk in chunks:
                    yield chunk
                    moved()

            def received(kind: int, data: bytes) -> None:
                sink(kind, data)
                if stdin is None:  # Or chatter would keep an upload alive for ever.
                    moved()

            ending = await perform(connection, request, stdin=stdin and sent(stdin), sink=received, timeout=None)
    except TimeoutError:
        raise SandboxGone("the guest stopped answering while files were moved", "Try fewer or smaller files.") from None
    if ending.status:
        raise SandboxGone(f"the guest's file helper died with status {ending.status}", "Raise memory_mib.")
