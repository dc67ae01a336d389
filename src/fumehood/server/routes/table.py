"""The table of routes. None gets into it without naming the scope that it needs."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

from fastapi import Depends, Path
from starlette.requests import HTTPConnection

from fumehood.server.http.context import RequestContext
from fumehood.server.http.middleware import API
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import Scope

F = TypeVar("F", bound=Callable[..., Any])

WEBSOCKET = "WEBSOCKET"
BYTES = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


class Route(NamedTuple):
    method: str
    path: str
    scope: Scope
    handler: Callable[..., Any]
    returns: Any
    status: int
    takes_bytes: bool


ROUTES: list[Route] = []


def route(
    method: str,
    path: str,
    scope: Scope,
    returns: Any = None,
    *,
    status: int = 200,
    takes_bytes: bool = False,
    prefix: str = API,
) -> Callable[[F], F]:
    def add(handler: F) -> F:
        ROUTES.append(
            Route(method, prefix + path, scope, handler, returns, 204 if returns is None else status, takes_bytes)
        )
        return handler

    return add


async def _visit(connection: HTTPConnection) -> RequestContext:
    visit: RequestContext = connection.scope["visit"]
    return visit


Visiting = Annotated[RequestContext, Depends(_visit)]


async def _owned(visit: Visiting, sandbox: Annotated[str, Path(description="Its id or its name.")]) -> SandboxRecord:
    hosted = visit.service.fleet.find(visit.caller.tenant, sandbox)
    visit.about["sandbox"] = hosted.id
    return hosted


# The one way to a sandbox, by which another tenant's is as one that does not exist.
Owned = Annotated[SandboxRecord, Depends(_owned)]
