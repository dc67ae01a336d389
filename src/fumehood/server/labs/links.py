"""What answers at a link's host name. As with a sandbox's ports, that name is its only credential."""

import re
from contextlib import suppress
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket

from fumehood.model.errors import FumehoodError, NotFound
from fumehood.sandbox.exec import program
from fumehood.server.http import port_proxy
from fumehood.server.labs import inside
from fumehood.server.labs.manager import Link
from fumehood.storage import audit

_CONSOLE = Path(__file__).parent.with_name("console")
_ASSETS = StaticFiles(directory=_CONSOLE)
# A course's own page may frame it. noVNC draws from data: URLs, and the terminal sets its own styles.
_HEADERS = {
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


async def serve(link: Link, scope: Scope, receive: Receive, send: Send) -> None:
    lab = link.lab
    audit.actor.set(lab.actor | {"key": link.key and link.key.id, "link": link.kind})

    async def answer(send: Send) -> None:
        if not link.is_valid:
            raise NotFound("this link has expired")
        if link.kind == "http":
            await lab.receive(
                link.key, port_proxy.pass_on(inside.connected(lab, link.service, link.port), scope, receive, send)
            )
        elif scope["type"] == "http":
            await (await _page(link, scope))(scope, receive, send)
        else:
            await lab.receive(link.key, _socket(link, WebSocket(scope, receive, send)))

    await port_proxy.telling_failures(lab.service, answer, scope, receive, send)


async def _page(link: Link, scope: Scope) -> Response:
    response: Response = PlainTextResponse("fumehood: there is no such page\n", 404)
    if scope["path"] == "/":
        response = FileResponse(_CONSOLE / f"{link.kind}-link.html")
    elif found := re.fullmatch(r"/console/([\w./-]+)", scope["path"], re.ASCII):
        with suppress(HTTPException):
            response = await _ASSETS.get_response(found[1], scope)
    response.headers.update(_HEADERS)
    return response


async def _socket(link: Link, socket: WebSocket) -> None:
    if link.kind == "desktop":
        link.lab.record("lab.desktop", {"service": link.service})
        return await inside.carry_bytes(link.lab, socket, link.service, link.port, can_finish=False)
    size = [socket.query_params.get(name, usual) for name, usual in (("rows", "24"), ("columns", "80"))]
    if not all(re.fullmatch("[1-9][0-9]{0,3}", each) for each in size):
        raise FumehoodError("that is no terminal's size")
    return await inside.terminal(link.lab, socket, link.service, [*map(int, size)], program.SHELL, None)
