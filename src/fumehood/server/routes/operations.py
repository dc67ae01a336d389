"""Routes for the audit log, metrics and health checks."""

import json
from typing import Annotated, Any

import prometheus_client
from fastapi import Query
from starlette.responses import Response

from fumehood.diagnostics import smoke
from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.audit import AuditService
from fumehood.server.services.diagnostics import DiagnosticsService

Audit = Annotated[AuditService, provide(AuditService)]
Diagnostics = Annotated[DiagnosticsService, provide(DiagnosticsService)]


@route("GET", "/audit", "read", list[dict[str, Any]])
async def search_the_audit_log(
    ctx: Context,
    caller: Auth,
    audit: Audit,
    event: str | None = None,
    sandbox: str | None = None,
    tenant: Annotated[str | None, Query(description="An admin key sees every tenant's entries.")] = None,
    since: Annotated[float | None, Query(description="A Unix time.")] = None,
    before: Annotated[int | None, Query(description="An entry's `number`, to get the next page.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """Return the tenant's audit entries, newest first."""
    entries = await audit.search(caller, {"event": event, "sandbox": sandbox, "tenant": tenant}, limit, since, before)
    return Response(ctx.redact(json.dumps(entries)), media_type="application/json")


@route("GET", "/audit/verify", "admin", dict[str, Any])
async def verify_the_audit_log(
    audit: Audit, expect: Annotated[str | None, Query(description="A hash that the log must contain.")] = None
) -> Response:
    verdict = await audit.verify(expect or None)
    return json_response({"ok": not verdict.fault, **verdict._asdict()})


@route("GET", "/admin/doctor", "admin", dict[str, Any])
async def examine(diagnostics: Diagnostics) -> Response:
    """Return the report that `fumehood doctor --json` prints."""
    return json_response(await diagnostics.examine())


@route("POST", "/admin/smoke", "admin", smoke.Report)
async def try_a_sandbox(diagnostics: Diagnostics) -> Response:
    """Start, use and destroy one sandbox on the server's backend, and report how many seconds each phase took."""
    return json_response(await diagnostics.smoke_test())


@route("GET", "/metrics", "metrics", str, prefix="")
async def metrics(diagnostics: Diagnostics) -> Response:
    """Return the metrics in Prometheus's text format."""
    return Response(await diagnostics.export_metrics(), media_type=prometheus_client.CONTENT_TYPE_LATEST)
