"""Tenants' pools of ready sandboxes, one for each image. Pooled sandboxes count against the tenant's quotas."""

import asyncio
from collections.abc import Callable

from fumehood.config import SandboxOptions
from fumehood.images import image, names
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.model.policy import is_routed
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.lifecycle.warm_pool import WarmPool
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.schemas import PoolIn, ShapeIn
from fumehood.server.tenancy import caches
from fumehood.server.tenancy.admission import Admission, Claim, Reservation
from fumehood.server.tenancy.tenants import Tenant, Tenants

_SHAPE = ("cpus", "memory_mib", "disk_mib", "max_processes", "cold")


class _ChargingFactory(LocalFactory[DetachedController]):
    def __init__(self, plan: Plan, tenant: Tenant) -> None:
        super().__init__(DetachedController, plan)
        self._tenant, self._account = tenant, tenant.account

    async def start(self, is_idle: Callable[[], bool]) -> DetachedController:
        self._account.check_cpu_time()
        has_service = (await self.image()).configuration.start
        with self._account.charge_wall_time(self.options.cpus if has_service else 0):
            self._tenant.controllers.add(controller := await super().start(is_idle))
        return controller


class TenantPool(WarmPool[DetachedController]):
    def __init__(self, tenant: Tenant, name: str, given: PoolIn, plan: Plan, reservation: Reservation) -> None:
        super().__init__(given.size, _ChargingFactory(plan, tenant))
        self.name, self.given, self.plan, self._account = name, given, plan, reservation.account
        self.factory.stack.callback(reservation.release)

    def matches(self, options: SandboxOptions) -> bool:
        declaration, backend = self.plan.choice
        return (
            all(getattr(options, name) == getattr(self.plan.options, name) for name in _SHAPE)
            and ("backend" not in options.from_call or options.backend in ("auto", declaration.name))
            and declaration.isolation in options.isolation
            and not (options.mounts or options.fuel or is_routed(options.network))
            and not (options.join or options.hostname)
            and not options.explicit & backend.unenforced
            and (options.on_expiry == "close" or "pause" in declaration.features)
            and not (options.user and declaration.name == "process")  # Its limits depend on the user.
        )

    def charge(self) -> None:
        """Charge for the CPU time that an image's start command uses in the waiting sandboxes."""
        for controller in self.ready:
            if controller.image.configuration.start:
                self._account.count("cpu_seconds", controller.uncharged_cpu_time())

    def describe(self) -> encoding.Fields:
        shape = {name: getattr(self.plan.options, name) for name in ("cpus", "memory_mib", "disk_mib")}
        counts = {"size": self.size, "ready": len(self.ready)}
        return {"image": self.name, **counts, **shape, "options": self.given.given(ShapeIn)}


class PoolManager:
    def __init__(self, database: Database, planner: Planner, admission: Admission) -> None:
        self._database, self._planner, self._admission = database, planner, admission
        self.all: dict[tuple[Tenant, str], TenantPool] = {}
        self._locks: dict[Tenant, asyncio.Lock] = {}

    def of(self, tenant: Tenant) -> list[TenantPool]:
        return [pool for (owner, _), pool in self.all.items() if owner is tenant]

    def matching(self, tenant: Tenant, options: SandboxOptions) -> TenantPool | None:
        if not self.all or not isinstance(name := options.image or image.DEFAULT, str):
            return None
        pool = self.all.get((tenant, names.canonical(name)))
        return pool if pool and pool.matches(options) else None

    async def load(self, tenants: Tenants) -> None:
        """Start the stored pools again. They were admitted once, so no quota and no queue applies."""
        for row in await self._database.rows(tables.pools):
            with skipping_failure(f"the pool of {row['image']}"):
                tenant, name, given = tenants.with_id(row["tenant_id"]), row["image"], PoolIn(**row["options"])
                plan = self._plan(
                    tenant, self._planner.admitted_options(tenant, given.given(ShapeIn) | {"image": name})
                )
                await self._fill(
                    tenant, name, given, plan, self._admission.restore(tenant.account, _claim(plan, given))
                )

    def _plan(self, tenant: Tenant, options: SandboxOptions) -> Plan:
        return self._planner.first_supported(self._planner.context(tenant), options, Plan.choose)

    async def _open(self, tenant: Tenant, name: str, given: PoolIn) -> TenantPool:
        plan = self._plan(tenant, self._planner.options(tenant, given.given(ShapeIn) | {"image": name}))
        await tenant.image_for(plan.context, name)
        await caches.make_room(tenant, plan.context.store, (claim := _claim(plan, given)).disk_mib)
        return await self._fill(tenant, name, given, plan, await self._admission.reserve(tenant.account, claim))

    async def _fill(self, tenant: Tenant, name: str, given: PoolIn, plan: Plan, reservation: Reservation) -> TenantPool:
        pool = self.all[tenant, name] = TenantPool(tenant, name, given, plan, reservation)
        await pool.open()
        return pool

    async def set(self, tenant: Tenant, name: str, given: PoolIn) -> TenantPool:
        """Create or replace a pool, and wait for its first sandbox. If none starts, the old pool is restored."""
        name = names.canonical(name)
        async with self._lock(tenant):
            old = await self._close(tenant, name)
            try:
                await (pool := await self._open(tenant, name, given)).wait_for(1)
                await caches.check(tenant, pool.plan.context.store)
                await self._database.put(tables.pools, tenant_id=tenant.id, image=name, options=given.given())
            except BaseException as error:
                await self._close(tenant, name)
                if old and isinstance(error, FumehoodError):
                    await self._open(tenant, name, old.given)
                raise
        return pool

    async def refresh(self, tenant: Tenant, name: str) -> None:
        """Restart the pool of an image that has been replaced."""
        if pool := self.all.get((tenant, names.canonical(name))):
            await self.set(tenant, name, pool.given)

    async def remove(self, tenant: Tenant, name: str) -> None:
        name = names.canonical(name)
        async with self._lock(tenant):
            was_stored = await self._database.delete(tables.pools, tenant_id=tenant.id, image=name)
            if not await self._close(tenant, name) and not was_stored:
                raise NotFound(f"there is no pool of {name}", "List the pools to see which exist.")

    def _lock(self, tenant: Tenant) -> asyncio.Lock:
        return self._locks.setdefault(tenant, asyncio.Lock())

    async def _close(self, tenant: Tenant, name: str) -> TenantPool | None:
        if pool := self.all.pop((tenant, name), None):
            await pool.close()
        return pool

    async def close(self, tenant: Tenant | None = None) -> None:
        await asyncio.gather(*(self._close(*key) for key in list(self.all) if tenant in (None, key[0])))


def _claim(plan: Plan, given: PoolIn) -> Claim:
    return Claim.of(plan.options)._replace(sandboxes=1).times(given.size)
