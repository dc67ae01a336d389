"""Streams of the Connect protocol, and of lines, which must not fall silent for long."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from starlette.responses import Response

from fumehood._util import tasks
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, InvalidInput, LimitExceeded
from fumehood.server.http import responses
from fumehood.server.http.context import RequestContext

MEDIA_TYPE = "application/connect+json"

Tell = Callable[[object], Awaitable[None]]

_END, _HEADER = 2, 5
_MAX_MESSAGE = 4 << 20


def frame(value: object, flags: int = 0) -> bytes:
    body = encoding.dumps(value).encode()
    return bytes([flags]) + len(body).to_bytes(4) + body


def ending(error: encoding.Fields | None = None) -> bytes:
    return frame({"error": error} if error else {}, _END)


async def messages(chunks: AsyncIterator[bytes]) -> AsyncIterator[Any]:
    buffer = bytearray()
    async for chunk in chunks:
        buffer += chunk
        while len(buffer) >= _HEADER:
            if (size := int.from_bytes(buffer[1:_HEADER])) > _MAX_MESSAGE:
                raise LimitExceeded(f"a message is over {text.format_size(_MAX_MESSAGE)}", "Send it in pieces.")
            if len(buffer) < _HEADER + size:
                break
            try:
                message = json.loads(buffer[_HEADER : _HEADER + size])
            except (ValueError, RecursionError):
                raise InvalidInput("a message is not JSON", "Send JSON, with no compression.") from None
            del buffer[: _HEADER + size]
            yield message
    if buffer:
        raise InvalidInput("the request ends inside a message", f"Send whole frames, as {MEDIA_TYPE}.")


async def with_pulse(work: Awaitable[None], beat: Callable[[], Awaitable[None]], seconds: float) -> None:
    async def pulse() -> None:
        while True:
            await asyncio.sleep(seconds)
            await beat()

    async with tasks.background(pulse()):
        await work


def stream(
    visit: RequestContext,
    produce: Callable[[Tell], Awaitable[None]],
    explain: Callable[[FumehoodError], encoding.Fields],
) -> Response:
    """Call this once the body is read. An error is the last message."""
    visit.end_with_its_client()

    async def write_all(write: responses.Write) -> None:
        has_begun = False

        async def tell(value: object) -> None:
            nonlocal has_begun
            has_begun = True
            await write(frame(value))

        try:
            await produce(tell)
        except FumehoodError as error:
            if not has_begun:
                raise
            return await write(ending(explain(error)))
        return await write(ending())

    return responses.Stream(write_all, MEDIA_TYPE)
