"""Which requests the audit log records, and who may read it."""

import dataclasses
import itertools
from collections.abc import AsyncIterator, Iterator

from fumehood._util import tasks
from fumehood.model.encoding import Fields
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import RateLimitedAudit
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Redact, Tenant, Tenants
from fumehood.storage import audit
from fumehood.storage.audit_search import AuditQuery, AuditSearch

_BATCH = 200


class AuditService:
    def __init__(self, log: audit.AuditLog, tenants: Tenants, redact: Redact) -> None:
        self._log, self._tenants, self._search = log, tenants, AuditSearch(log, redact)
        self._refusals: dict[Tenant | None, RateLimitedAudit] = {}

    def record_change(self, caller: Caller, fields: Fields) -> None:
        """Record a change, unless the request only read something, or ran code, which has its own entries."""
        if not caller.runs_code and not caller.only_reads:
            audit_events.try_add(self._log, "request", fields)

    def record_refusal(self, caller: Caller | None, fields: Fields) -> None:
        """Record a refused request. Above a certain rate for each tenant, refusals are only counted."""
        if (tenant := caller.tenant if caller else None) not in self._refusals:
            self._refusals[tenant] = RateLimitedAudit(self._log, "refused")
        self._refusals[tenant].add(fields)

    def flush(self) -> None:
        for refusals in self._refusals.values():
            refusals.flush()

    async def search(self, caller: Caller, query: AuditQuery, limit: int) -> list[Fields]:
        """Return matching entries, newest first. Only an admin sees those of other tenants."""
        return await _take(caller, self._find(caller, query), limit)

    async def export(self, caller: Caller, query: AuditQuery) -> AsyncIterator[list[Fields]]:
        """Yield all that `search` would find, in batches. A slow reader does not hold up the tenant's searches."""
        found = self._find(caller, query)
        while batch := await _take(caller, found, _BATCH):
            yield batch

    def _find(self, caller: Caller, query: AuditQuery) -> Iterator[Fields]:
        tenant_id = None if "admin" in caller.scopes else caller.tenant.id
        return self._search.find(dataclasses.replace(query, tenant_id=tenant_id), self._tenants.key_names())

    async def verify(self, expected: str | None) -> audit.Verification:
        return await tasks.in_thread(self._log.verify, expected)


async def _take(caller: Caller, found: Iterator[Fields], count: int) -> list[Fields]:
    async with caller.tenant.search_lock:
        return await tasks.in_thread(lambda: list(itertools.islice(found, count)))
