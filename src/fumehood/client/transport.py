"""HTTP requests and WebSockets to one server. Its error responses are raised as the library's own errors."""

import json
import os
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from typing import Any
from urllib.parse import quote, urlsplit

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from fumehood.model import encoding, text
from fumehood.model.caching import cached_property
from fumehood.model.errors import FumehoodError, InvalidInput, ServerUnreachable
from fumehood.model.policy import addresses
from fumehood.model.version import __version__
from fumehood.network.trust import Trust

_API = "/api/v1"
_DIAL_TIMEOUT = 30


def segment(name: object) -> str:
    """Quote a name so that it is one segment of a URL's path."""
    if not isinstance(name, str) or name in ("", ".", ".."):
        raise InvalidInput(f"{name!r:.80} is not a name", "Give a name or an id, as text.")
    return quote(name, safe="", errors="replace")


class Transport:
    def __init__(self, url: object, key: object) -> None:
        self._socket: str | None = None
        with suppress(ValueError):
            parts = urlsplit(url.strip() if isinstance(url, str) else "")
            if parts.scheme == "unix" and parts.path:
                self._socket, self._base = parts.path, "http://localhost"
            elif parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and "@" not in parts.netloc:
                self._base = f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/').removesuffix(_API)}"
        if not hasattr(self, "_base"):  # The message leaves out the value, since it may be the key by mistake.
            hint = "Give one such as http://127.0.0.1:8470, or set FUMEHOOD_URL."
            raise InvalidInput("the server's URL is missing or invalid", hint)
        self.url = f"unix:{self._socket}" if self._socket else self._base
        self._headers = {"User-Agent": f"fumehood/{__version__}"}
        if key is not None:
            key = key.removeprefix("\ufeff").strip() if isinstance(key, str) else None
            if key is None or not key.isascii() or not key.isprintable():
                raise InvalidInput("the API key cannot go into a header", "Give it as the server showed it.")
            self._headers |= {"Authorization": f"Bearer {key}"} if key else {}
        self._is_local = addresses.is_loopback(urlsplit(self._base).netloc)  # A proxy cannot reach our loopback.
        self._process = os.getpid()

    @cached_property
    def _tls(self) -> ssl.SSLContext | None:
        if not self._base.startswith("https"):
            return None
        context = ssl.create_default_context()
        if pem := Trust().pem:
            context.load_verify_locations(cadata=pem)
        return context

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        """The HTTP client. It has no read timeout, since that would override a call's own."""
        options: dict[str, Any] = {"verify": self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}
        options["limits"] = httpx.Limits(max_connections=None, max_keepalive_connections=16)
        if self._is_local:
            options = {"transport": httpx.AsyncHTTPTransport(uds=self._socket, **options), "trust_env": False}
        return httpx.AsyncClient(headers=self._headers, timeout=httpx.Timeout(None, connect=_DIAL_TIMEOUT), **options)

    @contextmanager
    def _explaining_errors(self, *kinds: type[Exception]) -> Iterator[None]:
        try:
            yield
        except kinds or (httpx.HTTPError, httpx.InvalidURL, WebSocketException, OSError) as error:  # noqa: B030
            cause = f"the server at {self.url} does not answer: {str(error) or type(error).__name__}"
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            hint = "Name its authority in SSL_CERT_FILE." if is_untrusted else "Check the URL, and that it is running."
            raise ServerUnreachable(cause, hint) from None

    async def _wake(self) -> None:
        """Start the server first, if it is one that runs on demand."""

    @asynccontextmanager
    async def stream(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        content: AsyncIterator[bytes] | bytes | None = None,
        **query: Any,
    ) -> AsyncIterator[httpx.Response]:
        """Yield a successful response whose body has not been read, or raise the server's error."""
        if self._process != os.getpid():  # A fork must not share its parent's connections.
            self._process = os.getpid()
            vars(self).pop("_http", None)
        await self._wake()
        given = {name: value for name, value in query.items() if value is not None}
        data, url = content if body is None else encoding.dumps(body), f"{self._base}{_API}{path}"
        async with AsyncExitStack() as stack:
            with self._explaining_errors():
                reply = await stack.enter_async_context(self._http.stream(method, url, content=data, params=given))
                if not reply.is_success:
                    raise self._error_in(reply.status_code, await reply.aread())
            with self._explaining_errors(httpx.HTTPError):  # Any other error is the caller's own.
                yield reply

    async def call(self, method: str, path: str, body: object = None, **more: Any) -> Any:
        async with self.stream(method, path, body, **more) as reply:
            await reply.aread()
        try:
            return None if reply.status_code == 204 else reply.json()
        except ValueError:
            raise self._error_in(reply.status_code, reply.content) from None

    async def websocket(self, path: str) -> ClientConnection:
        options: dict[str, Any] = {"compression": None, "max_size": 32 << 20, "ping_timeout": 60, "close_timeout": 2}
        options |= {"unix": True, "path": self._socket} if self._socket else {}
        options |= {"proxy": None} if self._is_local else {}
        await self._wake()
        url = f"ws{self._base.removeprefix('http')}{_API}{path}"
        with self._explaining_errors():
            try:
                return await connect(
                    url,
                    additional_headers=self._headers,
                    user_agent_header=None,
                    ssl=self._tls,
                    open_timeout=_DIAL_TIMEOUT,
                    **options,
                )
            except InvalidStatus as error:
                raise self._error_in(error.response.status_code, bytes(error.response.body or b"")) from None

    def _error_in(self, status: int, body: bytes) -> FumehoodError:
        with suppress(ValueError, LookupError, TypeError):
            return encoding.error_from(json.loads(body))
        start = text.printable(body[:200].decode(errors="replace")).strip()
        cause = f"{self.url} answered {status}, which is not a response from fumehood: {start}"
        return ServerUnreachable(cause, "Check the URL, and any proxy.")

    async def close(self) -> None:
        if http := vars(self).pop("_http", None):
            await http.aclose()
