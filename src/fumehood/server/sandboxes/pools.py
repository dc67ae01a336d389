"""Tenants' pools of ready sandboxes, one for each image. Pooled sandboxes count against the tenant's quotas."""

import asyncio
from collections import deque

from fumehood._util import progress, tasks
from fumehood.backends import Choice
from fumehood.config import Settings
from fumehood.images import image, names
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.model.policy import is_routed
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.pool import Pool
from fumehood.sandbox.sandbox import plan_with
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.schemas import PoolIn, ShapeIn
from fumehood.server.tenancy.admission import Admission, Claim, Reservation
from fumehood.server.tenancy.tenants import Tenant, Tenants

_SHAPE = ("cpus", "memory_mib", "disk_mib", "max_processes", "cold")


class TenantPool(Pool):
    _kind, _origin = DetachedController, None

    def __init__(self, name: str, given: PoolIn, settings: Settings, choice: Choice, reservation: Reservation) -> None:
        self._set_up(given.size, settings, choice, is_bare=True)
        self.name, self.given, self.reservation, self.choice = name, given, reservation, choice

    def matches(self, settings: Settings) -> bool:
        declaration = self.choice.declaration
        return (
            all(getattr(settings, name) == getattr(self._settings, name) for name in _SHAPE)
            and ("backend" not in settings.passed or settings.backend in ("auto", declaration.name))
            and declaration.isolation in settings.isolation
            and not (settings.mounts or settings.fuel or is_routed(settings.network))
            and not settings.asked & self.choice.backend.unenforced
            and (settings.on_expiry == "close" or "pause" in declaration.features)
            and not (settings.user and declaration.name == "process")  # Its limits depend on the user.
        )

    def take(self) -> DetachedController | None:
        return controller if isinstance(controller := self._take(), DetachedController) else None

    def charge(self) -> None:
        """Charge for the CPU time that an image's start command uses in the waiting sandboxes."""
        account = self.reservation.account
        for controller in self._ready:
            if isinstance(controller, DetachedController) and controller.image.configuration.start:
                account.count("cpu_seconds", controller.uncharged_cpu_time())

    async def _start_one(self) -> Controller:
        self.reservation.account.check_cpu_time()
        has_service = (await self._own_image()).configuration.start
        with self.reservation.account.charge_wall_time(self._settings.cpus if has_service else 0):
            return await super()._start_one()

    async def drain(self) -> None:
        """Close the waiting sandboxes. The pool refills when a sandbox is next requested."""
        waiting, self._ready = self._ready, deque()
        await asyncio.gather(
            *map(tasks.end, list(self._filling)), *(each.close() for each in waiting if isinstance(each, Controller))
        )

    def describe(self) -> encoding.Fields:
        shape = {name: getattr(self._settings, name) for name in _SHAPE[:3]}
        return {"image": self.name, "size": self.size, "ready": self.ready, **shape}

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            self.reservation.release()


class PoolManager:
    def __init__(self, database: Database, planner: Planner, admission: Admission) -> None:
        self._database, self._planner, self._admission = database, planner, admission
        self.all: dict[tuple[Tenant, str], TenantPool] = {}
        self._locks: dict[Tenant, asyncio.Lock] = {}

    def of(self, tenant: Tenant) -> list[TenantPool]:
        return [pool for (owner, _), pool in self.all.items() if owner is tenant]

    def matching(self, tenant: Tenant, settings: Settings) -> TenantPool | None:
        if not self.all or not isinstance(name := settings.image or image.DEFAULT, str):
            return None
        pool = self.all.get((tenant, names.canonical(name)))
        return pool if pool and pool.matches(settings) else None

    async def load(self, tenants: Tenants) -> None:
        for row in await self._database.rows(tables.pools):
            try:
                await self._open(tenants.by_id[row["tenant_id"]], row["image"], PoolIn(**row["options"]))
            except FumehoodError as error:
                progress.log.warning("The pool of %s failed to start: %s", row["image"], error.cause)

    async def _open(self, tenant: Tenant, name: str, given: PoolIn) -> TenantPool:
        settings = self._planner.settings_for(tenant, given.given(ShapeIn) | {"image": name})
        _, settings, choice = self._planner.first_supported(settings, lambda each: plan_with(None, each))
        await tenant.image_for(settings)
        count = given.size
        claim = Claim(count, count * settings.cpus, count * settings.memory_mib, count)
        pool = TenantPool(name, given, settings, choice, await self._admission.reserve(tenant.account, claim))
        self.all[tenant, name] = pool
        return await pool

    async def set(self, tenant: Tenant, name: str, given: PoolIn) -> TenantPool:
        """Create or replace a pool, and wait for its first sandbox. If none starts, the old pool is restored."""
        name = names.canonical(name)
        async with self._lock(tenant):
            old = await self._close(tenant, name)
            try:
                await (pool := await self._open(tenant, name, given))._until(1)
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
