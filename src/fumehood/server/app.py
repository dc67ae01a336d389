"""The ASGI application: the routes, their OpenAPI document and the console, behind the gate."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette import routing, types
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import FileResponse, Response
from starlette.staticfiles import StaticFiles

from fumehood import __version__
from fumehood.model import text
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.server import schemas
from fumehood.server.e2b import routes as e2b
from fumehood.server.http import responses
from fumehood.server.http.middleware import MCP, OPENAPI, Middleware
from fumehood.server.routes.table import BYTES, ROUTES, WEBSOCKET, Route
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import Scope

_CONSOLE = Path(__file__).with_name("console")
_ERRORS: dict[int | str, dict[str, Any]] = {
    each: {"model": schemas.ErrorOut, "description": "Its cause, and what to do."} for each in ("4XX", "5XX")
}
_SEE_THE_API = f"{OPENAPI} describes every route."


def build(service: Service) -> FastAPI:
    app = FastAPI(
        title="fumehood",
        summary="Untrusted code in disposable microVMs",
        version=__version__,
        openapi_url=OPENAPI,
        docs_url=None,  # Those pages load their scripts from a CDN.
        redoc_url=None,
        redirect_slashes=False,
    )
    for route in ROUTES:
        _add(app, route)
    for route in e2b.ROUTES:
        guard = [Depends(_requiring(route.scope))]
        app.add_api_route(
            route.path, route.handler, methods=[route.method], dependencies=guard, include_in_schema=False
        )
    app.routes.append(routing.Route(MCP, _Mcp()))
    app.add_api_route("/health", _health, summary="Whether the server is up. It needs no key.", operation_id="health")
    app.add_api_route("/", lambda: FileResponse(_CONSOLE / "index.html"), include_in_schema=False)
    app.mount("/console", StaticFiles(directory=_CONSOLE))
    for kind in (RequestValidationError, WebSocketRequestValidationError):
        app.add_exception_handler(kind, _unsound)
    app.add_exception_handler(HTTPException, _unrouted)
    app.add_middleware(Middleware, service=service)
    describe = app.openapi

    def with_keys() -> dict[str, Any]:
        document = describe()
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        return document

    app.openapi = with_keys  # type: ignore[method-assign]
    return app


def _add(app: FastAPI, route: Route) -> None:
    guard = [Depends(_requiring(route.scope))]
    if route.method == WEBSOCKET:
        return app.add_api_websocket_route(route.path, route.handler, dependencies=guard)
    return app.add_api_route(
        route.path,
        route.handler,
        methods=[route.method],
        dependencies=guard,
        operation_id=route.handler.__name__,
        tags=[route.handler.__module__.rpartition(".")[2]],
        status_code=route.status,
        response_model=None if route.returns in (bytes, str) else route.returns,
        responses=_ERRORS | ({200: BYTES} if route.returns is bytes else {}),
        openapi_extra={"security": [{"key": [route.scope]}]} | ({"requestBody": BYTES} if route.takes_bytes else {}),
    )


def _requiring(scope: Scope) -> Callable[[HTTPConnection], Awaitable[None]]:
    async def require(connection: HTTPConnection) -> None:
        connection.scope["visit"].caller.require(scope)

    return require


class _Mcp:
    async def __call__(self, scope: types.Scope, receive: types.Receive, send: types.Send) -> None:
        visit, request = scope["visit"], Request(scope, receive)
        visit.caller.require("run")
        visit.is_running_code, chosen = True, request.query_params.get("sandbox")
        unread = [{"type": "http.request", "body": await request.body()}]  # A refusal of it is then the gate's.

        async def receive_again() -> types.Message:
            return unread.pop() if unread else await receive()

        await visit.service.answer_mcp(visit, chosen, scope, receive_again, send)


async def _health(request: Request) -> dict[str, bool]:
    if request.scope["e2b"]:
        e2b.check_running(request)
    return {"ok": True}


async def _unsound(connection: HTTPConnection, error: Any) -> Response:
    """No value is repeated, since it may be a secret."""
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        raise InvalidInput(
            f"the body is not JSON: {first['ctx']['error']}", 'Send an object, such as {"code": "print(1)"}.'
        )
    place = text.printable(".".join(str(part)[:80] for part in first["loc"][1:])) or "the body"
    if first["type"] == "extra_forbidden":
        known = {name for model in (schemas.RunIn, schemas.SandboxIn, schemas.NetworkIn) for name in model.model_fields}
        suggestion = text.suggest(str(first["loc"][-1])[:80], known - {first["loc"][-1]})
        raise InvalidInput(
            f"there is no field named {place!r}", suggestion if suggestion.endswith("?") else _SEE_THE_API
        )
    raise InvalidInput(
        f"{place} is unsound: {first['msg']}", e2b.SEE_THE_PAGE if connection.scope["e2b"] else _SEE_THE_API
    )


async def _unrouted(request: Request, error: Any) -> Response:
    if isinstance(error.__cause__, FumehoodError):  # It was raised as the body was read.
        raise error.__cause__
    if request.scope["e2b"]:
        raise e2b.unsupported(f"{request.method} {text.printable(request.url.path[:100])}")
    if error.status_code == 404:
        raise NotFound("there is no such route", _SEE_THE_API)
    fields = responses.error_fields(request.scope["visit"].service, InvalidInput(str(error.detail), _SEE_THE_API))
    response = responses.reply(fields, error.status_code)
    response.headers.update(error.headers or {})
    return response
