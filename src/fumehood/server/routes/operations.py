"""Routes for the audit log, metrics and health checks."""

from typing import Annotated, Any

import prometheus_client
from fastapi import Depends, Query
from starlette.responses import Response

from fumehood.diagnostics import smoke
from fumehood.server.http import responses
from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.audit import AuditService
from fumehood.server.services.diagnostics import DiagnosticsService
from fumehood.storage.audit_search import AuditQuery

Audit = Annotated[AuditService, provide(AuditService)]
Diagnostics = Annotated[DiagnosticsService, provide(DiagnosticsService)]


async def _audit_query(
    search: Annotated[
        str | None, Query(max_length=1024, description="Text in any of an entry's values, in either case.")
    ] = None,
    event: str | None = None,
    sandbox: Annotated[str | None, Query(description="A sandbox's id or name.")] = None,
    key: Annotated[str | None, Query(description="A key's id or name.")] = None,
    tenant: Annotated[str | None, Query(description="An admin key sees every tenant's entries.")] = None,
    since: Annotated[float | None, Query(description="A Unix time.")] = None,
    until: Annotated[float | None, Query(description="A Unix time.")] = None,
    before: Annotated[int | None, Query(description="An entry's `number`, to get the next page.")] = None,
) -> AuditQuery:
    return AuditQuery(
        search=search, event=event, sandbox=sandbox, key=key, tenant=tenant, since=since, until=until, before=before
    )


Filters = Annotated[AuditQuery, Depends(_audit_query)]


@route("GET", "/audit", "read", list[dict[str, Any]])
async def search_the_audit_log(
    caller: Auth, audit: Audit, query: Filters, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Response:
    """Return the tenant's audit entries, newest first."""
    return json_response(await audit.search(caller, query, limit))


@route("GET", "/audit/export", "read", str)
async def export_the_audit_log(ctx: Context, caller: Auth, audit: Audit, query: Filters) -> Response:
    """Stream all the matching audit entries as lines of JSON, newest first."""
    ctx.cancel_on_disconnect()

    async def produce(write: responses.Write) -> None:
        async for batch in audit.export(caller, query):
            await write(b"".join(map(responses.json_line, batch)))

    return responses.Stream(produce, responses.NDJSON)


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
