"""The Docker API's route table, and what a route is given."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Collection, Coroutine
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from fumehood._util import tasks
from fumehood.model import encoding, json_text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.server.docker import bodies
from fumehood.server.docker.container import Container
from fumehood.server.docker.engine import Engine
from fumehood.server.docker.filters import Filters
from fumehood.server.docker.http import Request
from fumehood.server.http.context import MAX_VALUES, ClientDisconnected, has_too_many_values
from fumehood.server.tenancy.callers import Caller

B = TypeVar("B", bound=bodies.Body)
T = TypeVar("T")

_MAX_JSON_BYTES = 4 << 20
_KEEP_ALIVE = 15.0


@dataclass
class Call:
    """One request. `name` is the part of its path that names a container, an image or the like."""

    request: Request
    caller: Caller
    engine: Engine
    version: tuple[int, int]
    name: str

    def container(self, reference: str | None = None) -> Container:
        found = self.engine.table.find(self.name if reference is None else reference)
        self.caller.audit_fields["sandbox"] = found.short_id
        return found

    def text(self, name: str) -> str:
        return self.request.query.get(name, [""])[0]

    def flag(self, name: str, *, default: bool = False) -> bool:
        given = self.text(name).strip().lower()
        return given not in ("0", "no", "false", "none") if given else default

    def number(self, name: str) -> int | None:
        if not (given := self.text(name)):
            return None
        if not re.fullmatch(r"-?[0-9]{1,18}", given):
            raise InvalidInput(f"{name} cannot be {given!r:.40}", "Give a whole number.")
        return int(given)

    def filters(self, accepted: Collection[str]) -> Filters:
        return Filters(self.text("filters"), accepted)

    async def json(self) -> object:
        body = bytearray()
        async for chunk in self.request.body(_MAX_JSON_BYTES):
            self.caller.hold(len(chunk))
            body += chunk
        if has_too_many_values(bytes(body)):
            raise LimitExceeded(f"the body has more than {MAX_VALUES} values", "Send less.")
        return json_text.loads(bytes(body), "the body") if body.strip() else None

    async def body(self, model: type[B]) -> B:
        return bodies.parse(model, await self.json())

    async def send_line(self, value: object) -> None:
        """Send one value of a stream of JSON."""
        await self.request.start()
        await self.request.write(f"{encoding.dumps(value)}\r\n".encode())

    async def while_connected(self, work: Coroutine[Any, Any, T]) -> T:
        """Do `work`, and cancel it if the client leaves."""
        async with tasks.background(work) as working, tasks.background(self.request.connection.until_closed()) as left:
            await tasks.first(working, left)
            if not working.done():
                raise ClientDisconnected("the client disconnected")
            return working.result()

    async def while_waiting(self, work: Coroutine[Any, Any, T], line: object) -> T:
        """Do `work`, and send `line` now and then if it takes long, so that the client does not time out."""

        async def repeat() -> None:
            while True:
                await asyncio.sleep(_KEEP_ALIVE)
                await self.send_line(line)

        async with tasks.background(repeat()):
            return await self.while_connected(work)


Handler = Callable[[Call], Awaitable[object]]


class Route(NamedTuple):
    """A handler returns the value to send as JSON, unless it has started the response itself.

    A route that `has_progress` answers with lines of JSON, the last of which may be an error.
    """

    method: str
    path: str
    pattern: re.Pattern[str]
    handler: Handler
    status: int = 200
    only_reads: bool = False
    runs_code: bool = False
    has_progress: bool = False

    async def perform(self, call: Call) -> None:
        value, request = await self.handler(call), call.request
        if request.status is None:
            await request.respond(self.status, b"" if value is None else f"{encoding.dumps(value)}\n".encode())
        elif request.is_streaming:
            await request.end()


ROUTES: list[Route] = []


def route(method: str, path: str, status: int = 200, **details: bool) -> Callable[[Handler], Handler]:
    """Return a decorator that adds a route. The first that matches a request is taken."""

    def decorate(handler: Handler) -> Handler:
        pattern = re.compile(path.replace("{name}", "(?P<name>.+)"), re.DOTALL)
        ROUTES.append(Route(method, path, pattern, handler, status, **details))
        return handler

    return decorate
