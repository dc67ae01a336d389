"""For whoever runs the server: the audit log, the metrics and the checks."""

import dataclasses
import itertools
import json
from collections import Counter
from typing import Annotated, Any

import prometheus_client
from fastapi import Query
from starlette.responses import Response

from fumehood._util import tasks
from fumehood.capabilities import accounts
from fumehood.diagnostics import doctor, smoke
from fumehood.labs.values import TRANSITIONS
from fumehood.server.http.responses import reply
from fumehood.server.routes.table import Visiting, route
from fumehood.storage import audit
from fumehood.storage.store import Store


@route("GET", "/audit", "read", list[dict[str, Any]])
async def search_the_audit_log(
    visit: Visiting,
    event: str | None = None,
    sandbox: str | None = None,
    tenant: Annotated[str | None, Query(description="An admin key sees every tenant's entries.")] = None,
    since: Annotated[float | None, Query(description="A Unix time.")] = None,
    before: Annotated[int | None, Query(description="An entry's `number`, for the next page.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """The tenant's entries, newest first."""
    own = None if "admin" in visit.caller.scopes else visit.caller.tenant.id
    wanted = {"event": event, "sandbox": sandbox, "tenant": tenant, "tenant_id": own}
    found = audit.trail(visit.service.settings.home).search(
        {name: value for name, value in wanted.items() if value}, since=since, before=before
    )
    async with visit.caller.tenant.searching:
        entries = await tasks.in_thread(lambda: list(itertools.islice(found, limit)))
    return Response(visit.service.scrubbed(json.dumps(entries)), media_type="application/json")


@route("GET", "/audit/verify", "admin", dict[str, Any])
async def verify_the_audit_log(
    visit: Visiting, expect: Annotated[str | None, Query(description="A hash noted earlier.")] = None
) -> Response:
    verdict = await tasks.in_thread(audit.trail(visit.service.settings.home).verify, expect or None)
    return reply({"ok": not verdict.fault, **verdict._asdict()})


@route("GET", "/admin/doctor", "admin", dict[str, Any])
async def examine(visit: Visiting) -> Response:
    """What `fumehood doctor --json` prints."""
    report = await tasks.in_thread(doctor.examine, visit.service.settings)
    return reply({"ok": report.ok, **dataclasses.asdict(report)})


@route("POST", "/admin/smoke", "admin", smoke.Report)
async def try_a_sandbox(visit: Visiting) -> Response:
    """Start, use and destroy one sandbox on the server's backend, with the seconds that each phase took."""
    plans = visit.service.plans
    return reply(await smoke.run(plans.on(plans.offered[0]) if plans.offered else plans.settings))


@route("GET", "/metrics", "metrics", str, prefix="")
async def metrics(visit: Visiting) -> Response:
    """In Prometheus's text format."""
    service = visit.service
    counts = Counter(each.status for each in service.fleet.all.values() if not each.is_deleted)
    counts["pooled"] = sum(each.ready for each in service.pools.all.values())
    counts["starting"], counts["queued"] = service.fleet.starting, service.ledger.waiting
    for state in ("queued", "starting", "pooled", "running", "paused", "closed"):
        service.metrics.sandboxes.labels(state).set(counts[state])
    labs = Counter(each.state for each in service.labs.all.values())
    for state in TRANSITIONS:
        service.metrics.labs.labels(state).set(labs[state])
    stores = {each.name: Store(service.settings.home, each.tenancy) for each in service.tenants.by_id.values()}
    service.metrics.capabilities = await tasks.in_thread(
        lambda: {name: accounts.totals(store) for name, store in stores.items()}
    )
    return Response(
        prometheus_client.generate_latest(service.metrics.registry), media_type=prometheus_client.CONTENT_TYPE_LATEST
    )
