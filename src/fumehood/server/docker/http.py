"""HTTP/1.1 on a Unix socket. ASGI cannot hand over a connection, as `attach` and `exec` need, so this uses h11."""

import asyncio
import fcntl
import http
import select
import socket
import struct
import termios
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from urllib.parse import parse_qs, unquote

import h11

from fumehood._util import tasks
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.server.http.context import ClientDisconnected

# Seconds for which a client may send nothing of a request's body, or read nothing of a response.
TIMEOUT = 60.0

_READ_SIZE = 256 << 10
_MAX_HEADERS = 256 << 10  # A build's arguments are in its URL.
_LINGER = 1.0


class Connection:
    """Nothing is buffered on the way out, so a client that does not read holds up only its own request."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket = connection
        self._http = h11.Connection(h11.SERVER, _MAX_HEADERS)

    async def next_request(self) -> "Request | None":
        """Return the next request, or None if the connection cannot carry another."""
        if self._http.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            self._http.start_next_cycle()
        if self._http.our_state is not h11.IDLE:
            return None
        event = await self.next_event(None)
        return Request(self, event) if isinstance(event, h11.Request) else None

    async def next_event(self, timeout: float | None) -> object:
        try:
            if self._http.they_are_waiting_for_100_continue:
                await self.send(h11.InformationalResponse(status_code=100, headers=[]))
            while (event := self._http.next_event()) is h11.NEED_DATA:
                async with asyncio.timeout(timeout):
                    self._http.receive_data(await self.read())
        except h11.RemoteProtocolError as error:
            raise InvalidInput(f"the request is not valid HTTP: {text.printable(str(error)[:200])}") from None
        except TimeoutError:
            raise InvalidInput(f"no more of the request arrived within {timeout:g} s", "Send it again.") from None
        return event

    def skip_empty_body(self) -> None:
        with suppress(h11.RemoteProtocolError):
            while self._http.their_state is h11.SEND_BODY and self._http.next_event() is not h11.NEED_DATA:
                pass

    def take_unparsed(self) -> bytes:
        return self._http.trailing_data[0]

    async def read(self) -> bytes:
        await asyncio.sleep(0)  # A fast client would otherwise starve the event loop.
        while True:
            try:
                return self._socket.recv(_READ_SIZE)
            except BlockingIOError:
                await tasks.readable(self._socket.fileno())
            except OSError:
                return b""

    async def send(self, *events: h11.Event, timeout: float | None = TIMEOUT) -> None:
        await self.write(b"".join(self._http.send(each) or b"" for each in events), timeout)

    async def write(self, data: bytes, timeout: float | None = None) -> None:
        unsent = memoryview(data)
        try:
            while unsent:
                try:
                    unsent = unsent[self._socket.send(unsent) :]
                except BlockingIOError:
                    async with asyncio.timeout(timeout):
                        await tasks.writable(self._socket.fileno())
        except OSError:
            raise ClientDisconnected("the client disconnected, or stopped reading") from None

    async def until_read(self) -> None:
        """Wait for the client to read all that was sent, or to go, for up to `TIMEOUT`."""
        deadline, delay = time.monotonic() + TIMEOUT, 0.0
        while struct.unpack("i", fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))[0]:
            if time.monotonic() > deadline:
                return
            await asyncio.sleep(delay)
            delay = min(delay + 0.0002, 0.02)

    async def until_closed(self) -> None:
        """Wait until the client has gone. One that has only finished writing has not."""
        with select.epoll() as hang_up:
            hang_up.register(self._socket, 0)
            await tasks.readable(hang_up.fileno())

    def finish_writing(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    async def linger(self) -> None:
        """Closing a socket with unread input would give the client an error in place of the end of the response."""
        self.finish_writing()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER):
                while await self.read():
                    pass


class Request:
    """One request and its response."""

    def __init__(self, connection: Connection, event: h11.Request) -> None:
        path, _, query = event.target.decode("latin-1").partition("?")
        self.connection, self.method, self.path = connection, event.method.decode(), unquote(path)
        self.query = parse_qs(query)
        self.headers = {name.decode(): value.decode("latin-1") for name, value in event.headers}
        self.response_headers: dict[str, str] = {}
        self.status: int | None = None
        self.is_hijacked = self.is_streaming = self.is_read = False

    def body(self, max_bytes: int) -> AsyncIterator[bytes]:
        too_large = LimitExceeded(f"the request is over the limit of {text.format_size(max_bytes)}", "Send less.")
        if int(self.headers.get("content-length", 0)) > max_bytes:
            raise too_large

        async def chunks() -> AsyncIterator[bytes]:
            size = 0
            while isinstance(event := await self.connection.next_event(TIMEOUT), h11.Data):
                if (size := size + len(event.data)) > max_bytes:
                    raise too_large
                yield bytes(event.data)
            self.is_read = True

        return chunks()

    def _head(self, status: int, headers: Mapping[str, str]) -> h11.Response:
        self.status, fields = status, list({**self.response_headers, **headers}.items())
        return h11.Response(status_code=status, headers=fields, reason=http.HTTPStatus(status).phrase)

    async def respond(self, status: int, body: bytes = b"", media_type: str = "application/json") -> None:
        headers = {} if status in (204, 304) else {"Content-Type": media_type, "Content-Length": str(len(body))}
        data = [h11.Data(body)] if body and self.method != "HEAD" else []
        await self.connection.send(self._head(status, headers), *data, h11.EndOfMessage())

    async def start(self, media_type: str = "application/json") -> None:
        """Start a chunked response, unless that has been done."""
        if self.status is None:
            self.is_streaming = True
            await self.connection.send(self._head(200, {"Content-Type": media_type}))

    async def write(self, data: bytes, timeout: float | None = TIMEOUT) -> None:
        await self.connection.send(h11.Data(data), timeout=timeout)

    async def end(self) -> None:
        await self.connection.send(h11.EndOfMessage())

    async def hijack(self, media_type: str) -> None:
        """Turn the connection into a plain stream of bytes in each direction."""
        headers = {**self.response_headers, "Content-Type": media_type}
        self.is_hijacked, self.status, reason = True, 200, "OK"
        if "upgrade" in self.headers:
            self.status, reason, headers = 101, "UPGRADED", headers | {"Connection": "Upgrade", "Upgrade": "tcp"}
        self.connection.skip_empty_body()
        lines = [f"HTTP/1.1 {self.status} {reason}", *map(": ".join, headers.items()), "", ""]
        await self.connection.write("\r\n".join(lines).encode(), TIMEOUT)
