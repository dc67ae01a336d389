"""A reverse proxy for HTTP and WebSockets to a sandbox's ports.

Each published port gets a random host name, which is its only credential. The name also gives it an origin of its own,
where neither the console nor the API answers.
"""

import re
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress

import h11
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from websockets.client import ClientProtocol
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode
from websockets.http11 import Response
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from fumehood._util import tasks
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.network.channels import Channel
from fumehood.server.tenancy.tenants import Redact

MAX_MESSAGE_BYTES = 2 << 20

Headers = list[tuple[bytes, bytes]]

_HOP_BY_HOP = (b"connection", b"keep-alive", b"te", b"trailer", b"upgrade", b"expect", b"proxy-authorization")


def token_in(host: bytes, domain: str) -> str | None:
    found = re.fullmatch(rf"([0-9a-f]{{32}})\.{re.escape(domain)}\.?(:\d*)?", host.decode("latin-1").lower())
    return found[1] if found else None


async def forward(connecting: AbstractAsyncContextManager[Channel], scope: Scope, receive: Receive, send: Send) -> None:
    async with connecting as channel:
        await (_forward_http if scope["type"] == "http" else _forward_websocket)(channel, scope, receive, send)


async def with_error_page(
    redact: Redact,
    answer: Callable[[Send], Awaitable[None]],
    scope: Scope,
    receive: Receive,
    send: Send,
    page: Callable[[Exception], ASGIApp | None] = lambda error: None,
) -> None:
    """Run `answer`. Unless `page` has a response for its failure, report that as a line of text, for a browser."""
    has_started = False

    async def tracked_send(message: Message) -> None:
        nonlocal has_started
        has_started = True
        await send(message)

    try:
        await answer(tracked_send)
        if not has_started:
            raise ConnectionResetError
    except (FumehoodError, OSError, ValueError, h11.ProtocolError, WebSocketException) as error:
        if not has_started:
            cause = error.cause if isinstance(error, FumehoodError) else "nothing answers at that port"
            message = cause.partition("\n")[0]
            status = 404 if isinstance(error, NotFound) else 502
            response = page(error) or PlainTextResponse(f"fumehood: {redact(message)}\n", status)
            with suppress(OSError):
                await response(scope, receive, send)


def _target(scope: Scope) -> bytes:
    return bytes(scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b""))


def _end_to_end(headers: Headers) -> Headers:
    return [(name, value) for name, value in headers if name not in _HOP_BY_HOP]


def _response_headers(headers: Headers) -> Headers:
    """Filter a response's headers. Cookies lose their domain, or they would reach other tenants' pages."""
    return [
        (name, re.sub(rb"(?i);\s*domain\s*=[^;]*", b"", value) if name == b"set-cookie" else value)
        for name, value in _end_to_end(headers)
        if name != b"transfer-encoding"
    ]


async def _forward_http(channel: Channel, scope: Scope, receive: Receive, send: Send) -> None:
    http = h11.Connection(h11.CLIENT)

    async def upload() -> None:
        """Forward the request's body, then wait for the client to disconnect."""
        while (message := await receive())["type"] == "http.request":
            with suppress(ConnectionError):  # The server may have answered without reading it all.
                await channel.write(http.send(h11.Data(message["body"])) or b"" if message.get("body") else b"")
                if not message.get("more_body"):
                    await channel.write(http.send(h11.EndOfMessage()) or b"")

    async def download() -> None:
        while not isinstance(event := http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                http.receive_data(await channel.read())
            elif isinstance(event, h11.Response):
                if event.status_code > 599:
                    raise ValueError("the status is invalid")
                headers = _response_headers(list(event.headers))
                await send({"type": "http.response.start", "status": event.status_code, "headers": headers})
            elif isinstance(event, h11.Data):
                await send({"type": "http.response.body", "body": bytes(event.data), "more_body": True})
            elif not isinstance(event, h11.InformationalResponse):
                raise ConnectionResetError
        await send({"type": "http.response.body"})

    # ASGI has put the names in lower case, and a small server may know only their usual form.
    headers = [(name.title(), value) for name, value in [*_end_to_end(scope["headers"]), (b"connection", b"close")]]
    await channel.write(http.send(h11.Request(method=scope["method"], target=_target(scope), headers=headers)) or b"")
    await tasks.until_one_ends(download(), upload())


async def _forward_websocket(channel: Channel, scope: Scope, receive: Receive, send: Send) -> None:
    path, _, query = _target(scope).decode("latin-1").partition("?")
    offered = [Subprotocol(each) for each in scope["subprotocols"]] or None
    client = ClientProtocol(
        WebSocketURI(False, "localhost", 80, path, query), subprotocols=offered, max_size=MAX_MESSAGE_BYTES
    )
    request = client.connect()
    del request.headers["Host"]
    for name, value in _end_to_end(scope["headers"]):
        if not name.startswith(b"sec-websocket-"):
            request.headers[name.title().decode("latin-1")] = value.decode("latin-1")
    client.send_request(request)

    async def flush() -> None:
        await channel.write(b"".join(client.data_to_send()))

    async def to_sandbox() -> None:
        while (message := await receive())["type"] != "websocket.disconnect":
            if message.get("text") is not None:
                client.send_text(message["text"].encode())
            elif message.get("bytes") is not None:
                client.send_binary(message["bytes"])
            await flush()

    async def to_client() -> None:
        fragments: list[bytes] = []
        is_text = False
        while not client.parser_exc and (data := await channel.read()):
            client.receive_data(data)
            for event in client.events_received():
                if isinstance(event, Response):
                    if client.handshake_exc:
                        raise client.handshake_exc
                    await send({"type": "websocket.accept", "subprotocol": client.subprotocol})
                elif isinstance(event, Frame) and event.opcode is Opcode.CLOSE:
                    code = client.close_rcvd.code if client.close_rcvd and client.close_rcvd.code != 1005 else 1000
                    return await send({"type": "websocket.close", "code": code})
                elif isinstance(event, Frame) and event.opcode in (Opcode.TEXT, Opcode.BINARY, Opcode.CONT):
                    is_text = is_text if event.opcode is Opcode.CONT else event.opcode is Opcode.TEXT
                    fragments += [bytes(event.data)] if event.data else []
                    if event.fin:
                        whole, fragments = b"".join(fragments), []
                        content = {"text": whole.decode()} if is_text else {"bytes": whole}
                        await send({"type": "websocket.send", **content})
            await flush()
        raise ConnectionResetError

    await flush()
    await tasks.until_one_ends(to_client(), to_sandbox())
