"""Which requests the audit log records, and who may read it."""

import itertools

from fumehood._util import tasks
from fumehood.model.encoding import Fields
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import RateLimitedAudit
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage import audit


class AuditService:
    def __init__(self, log: audit.AuditLog) -> None:
        self._log = log
        self._refusals: dict[Tenant | None, RateLimitedAudit] = {}

    def record_change(self, caller: Caller, fields: Fields) -> None:
        """Record a successful request, unless it only read something, or ran code, which has its own entries."""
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

    async def search(
        self, caller: Caller, filters: Fields, limit: int, since: float | None = None, before: int | None = None
    ) -> list[Fields]:
        """Return matching entries, newest first. Only an admin sees those of other tenants."""
        filters = filters | {"tenant_id": None if "admin" in caller.scopes else caller.tenant.id}
        wanted = {name: value for name, value in filters.items() if value}
        found = self._log.search(wanted, since=since, before=before)
        async with caller.tenant.search_lock:
            return await tasks.in_thread(lambda: list(itertools.islice(found, limit)))

    async def verify(self, expected: str | None) -> audit.Verification:
        return await tasks.in_thread(self._log.verify, expected)
