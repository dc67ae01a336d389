"""The library's errors as E2B's SDKs know them: by status, by code and, for a sandbox that has gone, by wording."""

from starlette.responses import Response
from starlette.types import Scope

from fumehood.model import encoding, errors
from fumehood.model.errors import FumehoodError
from fumehood.server.e2b import connect
from fumehood.server.http import responses
from fumehood.server.service import Service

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
# The SDKs sleep through a refusal, and try again, unless they are told not to.
_WORTH_WAITING = 2


def _status(error: FumehoodError, *, is_inside: bool) -> int:
    if isinstance(error, errors.BootFailed):
        return 500
    if isinstance(error, errors.SandboxGone) or (is_inside and isinstance(error, errors.SandboxPaused)):
        return 502 if is_inside else 404
    if isinstance(error, errors.StillRunning):
        return 408
    if "No space left on device" in error.cause:
        return 507
    return 400 if (status := responses.status_of(error)) == 422 else status


def message(service: Service, error: FumehoodError) -> str:
    return service.scrubbed(f"{error.cause}. {error.hint}" if error.hint else error.cause)


def for_a_call(service: Service, error: FumehoodError, status: int | None = None) -> encoding.Fields:
    status = status or _status(error, is_inside=True)
    said = message(service, error)
    if status == 502:
        said = f"it was not found, so the sandbox was killed or reached its end of life, or is paused: {error.cause}"
    return {"code": _CODES.get(status, "internal"), "message": service.scrubbed(said)}


def of(service: Service, scope: Scope, error: FumehoodError, status: int | None) -> Response:
    is_inside, is_a_call = scope["e2b"] == "inside", "." in scope["path"][1:].partition("/")[0]
    status = status or _status(error, is_inside=is_inside)
    fields = for_a_call(service, error, status)
    if dict(scope["headers"]).get(b"content-type") == connect.MEDIA_TYPE.encode() and status not in (
        401,
        403,
        429,
        502,
    ):
        return Response(connect.ending(fields), media_type=connect.MEDIA_TYPE)
    response = responses.reply(fields if is_a_call else fields | {"code": status}, status)
    if 0 < (wait := getattr(error, "retry_after", 0)) <= _WORTH_WAITING:
        response.headers["Retry-After"] = str(int(wait))
    else:
        response.headers["Should-Retry"] = "false"
    return response
