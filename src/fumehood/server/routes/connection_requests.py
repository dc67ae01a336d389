"""Routes for the connections that wait for an answer, in networks that have `ask`."""

from typing import Annotated

from fastapi import Depends, Query
from starlette.responses import Response

from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, Sandboxes, provide
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.sandboxes.pending_connections import PendingConnection
from fumehood.server.services.connection_requests import ConnectionRequestService

Requests = Annotated[ConnectionRequestService, provide(ConnectionRequestService)]


async def _own_request(caller: Auth, requests: Requests, id: str) -> PendingConnection:
    return requests.find(caller, id)[0]


OwnRequest = Annotated[PendingConnection, Depends(_own_request)]


@route("GET", "/connection-requests", "read", list[schemas.ConnectionRequestOut])
async def list_connection_requests(
    caller: Auth,
    requests: Requests,
    sandboxes: Sandboxes,
    sandbox: Annotated[str | None, Query(description="Only those of the sandbox with this id or name.")] = None,
) -> Response:
    """List the tenant's connections that wait for an answer, oldest first."""
    return json_response(requests.all(caller, sandboxes.find(caller, sandbox) if sandbox else None))


@route("POST", "/connection-requests/{id}", "run")
async def answer_connection_request(
    caller: Auth, requests: Requests, pending: OwnRequest, body: schemas.AnswerIn
) -> None:
    """Allow a connection once, allow its host and port until the network changes, or refuse it."""
    await requests.answer(caller, pending.id, body.answer)
