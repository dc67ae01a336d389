"""Streams the files in a request's body, which may be gzipped or a multipart form."""

import zlib
from collections import deque
from collections.abc import AsyncIterator

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import Request

from fumehood.model.errors import InvalidInput
from fumehood.server.e2b.bodies import unsupported

_CHUNK, _MAX_HEADERS = 256 << 10, 16 << 10
_GZIP = 16 + zlib.MAX_WBITS

Chunks = AsyncIterator[bytes]


async def files_in(request: Request) -> AsyncIterator[tuple[str, Chunks]]:
    """Yield the name, if any, and the content of each file. Read one to its end before asking for the next."""
    encoding, chunks = request.headers.get("content-encoding", "identity"), aiter(request.stream())
    if encoding not in ("identity", "gzip"):
        raise unsupported(f"the encoding {encoding!r:.40}")
    plain = _gunzipped(chunks) if encoding == "gzip" else chunks
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    if kind != b"multipart/form-data":
        yield "", plain
        return
    form = _Form(plain, parameters.get(b"boundary", b""))
    while (event := await form.next()) is not None:
        if isinstance(event, str):
            yield event, form.content()


async def _gunzipped(chunks: Chunks) -> Chunks:
    inflater = zlib.decompressobj(_GZIP)
    try:
        async for data in chunks:
            while not (inflater.eof and not (data := data.lstrip(b"\0"))):
                if inflater.eof:  # Files that were compressed apart can be joined.
                    inflater = zlib.decompressobj(_GZIP)
                chunk = inflater.decompress(data, _CHUNK)
                data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                if chunk:
                    yield chunk
                elif not data:
                    break
    except zlib.error:
        pass
    if not inflater.eof:
        raise InvalidInput("the body is not complete gzip data", "Send it again.")


class _Form:
    """A streaming multipart parser. For each file it yields the name, the chunks, and then empty bytes."""

    def __init__(self, chunks: Chunks, boundary: bytes) -> None:
        self._chunks = chunks
        self._events: deque[str | bytes] = deque()
        self._headers, self._has_ended = bytearray(), False
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header,
                "on_header_value": self._on_header,
                "on_header_end": lambda: self._on_header(b"\n", 0, 1),
                "on_headers_finished": self._on_part,
                "on_part_data": lambda data, start, end: self._events.extend(filter(None, [data[start:end]])),
                "on_part_end": lambda: self._events.append(b""),
                "on_end": lambda: setattr(self, "_has_ended", True),
            },
        )

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > _MAX_HEADERS:
            raise FormParserError

    def _on_part(self) -> None:
        for line in bytes(self._headers).split(b"\n"):
            if line.lower().startswith(b"content-disposition"):
                parameters = parse_options_header(line[len(b"content-disposition") :])[1]
                if parameters.get(b"name") == b"file":
                    name = parameters.get(b"filename", b"").decode(errors="surrogateescape")
                    self._events.append(name.replace("%22", '"'))
        self._headers.clear()

    async def next(self) -> str | bytes | None:
        try:
            while not self._events and not self._has_ended:
                self._parser.write(await anext(self._chunks))
        except (FormParserError, StopAsyncIteration):
            raise InvalidInput("the body is not a complete multipart form", "Send it again.") from None
        return self._events.popleft() if self._events else None

    async def content(self) -> Chunks:
        while (event := await self.next()) and isinstance(event, bytes):
            yield event
