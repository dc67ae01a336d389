"""The HTTP state of one request: its id, the limits on its body, and what happens if its client disconnects."""

import asyncio
import json
import os
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack

from fastapi import Request
from starlette.types import Message, Receive

from fumehood._util import tasks
from fumehood.model import json_text, text
from fumehood.model.errors import FumehoodError, InvalidInput, LimitExceeded
from fumehood.server.services.uploads import Upload
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Redact

MAX_VALUES = 20_000

_BODY_TIMEOUT = 60
_SEPARATORS = (b",", b"[", b"{")


class ClientDisconnected(FumehoodError):
    """The client closed its connection before it was answered."""


class RequestContext:
    def __init__(self, headers: dict[bytes, bytes], receive: Receive, max_bytes: int, redact: Redact) -> None:
        given, length = headers.get(b"x-request-id", b"").decode("latin-1"), headers.get(b"content-length", b"")
        self.id = given if re.fullmatch(r"[\w.-]{1,64}", given, re.ASCII) else os.urandom(8).hex()
        self.caller: Caller | None = None
        self.redact, self._receive = redact, receive
        self.stack = AsyncExitStack()  # It is closed when the request ends.
        self.is_answered, self._has_whole_body, self._is_buffered = False, False, True
        self._declared, self._received = int(length) if length.isdigit() and len(length) < 20 else 0, 0
        self._max_bytes: int | None = max_bytes
        self._chunks: list[bytes] = []
        self.is_json = True  # Whether a buffered body is one JSON value, which FastAPI parses.

    def stream_body(self, max_bytes: int | None) -> None:
        """Declare that the body is streamed and not buffered, and set its size limit."""
        self._max_bytes, self._is_buffered = max_bytes, False
        self._check_size()

    def upload(self, request: Request, *, then_cancel_on_disconnect: bool = False) -> Upload:
        """Return the body as an upload for a service, which chooses its size limit."""

        async def chunks() -> AsyncIterator[bytes]:
            async for chunk in request.stream():
                yield chunk
            if then_cancel_on_disconnect:
                self.cancel_on_disconnect()

        def with_limit(max_bytes: int) -> AsyncIterator[bytes]:
            self.stream_body(max_bytes)
            return chunks()

        return with_limit

    def _check_size(self) -> None:
        if self._max_bytes is not None and max(self._declared, self._received) > self._max_bytes:
            hint = "Write large files with PUT .../files, or the library." if self._is_buffered else "Send less."
            raise LimitExceeded(f"the request is over the limit of {text.format_size(self._max_bytes)}", hint)

    def _checked(self, body: bytes) -> bytes:
        """Check a whole body. The number of JSON values is limited, since each costs far more to parse than to send."""
        if has_too_many_values(body):
            if _is_too_deep(body):
                raise json_text.too_deep("the body")
            raise LimitExceeded(f"the body has more than {MAX_VALUES} values", "Send an archive as one file.")
        if self.is_json and body:  # FastAPI would not say why it fails.
            if not (content := json_text.decode(body, "the body")) or content.isspace():
                return b""
            json_text.parse(content, "the body")
        return body

    async def receive(self) -> Message:
        """Receive the next ASGI message of an HTTP request, enforcing the limits on its body."""
        if self._has_whole_body:
            return await self._receive()
        self._check_size()
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                message = await self._receive()
        except TimeoutError:
            raise InvalidInput(f"no more of the request arrived within {_BODY_TIMEOUT} s", "Send it again.") from None
        if message["type"] == "http.disconnect":
            raise ClientDisconnected("the client disconnected")
        self._has_whole_body = not message.get("more_body")
        self._received += (size := len(message.get("body", b"")))
        self._check_size()
        if self._is_buffered and self.caller:
            self.caller.hold(size)
            self._chunks.append(message.get("body", b""))
            message = {**message, "body": b""}
            if self._has_whole_body:
                body, self._chunks = b"".join(self._chunks), []
                message["body"] = self._checked(body)
        return message

    def cancel_on_disconnect(self) -> None:
        """Abort the request if its client disconnects. Call this only after the body has been read."""

        async def watch() -> None:
            while (await self._receive())["type"] != "http.disconnect":
                pass
            if self.caller and not self.is_answered:
                self.caller.abort(ClientDisconnected("the client disconnected"))

        self.stack.push_async_callback(tasks.end, asyncio.create_task(watch()))


def receive_again(body: bytes, receive: Receive) -> Receive:
    """Return a `receive` that gives a body which has been read already, and then the request's later messages."""
    unread = [{"type": "http.request", "body": body}]

    async def again() -> Message:
        return unread.pop() if unread else await receive()

    return again


def _is_too_deep(body: bytes) -> bool:
    """Parse only the start, which has too few values to be costly."""
    try:
        json.loads(body[:MAX_VALUES].decode(json.detect_encoding(body), "replace"))
    except (ValueError, RecursionError) as error:
        return isinstance(error, RecursionError)
    return False


def has_too_many_values(body: bytes) -> bool:
    """Count the separators that are outside of strings."""
    if sum(map(body.count, _SEPARATORS)) <= MAX_VALUES:
        return False
    plain = body.decode(json.detect_encoding(body), "replace").replace("\\\\", "").replace('\\"', "")
    parts = plain.split('"', 4 * MAX_VALUES + 1)
    return len(parts) > 4 * MAX_VALUES or sum(map("".join(parts[::2]).count, ",[{")) > MAX_VALUES
