"""Route tables. A route cannot be added to one without naming the scope that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from starlette.requests import HTTPConnection

from fumehood.server.http import queries
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Scope

F = TypeVar("F", bound=Callable[..., Any])

API = "/api/v1"
WEBSOCKET = "WEBSOCKET"
BYTES = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


@dataclass(eq=False)
class Route:
    """One route. `returns`, the statuses and `takes_bytes` describe it in the OpenAPI document.

    A handler that returns None answers 204. A route that `only_reads` or `runs_code` gets no "request" entry in the
    audit log, even if it is a POST. One that `changes_files` gets an entry even if it fails.
    """

    method: str
    path: str
    scope: Scope
    handler: Callable[..., Any]
    returns: Any = None
    status: int = 200
    other_status: int | None = None
    takes_bytes: bool = False
    only_reads: bool = False
    runs_code: bool = False
    changes_files: bool = False

    async def guard(self, connection: HTTPConnection) -> None:
        caller: Caller = connection.scope["context"].caller
        caller.changes_files = self.changes_files
        if "/files" in self.path and (file := queries.exact(connection).get("path")):
            caller.audit_files["file"] = file
        caller.require(self.scope)
        caller.only_reads, caller.runs_code = self.only_reads, self.runs_code


class RouteTable(list[Route]):
    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix

    def add(
        self, method: str, path: str, scope: Scope, returns: Any = None, *, prefix: str | None = None, **details: Any
    ) -> Callable[[F], F]:
        """Return a decorator that adds its function as a route. `details` are further fields of `Route`."""

        def decorate(handler: F) -> F:
            full_path = (self._prefix if prefix is None else prefix) + path
            self.append(Route(method, full_path, scope, handler, returns, **details))
            return handler

        return decorate
