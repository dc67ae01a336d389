"""What happens to every request on the Docker socket: version negotiation, routing, admission and errors."""

import asyncio
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass

from fumehood.config import ServerConfig
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound, ServerBusy, ServerUnreachable, Unsupported
from fumehood.server.docker import errors
from fumehood.server.docker.engine import Engines
from fumehood.server.docker.http import Request
from fumehood.server.docker.routes import ROUTES
from fumehood.server.docker.routes.system import MAX_VERSION, MIN_VERSION, SERVER_HEADERS
from fumehood.server.docker.routes.table import Call, Route
from fumehood.server.http.context import ClientDisconnected
from fumehood.server.request_log import RequestLine, RequestLog
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES, Redact
from fumehood.storage import audit

_VERSIONED = re.compile(r"/v(\d{1,3})\.(\d{1,3})(/.*)", re.ASCII | re.DOTALL)
_SWARM = ("/swarm", "/nodes", "/services", "/tasks", "/secrets", "/configs")
_ABORT_TIMEOUT = 2.0


@dataclass
class DockerApi:
    config: ServerConfig
    engines: Engines
    callers: Callers
    requests: RequestLog
    redact: Redact
    is_stopping: bool = False

    async def answer(self, request: Request) -> None:
        request_id, started = os.urandom(8).hex(), time.monotonic()
        caller: Caller | None = None
        route: Route | None = None
        error: FumehoodError | None = None
        request.response_headers = dict(SERVER_HEADERS)
        audit.actor.set({"request": request_id})
        try:
            try:
                if self.is_stopping:
                    raise ServerUnreachable("the server is stopping", "Try again once it is back.")
                caller = self.callers.anonymous(self.config.docker_tenant, "docker_tenant", DEFAULT_SCOPES)
                audit.actor.set(caller.tenant.actor | {"key": None, "request": request_id})
                with self.callers.admit(caller):
                    version, path = _without_version(request.path)
                    route, name = _route(request.method, path)
                    caller.only_reads, caller.runs_code = route.only_reads, route.runs_code
                    await route.perform(Call(request, caller, self.engines.of(caller.tenant), version, name))
            except FumehoodError as failure:
                error = failure
            except asyncio.CancelledError:
                if not (caller and caller.failure) or not (task := asyncio.current_task()) or task.uncancel():
                    raise
                error = caller.failure
            except Exception:
                error = self.requests.crash(request_id)
            if error:
                await self._fail(request, error, has_progress=bool(route and route.has_progress))
        finally:
            line = RequestLine(request.method, request.path, route and f"docker:{route.path}", None, started)
            self.requests.finish(line, caller, request.status, error)

    async def _fail(self, request: Request, error: FumehoodError, *, has_progress: bool) -> None:
        """Answer with an error. A response that has started is cut short, unless its lines can hold one."""
        message = self.redact(errors.message_of(error))
        with suppress(ClientDisconnected, TimeoutError):
            async with asyncio.timeout(_ABORT_TIMEOUT):
                if request.status is None:
                    await request.respond(errors.status_of(error), f"{encoding.dumps({'message': message})}\n".encode())
                elif has_progress and not isinstance(error, ClientDisconnected):
                    line = {"errorDetail": {"message": message}, "error": message}
                    await request.write(f"{encoding.dumps(line)}\r\n".encode())
                    await request.end()


def _without_version(path: str) -> tuple[tuple[int, int], str]:
    if not (match := _VERSIONED.fullmatch(path)):
        return MAX_VERSION, path
    version, given = (int(match[1]), int(match[2])), f"client version {match[1]}.{match[2]}"
    # Clients look for these words.
    if version > MAX_VERSION:
        raise InvalidInput(f"{given} is too new. Maximum supported API version is {MAX_VERSION[0]}.{MAX_VERSION[1]}")
    if version < MIN_VERSION:
        raise InvalidInput(f"{given} is too old. Minimum supported API version is {MIN_VERSION[0]}.{MIN_VERSION[1]}")
    return version, match[3]


def _route(method: str, path: str) -> tuple[Route, str]:
    for route in ROUTES:
        if route.method == method and (match := route.pattern.fullmatch(path)):
            return route, match.groupdict().get("name", "")
    if path in ("/session", "/grpc"):
        raise Unsupported("fumehood has no BuildKit", "Set DOCKER_BUILDKIT=0. `RUN --mount` and here-documents work.")
    if path.startswith(_SWARM):  # Clients take this status to mean that there is no swarm.
        raise ServerBusy("This node is not part of a swarm", "fumehood has no Swarm mode.")
    raise NotFound(f"fumehood does not serve {method} {text.printable(path[:100])}", errors.SEE_THE_DOCS)
