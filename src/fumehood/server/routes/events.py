"""The route that keeps a client, such as the console, up to date."""

from fastapi import WebSocket

from fumehood.server.http.dependencies import Auth, Context
from fumehood.server.http.events import EventStream
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.routes.table import route


@route(WEBSOCKET, "/events", "read", only_reads=True)
async def events(ctx: Context, caller: Auth, socket: WebSocket) -> None:
    await EventStream(ctx, caller, socket).serve()
