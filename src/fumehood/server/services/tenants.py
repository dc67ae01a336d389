"""Managing tenants, their quotas and their keys."""

import asyncio
import copy
import time
from collections.abc import Callable

from fumehood._util import tasks
from fumehood.model.encoding import Fields
from fumehood.model.errors import AccessDenied, Conflict, NotFound
from fumehood.model.version import __version__
from fumehood.server.labs.manager import LabManager
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.pools import PoolManager
from fumehood.server.tenancy import caches
from fumehood.server.tenancy.admission import RESOURCES
from fumehood.server.tenancy.callers import MAX_BUFFERED_BYTES, Caller, Callers
from fumehood.server.tenancy.quotas import changed_quotas, new_quotas
from fumehood.server.tenancy.tenants import DEFAULT, Scope, Tenant, Tenants


class TenantService:
    def __init__(
        self,
        tenants: Tenants,
        callers: Callers,
        planner: Planner,
        sandboxes: SandboxManager,
        pools: PoolManager,
        labs: LabManager,
        on_remove: Callable[[Tenant], None],
        *,
        is_private: bool,
    ) -> None:
        self._tenants, self._callers, self._planner = tenants, callers, planner
        self._sandboxes, self._pools, self._labs = sandboxes, pools, labs
        self._on_remove, self._is_private = on_remove, is_private

    def describe_caller(self, caller: Caller) -> Fields:
        server = self._planner.config.server
        return {
            "tenant": caller.tenant.name,
            "key": caller.key and caller.key.id,
            "scopes": caller.scopes,
            "version": __version__,
            "backends": [{"backend": each.name, "isolation": each.isolation} for each in self._planner.offered],
            "limits": {"request_bytes": server.max_request_bytes, "buffered_bytes": MAX_BUFFERED_BYTES},
            "network": {"allow": server.tenant_allow, "deny": server.tenant_deny},
        }

    def find(self, caller: Caller, name: str) -> Tenant:
        caller.require("admin")
        return self._tenants.named(name)

    def all(self, caller: Caller) -> list[Tenant]:
        caller.require("admin")
        return sorted(self._tenants.by_id.values(), key=lambda each: each.name)

    async def usage(self, tenant: Tenant) -> Fields:
        store, account = self._planner.context(tenant).store, tenant.account
        with store.explaining_errors():
            stored = await tasks.in_thread(store.charged_bytes)
            async with tenant.cache_lock:
                await caches.measure(tenant, store)
        in_use = {name: account.in_use(name) for name in RESOURCES}
        in_use["stored_bytes"] = stored
        days = [{"day": day, **counts} for day, counts in sorted(account.days.items())]
        return tenant.describe() | {"in_use": in_use, "days": days}

    async def add(self, caller: Caller, name: str, quotas: Fields) -> Tenant:
        caller.require("admin")
        if not self._is_private:
            self._planner.check_isolation(len(self._tenants.by_id) + 1)
        return await self._tenants.add(name, new_quotas(quotas, self._planner.defaults.disk_mib))

    async def set_quotas(self, tenant: Tenant, changes: Fields) -> None:
        quotas = changed_quotas(tenant.account.quotas, changes, self._planner.defaults.disk_mib)
        await self._tenants.set_quotas(tenant, quotas)

    async def remove(self, tenant: Tenant) -> None:
        """Remove a tenant with everything it runs and stores. Cancelling the caller does not interrupt this."""
        if tenant.name == DEFAULT:
            raise Conflict(f"the tenant {DEFAULT!r} belongs to the operator", "It cannot be removed.")
        await tasks.uninterrupted(self._remove(tenant))

    async def _remove(self, tenant: Tenant) -> None:
        await self._tenants.disable(tenant)
        self._callers.abort_invalid()
        await tenant.background.end()
        await self._pools.close(tenant)
        await asyncio.gather(*map(self._labs.purge, self._labs.of(tenant)))
        sandboxes = self._sandboxes.of(tenant, with_hidden=True)
        await asyncio.gather(*(self._sandboxes.delete(each, force=True) for each in sandboxes))
        await self._callers.wait(tenant)
        await tasks.in_thread(self._planner.context(tenant).store.remove_tenant, is_slow=True)
        if placer := self._planner.operator.placer:
            await placer.forget(tenant.tenancy)
        self._on_remove(tenant)
        await self._tenants.remove(tenant)

    def keys(self, tenant: Tenant) -> list[Fields]:
        return [each.describe() for each in self._tenants.keys_of(tenant)]

    async def add_key(
        self, caller: Caller, tenant: Tenant, name: str, scopes: list[Scope], expires_in: float | None
    ) -> Fields:
        """Create a key, and describe it with its secret. It gets no more scopes or time than the caller's key has."""
        expires = expires_in and time.time() + expires_in
        for scope in scopes:
            caller.require(scope)
        if caller.key and caller.key.expires:
            expires = min(expires or caller.key.expires, caller.key.expires)
        key, secret = await self._tenants.add_key(tenant, name, scopes, expires)
        return key.describe() | {"key": secret}

    async def revoke_key(self, caller: Caller, tenant: Tenant, key_id: str) -> None:
        """Revoke a key, and abort its open requests."""
        if not (key := self._tenants.key_with_id(key_id)) or key.tenant_id != tenant.id:
            raise NotFound(f"there is no key {key_id!r:.80}", "Give an id from the list of keys.")
        if "admin" in key.scopes and "admin" not in caller.scopes:
            raise AccessDenied("only an admin key can revoke another", "Use one.")
        caller.key = copy.copy(caller.key)  # A request that revokes its own key must not be aborted.
        await self._tenants.revoke(key)
        self._callers.abort_invalid()
