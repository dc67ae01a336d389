"""The ASGI application: the routes of every API but Docker's, the OpenAPI document and the console."""

import functools
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette import routing, types
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.staticfiles import StaticFiles

from fumehood.model import text, validation
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.model.version import __version__
from fumehood.server import schemas
from fumehood.server.composition import Services
from fumehood.server.e2b import routes as e2b
from fumehood.server.e2b.auth import Authenticator, PortRouter
from fumehood.server.e2b.bodies import SEE_THE_DOCS, unsupported
from fumehood.server.http import responses
from fumehood.server.http.context import receive_again
from fumehood.server.http.dependencies import Sandboxes
from fumehood.server.http.routing import BYTES, WEBSOCKET, Route
from fumehood.server.http.urls import UrlBuilder
from fumehood.server.middleware import MCP, OPENAPI, ApiMiddleware, HostRouter
from fumehood.server.routes.table import ROUTES
from fumehood.server.sandbox_fusion import auth as run_code_auth
from fumehood.server.sandbox_fusion import routes as sandbox_fusion
from fumehood.server.tenancy.callers import Caller

_CONSOLE = Path(__file__).with_name("console")
_ERRORS: dict[int | str, dict[str, Any]] = {
    each: {"model": schemas.ErrorOut, "description": "The cause of the error, and how to fix it."}
    for each in ("4XX", "5XX")
}
_SEE_THE_API = f"{OPENAPI} describes every route."

# Answers a request to /mcp. The command supplies it, since the MCP adapter is in a higher layer.
McpHandler = Callable[[Services, Caller, str | None, types.Scope, types.Receive, types.Send], Awaitable[None]]


def create_api() -> FastAPI:
    """Create the application with its routes. It can describe itself, but needs `build` to answer requests."""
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
    for route in (*e2b.ROUTES, *sandbox_fusion.ROUTES):
        _add(app, route, include_in_schema=False)
    app.routes.append(routing.Route(MCP, _Mcp()))
    app.add_api_route(
        "/health", _health, summary="Check that the server is up. No key is needed.", operation_id="health"
    )
    app.add_api_route("/", lambda: FileResponse(_CONSOLE / "index.html"), include_in_schema=False)
    app.mount("/console", StaticFiles(directory=_CONSOLE))
    for kind in (RequestValidationError, WebSocketRequestValidationError):
        app.add_exception_handler(kind, _on_invalid_request)
    app.add_exception_handler(HTTPException, _on_http_error)
    describe = app.openapi

    def with_security() -> dict[str, Any]:
        document = describe()
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        return document

    app.openapi = with_security  # type: ignore[method-assign]
    return app


def build(services: Services, urls: UrlBuilder, mcp: McpHandler) -> FastAPI:
    """Create the application, and give its routes and its middleware the services that they depend on."""
    app, config, redact = create_api(), services.config.server, services.redact
    app.state.dependencies = {type(each): each for each in (*vars(services).values(), urls)}
    app.state.mcp = functools.partial(mcp, services)
    e2b_auth = Authenticator(services.callers, services.e2b_tokens)
    e2b_ports = PortRouter(config.port_domain, services.sandboxes, services.e2b_tokens, services.e2b_networks, redact)
    auths = e2b_auth, run_code_auth.Authenticator(services.callers, config)
    app.add_middleware(ApiMiddleware, config.max_request_bytes, services.callers, *auths, services.requests, redact)
    app.add_middleware(HostRouter, config.port_domain, services.ports, services.labs, e2b_ports, redact)
    return app


def build_for_links(services: Services) -> types.ASGIApp:
    """Create the application of a private server's only TCP port, which serves lab links and nothing else."""
    return HostRouter(None, "localhost", None, services.labs, None, services.redact)


def _add(app: FastAPI, route: Route, *, include_in_schema: bool = True) -> None:
    guard, has_content = [Depends(route.guard)], route.handler.__annotations__["return"] is not None
    if route.method == WEBSOCKET:
        return app.add_api_websocket_route(route.path, route.handler, dependencies=guard)
    responses = (_ERRORS if include_in_schema else {}) | ({200: BYTES} if route.returns is bytes else {})
    if route.other_status:
        responses[route.other_status] = {"model": route.returns}
    return app.add_api_route(
        route.path,
        route.handler,
        methods=[route.method],
        dependencies=guard,
        operation_id=route.handler.__name__,
        tags=[route.handler.__module__.rpartition(".")[2]],
        include_in_schema=include_in_schema,
        status_code=route.status if has_content else 204,
        response_class=JSONResponse if has_content else Response,
        response_model=None if route.returns in (bytes, str) else route.returns,
        responses=responses,
        openapi_extra={"security": [{"key": [route.scope]}]} | ({"requestBody": BYTES} if route.takes_bytes else {}),
    )


class _Mcp:
    async def __call__(self, scope: types.Scope, receive: types.Receive, send: types.Send) -> None:
        caller, request = scope["context"].caller, Request(scope, receive)
        caller.require("run")
        caller.runs_code = True
        # The body is read here, so that the middleware and not the MCP SDK answers if it is too large.
        receive = receive_again(await request.body(), receive)
        await request.app.state.mcp(caller, request.query_params.get("sandbox"), scope, receive, send)


async def _health(request: Request, sandboxes: Sandboxes) -> dict[str, bool]:
    if request.scope["e2b"]:
        e2b.check_running(request, sandboxes)
    return {"ok": True}


async def _on_invalid_request(connection: HTTPConnection, error: Any) -> Response:
    """Turn a validation error into `InvalidInput`. The message leaves out the value, which may be a secret."""
    problem = validation.first_problem(error.errors(), skip=1)
    first = problem.error
    if first["type"] == "json_invalid":
        hint = 'Send an object, such as {"code": "print(1)"}.'
        raise InvalidInput(f"the body is not JSON: {first['ctx']['error']}", hint)
    if first["type"] == "extra_forbidden":
        known = {name for model in (schemas.RunIn, schemas.SandboxIn, schemas.NetworkIn) for name in model.model_fields}
        suggestion = text.suggest(str(first["loc"][-1])[:80], known - {first["loc"][-1]})
        hint = suggestion if suggestion.endswith("?") else _SEE_THE_API
        raise InvalidInput(f"there is no field named {problem.field!r}", hint)
    raise InvalidInput(
        problem.cause("the body"), problem.hint or (SEE_THE_DOCS if connection.scope["e2b"] else _SEE_THE_API)
    )


async def _on_http_error(request: Request, error: Any) -> Response:
    if isinstance(error.__cause__, FumehoodError):  # It was raised while the body was being read.
        raise error.__cause__
    if request.scope["e2b"]:
        raise unsupported(f"{request.method} {text.printable(request.url.path[:100])}")
    if error.status_code == 404:
        raise NotFound("there is no such route", _SEE_THE_API)
    fields = responses.error_fields(request.scope["context"].redact, InvalidInput(str(error.detail), _SEE_THE_API))
    response = responses.json_response(fields, error.status_code)
    response.headers.update(error.headers or {})
    return response
