"""Each tenant's records of the templates, snapshots, secrets and volumes that only the E2B API has."""

from collections import defaultdict
from typing import Literal

from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault
from fumehood.server.tenancy.tenants import Tenant

Kind = Literal["template", "snapshot", "secret", "volume"]

MAX_PER_KIND = 1000


class MetadataStore:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database, self._vault = database, vault
        self._all: dict[str, dict[str, dict[str, Fields]]] = defaultdict(lambda: defaultdict(dict))

    async def load(self) -> None:
        for row in await self._database.rows(tables.e2b):
            tenant, kind, name = row["tenant_id"], row["kind"], row["name"]
            with skipping_failure(f"the E2B {kind} {tenant}/{name}"):
                self._all[tenant][kind][name] = dict(self._vault.open(row["sealed"], f"e2b {tenant}/{kind}/{name}"))

    def of(self, tenant: Tenant, kind: Kind) -> dict[str, Fields]:
        """Return a tenant's records of one kind, by name."""
        return self._all[tenant.id][kind]

    def find(self, tenant: Tenant, kind: Kind, reference: str) -> Fields | None:
        """Return the record with that name or id."""
        records = self.of(tenant, kind)
        return records.get(reference) or next((each for each in records.values() if each.get("id") == reference), None)

    async def put(self, tenant: Tenant, kind: Kind, record: Fields) -> None:
        records, name = self.of(tenant, kind), record["name"]
        if name not in records and len(records) >= MAX_PER_KIND:
            raise LimitExceeded(f"a tenant has at most {MAX_PER_KIND} {kind}s", "Remove one.")
        records[name], sealed = record, self._vault.seal(record, f"e2b {tenant.id}/{kind}/{name}")
        await self._database.put(tables.e2b, tenant_id=tenant.id, kind=kind, name=name, sealed=sealed)

    async def remove(self, tenant: Tenant, kind: Kind, name: str) -> None:
        if self.of(tenant, kind).pop(name, None):
            await self._database.delete(tables.e2b, tenant_id=tenant.id, kind=kind, name=name)

    def forget(self, tenant: Tenant) -> None:
        self._all.pop(tenant.id, None)
