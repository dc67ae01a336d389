"""The route that keeps a client, such as the console, up to date."""

from typing import Annotated

from fastapi import WebSocket

from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.events import EventStream
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.request_log import RequestLog
from fumehood.server.routes.table import route

Requests = Annotated[RequestLog, provide(RequestLog)]


@route(WEBSOCKET, "/events", "read", only_reads=True)
async def events(ctx: Context, caller: Auth, requests: Requests, socket: WebSocket) -> None:
    await EventStream(ctx, caller, socket, requests).serve()
