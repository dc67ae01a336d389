"""The library's errors as E2B's SDKs recognize them: by status, by code and, for a dead sandbox, by wording."""

from collections.abc import Awaitable, Callable

from starlette.responses import Response
from starlette.types import Scope

from fumehood.model import encoding, errors
from fumehood.model.errors import FumehoodError
from fumehood.server.e2b import connect
from fumehood.server.http import responses
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import SendEvent
from fumehood.server.tenancy.tenants import BadKey, Redact

_CODES = {
    400: "invalid_argument",
    401: "unauthenticated",
    403: "permission_denied",
    404: "not_found",
    408: "deadline_exceeded",
    409: "already_exists",
    413: "resource_exhausted",
    429: "resource_exhausted",
    502: "unavailable",
    503: "unavailable",
    507: "resource_exhausted",
}
# The SDKs wait and retry after a refusal unless they are told not to.
_MAX_RETRY_AFTER = 2


def _status(error: FumehoodError, *, is_envd: bool) -> int:
    if isinstance(error, errors.BootFailed):
        return 500
    if isinstance(error, errors.SandboxGone) or (is_envd and isinstance(error, errors.SandboxPaused)):
        return 502 if is_envd else 404
    if isinstance(error, errors.StillRunning):
        return 408
    if errors.code_of(error) == errors.ErrorCode.NO_SPACE:
        return 507
    return 400 if (status := responses.status_of(error)) == 422 else status


def error_message(redact: Redact, error: FumehoodError) -> str:
    return redact(f"{error.cause}. {error.hint}" if error.hint else error.cause)


def rpc_error(redact: Redact, error: FumehoodError, status: int | None = None) -> encoding.Fields:
    status = status or _status(error, is_envd=True)
    details = error_message(redact, error)
    if status == 502:
        details = f"it was not found, so the sandbox was killed or reached its end of life, or is paused: {error.cause}"
    return {"code": _CODES.get(status, "internal"), "message": redact(details)}


def rpc_stream(ctx: RequestContext, produce: Callable[[SendEvent], Awaitable[None]]) -> Response:
    """Answer with a Connect stream, which ends with any error. Call this only after the body has been read."""
    ctx.cancel_on_disconnect()

    def trailer(error: FumehoodError | None) -> bytes:
        return connect.trailer(rpc_error(ctx.redact, error) if error else None)

    return responses.event_stream(produce, connect.frame, trailer, connect.MEDIA_TYPE)


def port_response(redact: Redact, error: Exception, sandbox_id: str) -> Response | None:
    """Answer a request for a sandbox's port as E2B's proxy does, for the failures that programs look for."""
    if isinstance(error, BadKey):
        status, message = 403, error_message(redact, error)
    elif isinstance(error, errors.SandboxGone | errors.SandboxPaused):
        status, message = 502, "The sandbox was not found"
    elif isinstance(error, ConnectionRefusedError):
        status, message = 502, "The sandbox is running but port is not open"
    else:
        return None
    return responses.json_response({"sandboxId": sandbox_id, "message": message, "code": status}, status)


def error_response(redact: Redact, scope: Scope, error: FumehoodError, status: int | None) -> Response:
    is_envd, is_rpc = scope["e2b"] == "envd", "." in scope["path"][1:].partition("/")[0]
    status = status or _status(error, is_envd=is_envd)
    fields = rpc_error(redact, error, status)
    is_stream = dict(scope["headers"]).get(b"content-type") == connect.MEDIA_TYPE.encode()
    if is_stream and status not in (401, 403, 429, 502):
        return Response(connect.trailer(fields), media_type=connect.MEDIA_TYPE)
    response = responses.json_response(fields if is_rpc else fields | {"code": status}, status)
    if 0 < (wait := getattr(error, "retry_after", 0)) <= _MAX_RETRY_AFTER:
        response.headers["Retry-After"] = str(int(wait))
    else:
        response.headers["Should-Retry"] = "false"
    return response
