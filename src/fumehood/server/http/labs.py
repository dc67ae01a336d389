"""Serves a lab's links, and tunnels to its ports over WebSockets."""

import re
from contextlib import suppress
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood.model.errors import FumehoodError, NotFound
from fumehood.network import channels
from fumehood.network.channels import Channel
from fumehood.sandbox.exec import program
from fumehood.server.http import port_proxy, terminals
from fumehood.server.labs.lab import Lab
from fumehood.server.labs.manager import Link
from fumehood.server.services.labs import LabService
from fumehood.server.tenancy.tenants import Redact
from fumehood.storage import audit

_CONSOLE = Path(__file__).parent.with_name("console")
_ASSETS = StaticFiles(directory=_CONSOLE)
# A course's own page may frame it. noVNC draws from data: URLs, and the terminal sets its own styles.
_HEADERS = {
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


class _WebSocketChannel(Channel):
    """A byte stream over a WebSocket's messages. An empty message ends that direction."""

    def __init__(self, socket: WebSocket, *, can_finish: bool) -> None:
        self._socket, self._can_finish = socket, can_finish

    async def _read(self) -> bytes:
        if (message := await self._socket.receive())["type"] != "websocket.receive":
            raise ConnectionResetError
        return message.get("bytes") or b""

    async def write(self, data: bytes) -> None:
        await self._socket.send_bytes(data)

    async def finish(self) -> None:
        if not self._can_finish:
            raise ConnectionResetError
        await self._socket.send_bytes(b"")


async def serve_tunnel(lab: Lab, socket: WebSocket, service: str, port: int, *, can_finish: bool) -> None:
    try:
        async with lab.connect(service, port) as channel:
            with suppress(OSError, WebSocketDisconnect):
                await socket.accept(terminals.subprotocol(socket))
                await channels.splice(_WebSocketChannel(socket, can_finish=can_finish), channel)
            with suppress(OSError, WebSocketDisconnect, RuntimeError):
                await socket.close()
    except ConnectionRefusedError:
        raise NotFound(f"nothing answers at port {port} of {service}", "See its logs, or reset the lab.") from None


async def serve_link(labs: LabService, link: Link, redact: Redact, scope: Scope, receive: Receive, send: Send) -> None:
    """Answer a request to a link's host name, which is the link's only credential."""
    lab = link.lab
    audit.actor.set(lab.tenant.actor | {"key": link.key and link.key.id, "link": link.kind})
    if not link.is_valid:
        raise NotFound("this link has expired")
    if link.kind == "http":
        await lab.serve(link.key, port_proxy.forward(lab.connect(link.service, link.port), scope, receive, send))
    elif scope["type"] == "http":
        await (await _page(link, scope))(scope, receive, send)
    else:
        await lab.serve(link.key, _socket(labs, link, redact, WebSocket(scope, receive, send)))


async def _page(link: Link, scope: Scope) -> Response:
    response: Response = PlainTextResponse("fumehood: there is no such page\n", 404)
    if scope["path"] == "/":
        response = FileResponse(_CONSOLE / f"{link.kind}-link.html")
    elif found := re.fullmatch(r"/console/([\w./-]+)", scope["path"], re.ASCII):
        with suppress(HTTPException):
            response = await _ASSETS.get_response(found[1], scope)
    response.headers.update(_HEADERS)
    return response


async def _socket(labs: LabService, link: Link, redact: Redact, socket: WebSocket) -> None:
    if link.kind == "desktop":
        link.lab.record("lab.desktop", {"service": link.service})
        return await serve_tunnel(link.lab, socket, link.service, link.port, can_finish=False)
    size = [socket.query_params.get(name, default) for name, default in (("rows", "24"), ("columns", "80"))]
    if not all(re.fullmatch("[1-9][0-9]{0,3}", each) for each in size):
        raise FumehoodError("the terminal's size is invalid")
    async with labs.terminal(link.lab, link.service, [*map(int, size)], program.SHELL, None) as (shell, cast):
        return await terminals.serve_terminal(redact, socket, link.lab.ready_sandbox(), shell, cast)
