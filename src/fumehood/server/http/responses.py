"""Responses: JSON, streams, and the HTTP status of each of the library's errors."""

from collections.abc import Awaitable, Callable

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fumehood.model import encoding, errors
from fumehood.model.errors import FumehoodError
from fumehood.server.http.context import ClientDisconnected
from fumehood.server.metrics import error_type
from fumehood.server.tenancy.tenants import BadKey, Redact

Write = Callable[[bytes], Awaitable[None]]
SendEvent = Callable[[object], Awaitable[None]]

NDJSON = "application/x-ndjson"

# The first class that matches an error gives its status.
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
    ClientDisconnected: 499,
    errors.ServerBusy: 503,
    errors.StoreError: 507,
    FumehoodError: 422,
}


def json_response(value: object, status: int = 200) -> Response:
    return Response(encoding.dumps(value), status, media_type="application/json")


def json_line(value: object) -> bytes:
    return f"{encoding.dumps(value)}\n".encode()


def error_fields(redact: Redact, error: FumehoodError) -> encoding.Fields:
    fields = encoding.error_fields(error)
    fields["error"] |= {name: redact(fields["error"][name]) for name in ("cause", "hint")} | {"type": error_type(error)}
    return fields


def status_of(error: FumehoodError) -> int:
    return next(status for kind, status in _STATUSES.items() if isinstance(error, kind))


def error_response(redact: Redact, error: FumehoodError, status: int | None = None) -> Response:
    response = json_response(error_fields(redact, error), status or status_of(error))
    if isinstance(error, errors.QuotaExceeded | errors.ServerBusy):
        response.headers["Retry-After"] = str(int(error.retry_after))
    if isinstance(error, BadKey):
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


class Stream(Response):
    """A streaming response with backpressure. The status waits for the first write, so an early error gets its own."""

    def __init__(self, produce: Callable[[Write], Awaitable[None]], media_type: str) -> None:
        self._produce, self.status_code, self.background = produce, 200, None
        self.raw_headers = [(b"content-type", media_type.encode()), (b"x-accel-buffering", b"no")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_started = False

        async def write(data: bytes, *, more: bool = True) -> None:
            nonlocal has_started
            if not has_started:
                has_started = True
                await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            await send({"type": "http.response.body", "body": data, "more_body": more})

        await self._produce(write)
        await write(b"", more=False)


def event_stream(
    produce: Callable[[SendEvent], Awaitable[None]],
    encode: Callable[[object], bytes],
    trailer: Callable[[FumehoodError | None], bytes],
    media_type: str,
) -> Response:
    """Stream events, then a trailer. An error after the first event goes into the trailer."""

    async def write_all(write: Write) -> None:
        has_started = False

        async def send(event: object) -> None:
            nonlocal has_started
            has_started = True
            await write(encode(event))

        try:
            await produce(send)
        except FumehoodError as error:
            if not has_started:
                raise
            return await write(trailer(error))
        return await write(trailer(None))

    return Stream(write_all, media_type)


def json_lines(redact: Redact, produce: Callable[[SendEvent], Awaitable[None]]) -> Response:
    """Stream one JSON value on each line. Sending None only starts the response."""

    def trailer(error: FumehoodError | None) -> bytes:
        return json_line({"error": error_fields(redact, error)["error"]}) if error else b""

    return event_stream(produce, lambda event: b"" if event is None else json_line(event), trailer, NDJSON)
