"""A tenant's stored secrets, which a network policy can refer to by name."""

import asyncio

from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded
from fumehood.model.policy import Secret
from fumehood.model.values import checked_name
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenants, find_secret

MAX_SECRETS = 256


class SecretService:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database, self._vault, self._lock = database, vault, asyncio.Lock()

    async def load(self, tenants: Tenants) -> None:
        for row in await self._database.rows(tables.secrets):
            with skipping_failure(f"the secret {row['tenant_id']}/{row['name']}"):
                fields = self._vault.open(row["sealed"], f"secret {row['tenant_id']}/{row['name']}")
                tenants.with_id(row["tenant_id"]).secrets[row["name"]] = Secret(**fields)

    def describe(self, caller: Caller, name: str) -> Fields:
        """Describe a secret without its value."""
        secret = find_secret(caller.tenant, name)
        return {"name": name, "env": secret.env, "hosts": secret.hosts}

    def describe_all(self, caller: Caller) -> list[Fields]:
        return [self.describe(caller, name) for name in sorted(caller.tenant.secrets)]

    async def set(self, caller: Caller, name: str, secret: Secret) -> None:
        tenant = caller.tenant
        async with self._lock:
            if checked_name(name, "a secret") not in tenant.secrets and len(tenant.secrets) >= MAX_SECRETS:
                raise LimitExceeded(f"a tenant has at most {MAX_SECRETS} secrets", "Remove one.")
            fields = {"env": secret.env, "value": secret.value, "hosts": secret.hosts}
            sealed = self._vault.seal(fields, f"secret {tenant.id}/{name}")
            await self._database.put(tables.secrets, tenant_id=tenant.id, name=name, sealed=sealed)
            tenant.secrets[name] = secret

    async def remove(self, caller: Caller, name: str) -> None:
        async with self._lock:
            find_secret(caller.tenant, name)
            await self._database.delete(tables.secrets, tenant_id=caller.tenant.id, name=name)
            del caller.tenant.secrets[name]
