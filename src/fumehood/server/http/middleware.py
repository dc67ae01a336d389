"""What every request passes through: its key, its tenant's rate, its size, its errors, the logs and the metrics."""

import asyncio
import logging
import os
import re
import time
from contextlib import suppress

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fumehood.model.errors import FumehoodError
from fumehood.sandbox import audit_events
from fumehood.server.e2b import auth, errors
from fumehood.server.http import port_proxy, responses
from fumehood.server.http.context import RequestContext
from fumehood.server.labs import links
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import Caller
from fumehood.storage import audit

API = "/api/v1"
MCP = "/mcp"
OPENAPI = f"{API}/openapi.json"
# A scope has this if it came by the Unix socket, which only the server's own user can reach.
OWNERS = "fumehood.owners"

log = logging.getLogger("fumehood.server")

_REFUSALS = (401, 403, 413, 429, 503)
_PIECE = 256 << 10
_LAST_WORDS = 2.0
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


class Middleware:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        if token := port_proxy.token_in(headers.get(b"host", b""), self._service.settings.port_domain):
            return await _by_token(self._service, token, scope, receive, send)
        if auth.is_for_a_port(self._service, headers):
            return await auth.carry_to_a_port(self._service, headers, scope, receive, send)
        identity = headers.get(b"x-request-id", b"").decode("latin-1")
        identity = identity if re.fullmatch(r"[\w.-]{1,64}", identity, re.ASCII) else os.urandom(8).hex()
        length = headers.get(b"content-length", b"")
        visit = RequestContext(
            self._service, identity, receive, int(length) if length.isdigit() and len(length) < 20 else 0
        )
        scope["visit"] = visit
        scope["e2b"] = auth.side_of(scope["path"], headers)
        if not scope["e2b"]:  # Every body that is parsed is JSON, whatever `curl -d` calls it.
            scope["headers"] = [each for each in scope["headers"] if each[0] != b"content-type"]
            scope["headers"].append((b"content-type", b"application/json"))
        return await _Passage(visit, scope, send).through(self._app, headers, receive)


async def _by_token(service: Service, token: str, scope: Scope, receive: Receive, send: Send) -> None:
    if link := service.labs.links.get(token):
        return await links.serve(link, scope, receive, send)
    return await port_proxy.carry(service, token, scope, receive, send)


def for_links_alone(service: Service) -> ASGIApp:
    async def application(scope: Scope, receive: Receive, send: Send) -> None:
        token = port_proxy.token_in(dict(scope["headers"]).get(b"host", b""), "localhost")
        await _by_token(service, token if token and token in service.labs.links else "", scope, receive, send)

    return application


class _Passage:
    def __init__(self, visit: RequestContext, scope: Scope, send: Send) -> None:
        self._visit, self._service, self._scope, self._send = visit, visit.service, scope, send
        self._status: int | None = None
        self._error: FumehoodError | None = None

    async def through(self, app: ASGIApp, headers: dict[bytes, bytes], receive: Receive) -> None:
        visit, scope, started = self._visit, self._scope, time.monotonic()
        audit.actor.set({"request": visit.id})
        try:
            async with visit.stack:
                self._service.visits.add(visit)
                visit.stack.callback(self._service.visits.discard, visit)
                try:
                    if scope["e2b"]:
                        self._admit(auth.caller_of(self._service, scope))
                    elif scope["path"] in ("/metrics", MCP) or (
                        scope["path"].startswith("/api/") and scope["path"] != OPENAPI
                    ):
                        self._admit(self._caller(headers))
                    await app(scope, visit.receive if scope["type"] == "http" else receive, self.send)
                except FumehoodError as error:
                    await self._refuse(error, receive)
        except asyncio.CancelledError:
            if not visit.failure or not (task := asyncio.current_task()) or task.uncancel():
                raise
            await self._refuse(visit.failure, receive)
        except Exception:
            log.exception("a request failed", extra={"fields": {"request": visit.id}})
            failure = FumehoodError("the server failed", f"Its log has the cause, under the request {visit.id}.")
            await self._refuse(failure, receive, 500)
        finally:
            visit.ended.set()
            self._service.last_busy = time.monotonic()
            self._note(time.monotonic() - started)

    def _caller(self, headers: dict[bytes, bytes]) -> Caller:
        tenants, secret = self._service.tenants, _key_in(headers, self._scope.get("subprotocols", ()))
        return Caller(tenants.default, None) if self._scope.get(OWNERS) and not secret else tenants.caller_with(secret)

    def _admit(self, caller: Caller) -> None:
        who = {"tenant": caller.tenant.name, "tenant_id": caller.tenant.id, "key": caller.key and caller.key.id}
        audit.actor.set(who | {"request": self._visit.id})
        self._visit.admit(caller)

    async def send(self, message: Message) -> None:
        if message["type"] in _STARTS:
            self._status = message.get("status", 101)
            own = [(b"x-request-id", self._visit.id.encode()), *_HEADERS]
            message = {**message, "headers": [*(message.get("headers") or ()), *own]}
        elif message["type"] == "http.response.body":
            # A slow reader then holds the request open, and with it the charge for its memory.
            body = message.get("body", b"")
            last = max(0, len(body) - 1) // _PIECE * _PIECE
            for start in range(0, last, _PIECE):
                await self._send({"type": message["type"], "body": body[start : start + _PIECE], "more_body": True})
            message = {**message, "body": body[last:]}
            self._visit.is_answered = not message.get("more_body")
        await self._send(message)

    async def _refuse(self, error: FumehoodError, receive: Receive, status: int | None = None) -> None:
        """Once a reply has begun, cutting it short is all that can be done."""
        self._error = error
        with suppress(OSError, RuntimeError):  # The client has gone, or does not read.
            async with asyncio.timeout(_LAST_WORDS if self._visit.failure else None):
                if self._status is None:
                    await self._refusal(error, status)(self._scope, receive, self.send)
                elif self._status == 101:
                    await self._send({"type": "websocket.close", "code": 1008, "reason": error.cause[:60]})

    def _refusal(self, error: FumehoodError, status: int | None) -> Response:
        if self._scope["e2b"]:
            return errors.of(self._service, self._scope, error, status)
        if status:
            return responses.reply(responses.error_fields(self._service, error), status)
        return responses.refusal(self._service, error)

    def _note(self, seconds: float) -> None:
        service, visit, scope, error = self._service, self._visit, self._scope, self._error
        method, route = scope.get("method", "WEBSOCKET"), scope.get("route")
        fields = {"method": method, "path": scope["path"][:300], "status": self._status, **visit.about}
        if error:
            fields |= {"error": (kind := responses.kind_of(error)), "cause": error.cause.partition("\n")[0][:300]}
            service.metrics.failures.labels(kind).inc()
        is_known = route is not None and self._status != 405
        service.metrics.requests.labels(
            method if is_known else "", route.path if route and is_known else "", self._status
        ).inc()
        who, address = dict(audit.actor.get() or {}), (scope.get("client") or [None])[0]
        log.info("request", extra={"fields": who | fields | {"address": address, "seconds": round(seconds, 4)}})
        is_no_change = visit.is_running_code or visit.only_reads
        if self._status in _REFUSALS:
            if visit.tenant not in service.refusals:
                service.refusals[visit.tenant] = audit_events.Bounded(service.settings, "refused")
            service.refusals[visit.tenant].add(who | fields | {"address": address})
        elif visit.tenant and method != "GET" and not error and not is_no_change and self._status != 405:
            audit_events.add_if_possible(service.settings, "request", fields)


def _key_in(headers: dict[bytes, bytes], subprotocols: list[str]) -> str | None:
    """A browser cannot give a WebSocket a header, so it offers the subprotocol `bearer.` and the key in hexadecimal."""
    scheme, _, secret = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    if scheme.lower() == "bearer":
        return secret.strip()
    with suppress(ValueError, StopIteration):
        return bytes.fromhex(next(each for each in subprotocols if each.startswith("bearer."))[7:]).decode()
    return None
