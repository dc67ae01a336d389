"""Middleware for every request: routing by host name, authentication, rate limits, errors, logs and metrics."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fumehood.model.errors import FumehoodError, NotFound
from fumehood.server.disconnects import DISCONNECTED
from fumehood.server.e2b import auth, errors
from fumehood.server.http import labs, port_proxy, responses, terminals
from fumehood.server.http.context import RequestContext
from fumehood.server.http.routing import API
from fumehood.server.request_log import RequestLine, RequestLog
from fumehood.server.sandbox_fusion import auth as sandbox_fusion
from fumehood.server.services.labs import LabService
from fumehood.server.services.ports import PortService
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.server.tenancy.tenants import Redact
from fumehood.storage import audit

MCP = "/mcp"
OPENAPI = f"{API}/openapi.json"
# This key is in the ASGI scope of a request that came through the Unix socket, which only the operator can reach.
OPERATOR = "fumehood.operator"

_CHUNK = 256 << 10
_ABORT_TIMEOUT = 2.0
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
    (b"referrer-policy", b"no-referrer"),
    # The terminal sets its own styles.
    (
        b"content-security-policy",
        b"default-src 'self'; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'",
    ),
]
_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")


@dataclass
class HostRouter:
    """Serves the host names of published ports and lab links, and passes all other requests to `app`."""

    app: ASGIApp | None
    domain: str
    ports: PortService | None
    labs: LabService
    e2b_ports: auth.PortRouter | None
    redact: Redact

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        token = port_proxy.token_in(headers.get(b"host", b""), self.domain)

        async def forward(send: Send) -> None:
            if token and (link := self.labs.find_link(token)):
                await labs.serve_link(self.labs, link, self.redact, scope, receive, send)
            elif token and self.ports:
                await port_proxy.forward(self.ports.connect(token), scope, receive, send)
            else:
                raise NotFound("no port is open at this address, or its link has expired")

        if token or not self.app:
            await port_proxy.with_error_page(self.redact, forward, scope, receive, send)
        elif self.e2b_ports and self.e2b_ports.matches(headers):
            await self.e2b_ports.forward(headers, scope, receive, send)
        else:
            await self.app(scope, receive, send)


@dataclass
class ApiMiddleware:
    """Authenticates and admits a request, turns its errors into responses, and logs and audits it."""

    app: ASGIApp
    max_request_bytes: int
    callers: Callers
    e2b_auth: auth.Authenticator
    run_code_auth: sandbox_fusion.Authenticator
    requests: RequestLog
    redact: Redact

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, started = dict(scope["headers"]), time.monotonic()
        ctx = scope["context"] = RequestContext(headers, receive, self.max_request_bytes, self.redact)
        scope["e2b"] = auth.api_of(scope["path"], headers)
        ctx.is_json = scope["path"] != MCP  # That reports a parse error in its own protocol.
        if not scope["e2b"]:  # Every body that is parsed is JSON, whatever content type `curl -d` sends.
            scope["headers"] = [each for each in scope["headers"] if each[0] != b"content-type"]
            scope["headers"].append((b"content-type", b"application/json"))
        responder = _Responder(ctx, scope, receive, send)
        audit.actor.set({"request": ctx.id})
        try:
            async with ctx.stack:
                try:
                    if caller := self._authenticate(scope, headers):
                        ctx.caller = caller
                        audit.actor.set(caller.tenant.actor | {"key": caller.key and caller.key.id, "request": ctx.id})
                        ctx.stack.enter_context(self.callers.admit(caller))
                    await self.app(scope, ctx.receive if scope["type"] == "http" else receive, responder.send)
                except FumehoodError as error:
                    await responder.fail(error)
        except asyncio.CancelledError:
            if not (ctx.caller and ctx.caller.failure) or not (task := asyncio.current_task()) or task.uncancel():
                raise
            await responder.fail(ctx.caller.failure)
        except DISCONNECTED:
            pass  # There is nobody to answer, and nothing has gone wrong.
        except Exception:
            await responder.fail(self.requests.crash(ctx.id), 500)
        finally:
            route, address = getattr(scope.get("route"), "path", None), (scope.get("client") or [None])[0]
            request = RequestLine(scope.get("method", "WEBSOCKET"), scope["path"], route, address, started)
            self.requests.finish(request, ctx.caller, responder.status, responder.error)

    def _authenticate(self, scope: Scope, headers: dict[bytes, bytes]) -> Caller | None:
        """Return the request's caller, or None for a path that needs no key."""
        if scope["e2b"]:
            return self.e2b_auth.authenticate(scope)
        if (path := scope["path"]) == sandbox_fusion.PATH:
            return self.run_code_auth.authenticate(headers)
        if path not in ("/metrics", MCP) and (not path.startswith("/api/") or path == OPENAPI):
            return None
        secret = _key_in(headers, scope.get("subprotocols", ()))
        return self.callers.operator() if scope.get(OPERATOR) and not secret else self.callers.with_secret(secret)


class _Responder:
    """Sends the response to one request, and remembers its status and its error."""

    def __init__(self, ctx: RequestContext, scope: Scope, receive: Receive, send: Send) -> None:
        self._ctx, self._scope, self._receive, self._send = ctx, scope, receive, send
        self.status: int | None = None
        self.error: FumehoodError | None = None

    async def send(self, message: Message) -> None:
        if message["type"] in _STARTS:
            self.status = message.get("status", 101)
            headers = [*(message.get("headers") or ()), (b"x-request-id", self._ctx.id.encode()), *_HEADERS]
            message = {**message, "headers": headers}
        elif message["type"] == "http.response.body":
            # Sending in chunks keeps the request open for a slow reader, and with it the charge for its memory.
            body = message.get("body", b"")
            last = max(0, len(body) - 1) // _CHUNK * _CHUNK
            for start in range(0, last, _CHUNK):
                await self._send({"type": message["type"], "body": body[start : start + _CHUNK], "more_body": True})
            message = {**message, "body": body[last:]}
            self._ctx.is_answered = not message.get("more_body")
        await self._send(message)

    async def fail(self, error: FumehoodError, status: int | None = None) -> None:
        """Answer with an error. If the response has already started, it can only be cut short."""
        self.error, ctx, scope = error, self._ctx, self._scope
        with suppress(OSError, RuntimeError):  # The client has disconnected, or is not reading.
            async with asyncio.timeout(_ABORT_TIMEOUT if ctx.caller and ctx.caller.failure else None):
                if ctx.caller and terminals.is_session(scope):
                    is_accepted, self.status = bool(self.status), self.status or status or responses.status_of(error)
                    await terminals.send_error(ctx.redact, scope, self._send, error, is_accepted=is_accepted)
                elif self.status is None:
                    if scope["e2b"]:
                        response = errors.error_response(ctx.redact, scope, error, status)
                    else:
                        response = responses.error_response(ctx.redact, error, status)
                    await response(scope, self._receive, self.send)
                elif self.status == 101:
                    reason = ctx.redact(error.cause)[:60]
                    await self._send({"type": "websocket.close", "code": 1008, "reason": reason})


def _key_in(headers: dict[bytes, bytes], subprotocols: list[str]) -> str | None:
    """Return the request's key. A browser's WebSocket has no headers, and sends the subprotocol `bearer.<hex key>`."""
    scheme, _, secret = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    if scheme.lower() == "bearer":
        return secret.strip()
    with suppress(ValueError, StopIteration):
        return bytes.fromhex(next(each for each in subprotocols if each.startswith("bearer."))[7:]).decode()
    return None
