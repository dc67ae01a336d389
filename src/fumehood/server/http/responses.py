"""Replies: JSON, streams, and the status that goes with each of the library's errors."""

from collections.abc import Awaitable, Callable

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fumehood.model import encoding, errors
from fumehood.model.errors import FumehoodError
from fumehood.server.http.context import ClientLeft
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import BadKey

Write = Callable[[bytes], Awaitable[None]]

# The first that fits.
_STATUSES: dict[type[FumehoodError], int] = {
    errors.InvalidInput: 400,
    BadKey: 401,
    errors.AccessDenied: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.SandboxPaused: 409,
    errors.BootFailed: 502,
    errors.SandboxGone: 410,
    errors.LimitExceeded: 413,
    errors.QuotaExceeded: 429,
    ClientLeft: 499,
    errors.ServerBusy: 503,
    errors.StoreError: 507,
    FumehoodError: 422,
}


def reply(value: object, status: int = 200) -> Response:
    return Response(encoding.dumps(value), status, media_type="application/json")


def line(value: object) -> bytes:
    return f"{encoding.dumps(value)}\n".encode()


def nothing() -> Response:
    return Response(status_code=204)


def error_fields(service: Service, error: FumehoodError) -> encoding.Fields:
    fields = encoding.error_fields(error)
    told = fields["error"]
    told |= {name: service.scrubbed(told[name]) for name in ("cause", "hint")}
    told["type"] = kind_of(error)
    return fields


def kind_of(error: FumehoodError) -> str:
    """The name of its nearest public class."""
    return next(kind.__name__ for kind in type(error).__mro__ if kind.__module__ == errors.__name__)


def status_of(error: FumehoodError) -> int:
    return next(status for kind, status in _STATUSES.items() if isinstance(error, kind))


def refusal(service: Service, error: FumehoodError) -> Response:
    response = reply(error_fields(service, error), status_of(error))
    if isinstance(error, errors.QuotaExceeded | errors.ServerBusy):
        response.headers["Retry-After"] = str(int(error.retry_after))
    if isinstance(error, BadKey):
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


class Stream(Response):
    """Its status waits for the first write, so that an early error is an ordinary one. A write waits for the reader."""

    def __init__(self, produce: Callable[[Write], Awaitable[None]], media_type: str) -> None:
        self._produce, self.status_code, self.background = produce, 200, None
        self.raw_headers = [(b"content-type", media_type.encode()), (b"x-accel-buffering", b"no")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = False

        async def write(data: bytes, *, more: bool = True) -> None:
            nonlocal has_begun
            if not has_begun:
                has_begun = True
                await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            await send({"type": "http.response.body", "body": data, "more_body": more})

        await self._produce(write)
        await write(b"", more=False)


def lines(service: Service, produce: Callable[[Callable[[object], Awaitable[None]]], Awaitable[None]]) -> Response:
    """Lines of JSON. Once one has gone, an error is the last."""

    async def write_all(write: Write) -> None:
        has_begun = False

        async def write_line(value: object) -> None:
            nonlocal has_begun
            has_begun = True
            await write(b"" if value is None else line(value))

        try:
            await produce(write_line)
        except FumehoodError as error:
            if not has_begun:
                raise
            await write_line({"error": error_fields(service, error)["error"]})

    return Stream(write_all, "application/x-ndjson")
