"""What every protocol does once a request has ended: the server's log, the metrics and the audit log."""

import logging
import time
from typing import NamedTuple

from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError
from fumehood.sandbox import audit_events
from fumehood.server.metrics import Metrics, error_type
from fumehood.server.services.audit import AuditService
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.storage import audit

_REFUSALS = (401, 403, 413, 429, 503)

_log = logging.getLogger("fumehood.server")


class RequestLine(NamedTuple):
    """`route` is the pattern that the path matched, and `started` is by the monotonic clock."""

    method: str
    path: str
    route: str | None
    address: str | None
    started: float


class RequestLog:
    def __init__(self, callers: Callers, audit: AuditService, metrics: Metrics) -> None:
        self._callers, self._audit, self._metrics = callers, audit, metrics

    def crash(self, request_id: str) -> FumehoodError:
        """Log the exception that is being handled, and return the error for the client."""
        _log.exception("a request failed", extra={"fields": {"request": request_id}})
        return FumehoodError("the server failed", f"Its log has the cause, under the request {request_id}.")

    def finish(
        self, request: RequestLine, caller: Caller | None, status: int | None, error: FumehoodError | None
    ) -> None:
        if caller:
            caller.finished.set()
        self._callers.last_request = now = time.monotonic()
        method, route = request.method, request.route
        fields = {"method": method, "path": request.path[:300], "status": status}
        fields |= caller.audit_fields if caller else {}
        if caller and caller.changes_files and status is None and not error:
            error = FumehoodError("the server stopped before the request was finished")
        if error:
            fields |= {"error": error_type(error), "cause": error.cause.partition("\n")[0][:300]}
            self._metrics.failures.labels(error_type(error)).inc()
        self._metrics.requests.labels(*((method, route) if route and status != 405 else ("", "")), status).inc()
        attributed = {**(audit.actor.get() or {}), **fields, "address": request.address}
        _log.info("request", extra={"fields": attributed | {"seconds": round(now - request.started, 4)}})
        if status in _REFUSALS:
            self._audit.record_refusal(caller, _with_files(attributed, caller))
        elif caller and method != "GET" and (not error or caller.changes_files) and status != 405:
            self._audit.record_change(caller, _with_files(fields, caller))


def _with_files(fields: Fields, caller: Caller | None) -> Fields:
    return audit_events.masked(fields | caller.audit_files, caller.audit_network) if caller else fields
