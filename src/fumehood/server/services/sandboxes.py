"""Creating, finding and changing a tenant's long-lived sandboxes."""

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext

from fumehood.config import SandboxOptions
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.model.result import ConnectionInfo
from fumehood.server.sandboxes import pinning
from fumehood.server.sandboxes.manager import SandboxManager, check_not_an_id
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.schemas import NetworkIn
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenant

# How long a client has to connect to a sandbox that is not durable.
_FIRST_LEASE = 10.0


class SandboxService:
    def __init__(self, manager: SandboxManager, planner: Planner) -> None:
        self._manager, self._planner = manager, planner

    def _named(self, tenant: Tenant, name: str) -> SandboxRecord | None:
        """Return the newest sandbox with that name, which is the live one if there is one."""
        named = (each for each in self._manager.of(tenant) if each.meta.name == name)
        return max(named, key=lambda each: each.meta.created, default=None)

    def find(self, caller: Caller, reference: str) -> SandboxRecord:
        """Return the caller's sandbox with that id or name. Another tenant's looks like one that does not exist."""
        sandbox = self._manager.all.get(reference) or self._named(caller.tenant, reference)
        if sandbox is None or sandbox.tenant is not caller.tenant or sandbox.is_deleted or sandbox.meta.is_hidden:
            raise NotFound(f"there is no sandbox {reference!r:.80}", "`fumehood ls` lists the sandboxes.")
        caller.audit_fields["sandbox"] = sandbox.id
        caller.audit_network = None if sandbox.gone else sandbox.controller.options.network
        return sandbox

    def all(self, caller: Caller) -> list[SandboxRecord]:
        """Return the caller's durable sandboxes, oldest first."""
        return sorted((each for each in self._manager.of(caller.tenant) if each.meta.durable), key=lambda e: e.cursor)

    async def create(
        self,
        caller: Caller,
        meta: SandboxMeta,
        given: Fields,
        snapshot: str | None = None,
        *,
        i386: bool = False,
        ensure: bool = False,
    ) -> tuple[SandboxRecord, bool]:
        """Return a sandbox, and whether it is new. With `ensure`, an existing sandbox of that name is resumed."""
        check_not_an_id(name := meta.name)
        async with self.idempotent(caller, meta.idempotency) as earlier:
            if earlier:
                return earlier, False
            async with self._manager.lock(caller.tenant, "name", name) if name else nullcontext():
                existing = self._named(caller.tenant, name) if name else None
                if existing and existing.gone and existing.is_set_aside:  # It keeps its name, since it may come back.
                    raise Conflict(f"the name {name!r} is taken, and {existing.gone.cause}", existing.gone.hint)
                if existing and existing.status != "closed":
                    if not ensure:
                        raise Conflict(f"there is a sandbox named {name!r} already", "Use ensure, or another name.")
                    await existing.resume()
                    caller.audit_fields["sandbox"] = existing.id
                    return existing, False
                options = self._planner.options(caller.tenant, given, is_operator=caller.is_operator, may_ask=True)
                return await self.start(caller, meta, options, snapshot, i386=i386), True

    @asynccontextmanager
    async def idempotent(self, caller: Caller, idempotency: list[str] | None) -> AsyncIterator[SandboxRecord | None]:
        """Lock an idempotency key, and yield the sandbox that an earlier request with that key created, if any."""
        caller.starts_sandbox = True
        if not idempotency:
            yield None
            return
        async with self._manager.lock(caller.tenant, "key", idempotency[0]):
            owned = self._manager.of(caller.tenant)
            if earlier := next((each for each in owned if (each.meta.idempotency or [])[:1] == idempotency[:1]), None):
                if earlier.meta.idempotency != idempotency:
                    raise Conflict("that Idempotency-Key came with another request", "Use a new key for each sandbox.")
                caller.audit_fields["sandbox"] = earlier.id
            yield earlier

    async def start(
        self, caller: Caller, meta: SandboxMeta, options: SandboxOptions, snapshot: str | None, *, i386: bool = False
    ) -> SandboxRecord:
        meta.created, meta.by_operator = time.time(), caller.is_operator
        meta.lease = meta.lease or (None if meta.durable else _FIRST_LEASE)
        tenant, manager = caller.tenant, self._manager
        if snapshot is None:
            sandbox = await manager.start(tenant, manager.plan(tenant, options, meta, i386=i386), meta)
        else:
            sandbox = await manager.start_from_snapshot(tenant, options, meta, snapshot)
        caller.audit_fields["sandbox"] = sandbox.id
        if meta.name and not meta.durable:  # It has no `sandbox.created` entry to give its name.
            caller.audit_fields["sandbox_name"] = meta.name
        return sandbox

    async def connections(self, sandbox: SandboxRecord, after: int) -> list[ConnectionInfo]:
        return await self._manager.connections(sandbox, after)

    async def fork(self, sandbox: SandboxRecord, count: int) -> list[SandboxRecord]:
        return await self._manager.fork(sandbox, count)

    async def rollback(self, sandbox: SandboxRecord, snapshot: str) -> None:
        async def change() -> None:
            async with AsyncExitStack() as pinned:
                controller = sandbox.controller
                await controller.rollback_to(await pinning.pin_snapshot(controller.context.store, snapshot, pinned))

        await sandbox.with_resources(change)

    async def delete(self, sandbox: SandboxRecord, *, force: bool = False) -> None:
        await self._manager.delete(sandbox, force=force)

    def on_disconnect(self, sandbox: SandboxRecord) -> None:
        """Delete a sandbox that is not durable if its last client has disconnected."""
        if not sandbox.meta.durable and not sandbox.watchers and not sandbox.gone:
            self._manager.discard(sandbox)

    async def set_network(self, caller: Caller, sandbox: SandboxRecord, given: NetworkIn | None) -> None:
        tenant, is_operator = caller.tenant, caller.is_operator
        network = self._planner.network(tenant, given, is_operator=is_operator, may_ask=True) if given else None
        await (await sandbox.wake()).set_network(network)
        # Otherwise a change to an E2B secret would bring the old network back.
        sandbox.meta.e2b.get("network", {}).pop("rules", None)
        sandbox.meta.e2b.pop("is_stale", None)
