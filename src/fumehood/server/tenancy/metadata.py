"""Each tenant's records of the things that only one foreign API has, such as E2B's templates or Docker's containers."""

from collections import defaultdict
from collections.abc import Awaitable
from typing import Literal

from sqlalchemy import Table

from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault
from fumehood.server.tenancy.tenants import Tenant

Kind = Literal["template", "snapshot", "secret", "volume", "container", "network"]

MAX_PER_KIND = 1000

_APIS = {"e2b": "E2B", "docker": "Docker"}


class MetadataStore:
    def __init__(self, database: Database, vault: Vault, table: Table) -> None:
        self._database, self._vault, self._table = database, vault, table
        self._all: dict[str, dict[str, dict[str, Fields]]] = defaultdict(lambda: defaultdict(dict))
        self._loaded: dict[tuple[str, str], set[str]] = defaultdict(set)

    async def load(self) -> None:
        for row in await self._database.rows(self._table):
            tenant, kind, name = row["tenant_id"], row["kind"], row["name"]
            self._loaded[tenant, kind].add(name)
            with skipping_failure(f"the {_APIS[self._table.name]} {kind} {tenant}/{name}"):
                self._all[tenant][kind][name] = dict(self._vault.open(row["sealed"], self._place(tenant, kind, name)))

    def _place(self, tenant_id: str, kind: str, name: str) -> str:
        return f"{self._table.name} {tenant_id}/{kind}/{name}"

    def of(self, tenant: Tenant, kind: Kind) -> dict[str, Fields]:
        """Return a tenant's records of one kind, by name."""
        return self._all[tenant.id][kind]

    def names(self, tenant: Tenant, kind: Kind) -> set[str]:
        """Return the names that the database had at the start, even those whose records could not be read."""
        return self._loaded[tenant.id, kind]

    def find(self, tenant: Tenant, kind: Kind, reference: str) -> Fields | None:
        """Return the record with that name or id."""
        records = self.of(tenant, kind)
        return records.get(reference) or next((each for each in records.values() if each.get("id") == reference), None)

    def put(self, tenant: Tenant, kind: Kind, record: Fields) -> Awaitable[None]:
        """Add or replace a record, whether or not the result is awaited."""
        records, name = self.of(tenant, kind), record["name"]
        if name not in records and len(records) >= MAX_PER_KIND:
            raise LimitExceeded(f"a tenant has at most {MAX_PER_KIND} {kind}s", "Remove one.")
        records[name], sealed = record, self._vault.seal(record, self._place(tenant.id, kind, name))
        return self._database.put(self._table, tenant_id=tenant.id, kind=kind, name=name, sealed=sealed)

    async def remove(self, tenant: Tenant, kind: Kind, name: str) -> None:
        if self.of(tenant, kind).pop(name, None):
            await self._database.delete(self._table, tenant_id=tenant.id, kind=kind, name=name)

    def forget(self, tenant: Tenant) -> None:
        self._all.pop(tenant.id, None)
