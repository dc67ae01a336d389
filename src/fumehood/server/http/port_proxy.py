"""Pages and WebSockets from a sandbox's ports.

Each port that is opened gets a random host name, which is its only credential. That gives it an origin of its own too,
at which neither the console nor the API answers.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

import h11
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import Message, Receive, Scope, Send
from websockets.client import ClientProtocol
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode
from websockets.http11 import Response
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from fumehood._util import tasks
from fumehood.agent_client.tcp import TcpStream
from fumehood.model.errors import FumehoodError, NotFound, ServerBusy
from fumehood.network.channels import Channel
from fumehood.server.http.context import RequestContext
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.service import Service

MAX_PORTS, MAX_VISITORS, MAX_MESSAGE_BYTES = 32, 256, 2 << 20

Headers = list[tuple[bytes, bytes]]

_FOR_ONE_HOP = (b"connection", b"keep-alive", b"te", b"trailer", b"upgrade", b"expect", b"proxy-authorization")


def token_in(host: bytes, domain: str) -> str | None:
    found = re.fullmatch(rf"([0-9a-f]{{32}})\.{re.escape(domain)}\.?(:\d*)?", host.decode("latin-1").lower())
    return found[1] if found else None


def _connected_by(service: Service, token: str) -> AbstractAsyncContextManager[Channel]:
    if not (hosted := service.ports.get(token)):
        raise NotFound("no port is open at this address, or its link has expired")
    return connected(hosted, hosted.terms.ports[token])


@asynccontextmanager
async def connected(hosted: SandboxRecord, port: int) -> AsyncIterator[Channel]:
    if hosted.visitors >= MAX_VISITORS:
        raise ServerBusy("the sandbox has too many visitors")
    hosted.visitors += 1
    try:
        async with hosted.use() as guest:
            with guest.connection.open({"op": "connect", "port": port}) as stream:
                if await (channel := TcpStream(stream)).connected() is None:
                    raise ConnectionRefusedError
                yield channel
    finally:
        hosted.visitors -= 1


def url_of(visit: RequestContext, request: Request, token: str, own_port: int | None) -> str:
    scheme, place = origin_of(visit, request, own_port)
    return f"{scheme}://{token}.{place}"


def origin_of(visit: RequestContext, request: Request, own_port: int | None) -> tuple[str, str]:
    """The scheme, and the ports' domain with the port by which the client came, since a proxy may stand between."""
    settings, host = visit.service.settings, request.headers.get("host", "")
    is_public = visit.service.port is not None
    port = host.rpartition("]")[2].partition(":")[2] if visit.key and is_public else str(own_port)
    is_secure = is_public and (settings.tls_certificate or request.headers.get("x-forwarded-proto") == "https")
    place = (settings.port_domain if is_public else "localhost") + (f":{port}" if port.isdecimal() else "")
    return "https" if is_secure else "http", place


async def carry(service: Service, token: str, scope: Scope, receive: Receive, send: Send) -> None:
    await telling_failures(
        service, lambda send: pass_on(_connected_by(service, token), scope, receive, send), scope, receive, send
    )


async def pass_on(connecting: AbstractAsyncContextManager[Channel], scope: Scope, receive: Receive, send: Send) -> None:
    async with connecting as channel:
        await (_page if scope["type"] == "http" else _websocket)(channel, scope, receive, send)


async def telling_failures(
    service: Service, answer: Callable[[Send], Awaitable[None]], scope: Scope, receive: Receive, send: Send
) -> None:
    """In a line of text, since the visitor is a browser."""
    has_begun = False

    async def sending(message: Message) -> None:
        nonlocal has_begun
        has_begun = True
        await send(message)

    try:
        await answer(sending)
        if not has_begun:
            raise ConnectionResetError
    except (FumehoodError, OSError, ValueError, h11.ProtocolError, WebSocketException) as error:
        if not has_begun:
            said = (
                error.cause.partition("\n")[0] if isinstance(error, FumehoodError) else "nothing answers at that port"
            )
            status = 404 if isinstance(error, NotFound) else 502
            with suppress(OSError):
                await PlainTextResponse(f"fumehood: {service.scrubbed(said)}\n", status)(scope, receive, send)


def _target(scope: Scope) -> bytes:
    return bytes(scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b""))


def _passed_on(headers: Headers) -> Headers:
    return [(name, value) for name, value in headers if name not in _FOR_ONE_HOP]


def _for_the_visitor(headers: Headers) -> Headers:
    """A cookie for a whole domain would reach other tenants' pages."""
    kept = (each for each in _passed_on(headers) if each[0] != b"transfer-encoding")
    return [
        (name, re.sub(rb"(?i);\s*domain\s*=[^;]*", b"", value) if name == b"set-cookie" else value)
        for name, value in kept
    ]


async def _page(channel: Channel, scope: Scope, receive: Receive, send: Send) -> None:
    http = h11.Connection(h11.CLIENT)

    async def upload() -> None:
        """It ends when the visitor has gone."""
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
                    raise ValueError("it is no status")
                await send(
                    {
                        "type": "http.response.start",
                        "status": event.status_code,
                        "headers": _for_the_visitor(list(event.headers)),
                    }
                )
            elif isinstance(event, h11.Data):
                await send({"type": "http.response.body", "body": bytes(event.data), "more_body": True})
            elif not isinstance(event, h11.InformationalResponse):
                raise ConnectionResetError
        await send({"type": "http.response.body"})

    headers = [*_passed_on(scope["headers"]), (b"connection", b"close")]
    await channel.write(http.send(h11.Request(method=scope["method"], target=_target(scope), headers=headers)) or b"")
    await tasks.until_one_ends(download(), upload())


async def _websocket(channel: Channel, scope: Scope, receive: Receive, send: Send) -> None:
    path, _, query = _target(scope).decode("latin-1").partition("?")
    offered = [Subprotocol(each) for each in scope["subprotocols"]] or None
    client = ClientProtocol(
        WebSocketURI(False, "localhost", 80, path, query), subprotocols=offered, max_size=MAX_MESSAGE_BYTES
    )
    request = client.connect()
    del request.headers["Host"]
    for name, value in _passed_on(scope["headers"]):
        if not name.startswith(b"sec-websocket-"):
            request.headers[name.decode("latin-1")] = value.decode("latin-1")
    client.send_request(request)

    async def flush() -> None:
        await channel.write(b"".join(client.data_to_send()))

    async def inward() -> None:
        while (message := await receive())["type"] != "websocket.disconnect":
            if message.get("text") is not None:
                client.send_text(message["text"].encode())
            elif message.get("bytes") is not None:
                client.send_binary(message["bytes"])
            await flush()

    async def outward() -> None:
        pieces: list[bytes] = []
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
                    pieces += [bytes(event.data)] if event.data else []
                    if event.fin:
                        whole, pieces = b"".join(pieces), []
                        await send(
                            {"type": "websocket.send"} | ({"text": whole.decode()} if is_text else {"bytes": whole})
                        )
            await flush()
        raise ConnectionResetError

    await flush()
    await tasks.until_one_ends(outward(), inward())
