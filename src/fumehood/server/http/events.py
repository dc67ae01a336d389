"""The stream of events: a client names GET routes, and is sent each one's response whenever that changes.

The server evaluates the routes themselves, so a watch shows exactly what a request with the same key would. That does
not count toward the tenant's request rate. Instead, all of a tenant's watches share a small part of the server's time.
"""

import asyncio
import copy
import hashlib
import time
from contextlib import suppress
from typing import Annotated
from urllib.parse import unquote

import msgspec
from starlette.routing import Match
from starlette.types import Message
from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import tasks
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, InvalidInput, ServerBusy
from fumehood.server.http import listing, responses
from fumehood.server.http.context import RequestContext
from fumehood.server.http.routing import API
from fumehood.server.http.terminals import subprotocol
from fumehood.server.request_log import RequestLog
from fumehood.server.tenancy.callers import Caller

_IN_MEMORY = (
    *("/me", "/keys", "/secrets", "/pools", "/networks", "/connection-requests", "/tenants/{tenant}/keys"),
    *("/sandboxes", *(f"/sandboxes/{{sandbox}}{each}" for each in ("", "/usage", "/ports", "/connections"))),
    *("/labs", "/labs/{lab}"),
)
_ON_DISK = (
    *("/usage", "/audit", "/images", "/snapshots", "/volumes", "/tenants", "/tenants/{tenant}", "/lab-recipes"),
    *("/labs/{lab}/evidence", "/capabilities", "/capabilities/{capability}", "/capability-usage"),
)
# Seconds between two looks at each route. None of these routes changes anything, or wakes a sandbox.
INTERVALS = {API + path: 1.0 for path in _IN_MEMORY} | {API + path: 3.0 for path in _ON_DISK}

_MAX_WATCHES = 16
_MAX_MESSAGE = 64 << 10
_LOOK_TIMEOUT = 15.0
_REST = 10  # A slow route rests for this many times as long as it took, which leaves time for the tenant's others.
_AFTER_A_FAILURE = 30.0


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    watch: Annotated[list[Annotated[str, msgspec.Meta(max_length=4096)]], msgspec.Meta(max_length=_MAX_WATCHES)]
    refresh: bool = False


class EventStream:
    def __init__(self, ctx: RequestContext, caller: Caller, socket: WebSocket, requests: RequestLog) -> None:
        self._ctx, self._caller, self._socket, self._requests = ctx, caller, socket, requests
        self._watches: dict[str, tuple[asyncio.Task[None], asyncio.Event]] = {}

    async def serve(self) -> None:
        with suppress(WebSocketDisconnect):
            await self._socket.accept(subprotocol(self._socket))
            async with tasks.group() as group:
                while (message := await self._socket.receive())["type"] == "websocket.receive":
                    async with self._caller.tenant.watch_time.share():
                        request = _parse(message.get("text") or "")
                    self._watch_only(request, group)
                self._watch_only(_Request([]), group)

    def _watch_only(self, request: _Request, group: asyncio.TaskGroup) -> None:
        for path in self._watches.keys() - set(request.watch):
            self._watches.pop(path)[0].cancel()
        for path in request.watch:
            if path not in self._watches:
                self._watches[path] = group.create_task(self._watch(path, is_due := asyncio.Event())), is_due
            elif request.refresh:
                self._watches[path][1].set()

    async def _watch(self, path: str, is_due: asyncio.Event) -> None:
        last = b""
        while True:
            is_due.clear()
            async with self._caller.tenant.watch_time.share():
                started = time.monotonic()
                event, interval = await self._look(path)
                interval = interval and max(interval, _REST * (time.monotonic() - started))
            if last != (last := hashlib.sha256(event.encode()).digest()):
                self._caller.hold(len(event))
                try:
                    await self._socket.send_text(event)
                except RuntimeError:  # The client has just left.
                    return
                finally:
                    self._caller.release(len(event))
            del event  # It may be large, and the tenant is no longer charged for it.
            with suppress(TimeoutError):
                await asyncio.wait_for(is_due.wait(), interval)

    async def _look(self, path: str) -> tuple[str, float | None]:
        """Return the event for a path as it is now, and the seconds until the next look."""
        sent: list[Message] = []

        async def receive() -> Message:
            return {"type": "http.request"}

        async def send(message: Message) -> None:
            sent.append(message)

        scope, interval = self._scope_of(path), None
        try:
            matches = ((each, *each.matches(scope)) for each in self._socket.app.routes)
            route, _, matched = next((each for each in matches if each[1] == Match.FULL), (None, None, {}))
            if not route or not (interval := INTERVALS.get(route.path)):
                raise InvalidInput(f"{path!r:.80} cannot be watched", "Request it with GET instead.")
            async with asyncio.timeout(_LOOK_TIMEOUT):
                await route.handle(scope | matched, receive, send)
        except FumehoodError as error:
            return self._failure(path, error), interval
        except TimeoutError:
            slow = ServerBusy(f"the answer took more than {_LOOK_TIMEOUT:g} s", "Ask for less, or request it with GET.")
            return self._failure(path, slow), _AFTER_A_FAILURE
        except Exception:  # The other watches go on. Otherwise the client would connect again, and fail again.
            return self._failure(path, self._requests.crash(self._ctx.id)), _AFTER_A_FAILURE
        total = dict(sent[0]["headers"]).get(listing.TOTAL.lower().encode())
        start = encoding.dumps({"path": path, "ok": True, "total": total and int(total)})
        return f'{start[:-1]}, "body": {b"".join(each["body"] for each in sent[1:]).decode()}}}', interval

    def _failure(self, path: str, error: FumehoodError) -> str:
        return encoding.dumps({"path": path, **responses.error_fields(self._ctx.redact, error)})

    def _scope_of(self, path: str) -> dict[str, object]:
        """A route notes things about its request on the caller, so each look has a copy of that."""
        ctx = copy.copy(self._ctx)
        ctx.caller = copy.copy(self._caller)
        ctx.caller.audit_fields = {}
        route, _, query = path.partition("?")
        scheme = self._socket.scope["scheme"].replace("ws", "http")
        own = {"type": "http", "method": "GET", "scheme": scheme, "context": ctx, "path_params": {}}
        return {**self._socket.scope, **own, "path": API + unquote(route), "query_string": query.encode()}


def _parse(message: str) -> _Request:
    try:
        return msgspec.json.decode(message if len(message) <= _MAX_MESSAGE else "", type=_Request)
    except (msgspec.DecodeError, RecursionError):
        raise InvalidInput(f'send {{"watch": [PATH, ...]}} with at most {_MAX_WATCHES} paths') from None
