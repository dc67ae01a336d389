"""The framing of the Connect protocol's streams."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from typing import Any

from fastapi import Request

from fumehood._util import tasks
from fumehood.model import encoding, json_text, text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.server.http.responses import SendEvent

MEDIA_TYPE = "application/connect+json"


_END, _HEADER = 2, 5
_MAX_MESSAGE = 4 << 20


def frame(value: object, flags: int = 0) -> bytes:
    body = encoding.dumps(value).encode()
    return bytes([flags]) + len(body).to_bytes(4) + body


def trailer(error: encoding.Fields | None = None) -> bytes:
    return frame({"error": error} if error else {}, _END)


async def messages(chunks: AsyncIterator[bytes]) -> AsyncIterator[Any]:
    buffer = bytearray()
    async for chunk in chunks:
        buffer += chunk
        while len(buffer) >= _HEADER:
            if (size := int.from_bytes(buffer[1:_HEADER])) > _MAX_MESSAGE:
                raise LimitExceeded(f"a message is over {text.format_size(_MAX_MESSAGE)}", "Send it in smaller parts.")
            if len(buffer) < _HEADER + size:
                break
            message = json_text.loads(bytes(buffer[_HEADER : _HEADER + size]), "a message")
            del buffer[: _HEADER + size]
            yield message
    if buffer:
        raise InvalidInput("the request ends inside a message", f"Send whole frames, as {MEDIA_TYPE}.")


async def only_message(request: Request) -> object:
    request.scope["context"].is_json = False
    found = [each async for each in messages(request.stream())]
    return found[0] if found else {}


async def with_keepalive(work: Coroutine[Any, Any, None], send: SendEvent, event: object, seconds: float = 20) -> None:
    """Run `work`, and send `event` at regular intervals so that the stream is never silent for long."""

    async def keep_alive() -> None:
        while True:
            await asyncio.sleep(seconds)
            await send(event)

    await tasks.until_one_ends(work, keep_alive())
