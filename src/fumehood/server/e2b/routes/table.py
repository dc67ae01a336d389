"""The table of E2B's routes. As in the API's own, each names the scope that it needs."""

from collections.abc import Callable

from fumehood.server.routes.table import F, Route
from fumehood.server.tenancy.tenants import Scope

ROUTES: list[Route] = []


def route(method: str, path: str, scope: Scope, *, also_v2: bool = False) -> Callable[[F], F]:
    def add(handler: F) -> F:
        for prefix in ("", "/v2") if also_v2 else ("",):
            ROUTES.append(Route(method, prefix + path, scope, handler, None, 200, False))
        return handler

    return add
