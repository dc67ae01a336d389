"""Each tenant's pools, one for an image. What a pool keeps ready counts against the tenant's quotas."""

import asyncio
from collections import deque

from fumehood import forms, progress, tasks
from fumehood.backends import Choice
from fumehood.config import Settings
from fumehood.errors import FumehoodError, NotFound
from fumehood.images import image, names
from fumehood.policy import is_routed
from fumehood.sandbox import live
from fumehood.sandbox.keeping import Keeping
from fumehood.sandbox.lasting import LastingKeeper
from fumehood.sandbox.pool import Pool
from fumehood.server import tables
from fumehood.server.database import Database
from fumehood.server.ledger import Claim, Ledger, Reservation
from fumehood.server.plans import Plans
from fumehood.server.schemas import PoolIn, ShapeIn
from fumehood.server.tenants import Tenant, Tenants

_SHAPE = ("cpus", "memory_mib", "disk_mib", "max_processes", "cold")


class Stock(Pool):
    _kind, _origin = LastingKeeper, None

    def __init__(self, name: str, given: PoolIn, settings: Settings, choice: Choice, room: Reservation) -> None:
        self._set_up(given.size, settings, choice, is_bare=True)
        self.name, self.given, self.room, self.choice = name, given, room, choice

    def suits(self, settings: Settings) -> bool:
        declaration = self.choice.declaration
        return (
            all(getattr(settings, name) == getattr(self._settings, name) for name in _SHAPE)
            and ("backend" not in settings.passed or settings.backend in ("auto", declaration.name))
            and declaration.isolation in settings.isolation
            and not (settings.mounts or settings.fuel or is_routed(settings.network))
            and not settings.asked & self.choice.backend.unenforced
            and (settings.on_expiry == "close" or "pause" in declaration.features)
            and not (settings.user and declaration.name == "process")  # What that can enforce depends on the user.
        )

    def take(self) -> LastingKeeper | None:
        return keeper if isinstance(keeper := self._take(), LastingKeeper) else None

    def charge(self) -> None:
        """An image's start command may be at work in those that wait."""
        account = self.room.account
        for keeper in self._ready:
            if isinstance(keeper, LastingKeeper) and keeper.image.configuration.start:
                account.count("cpu_seconds", keeper.uncharged_cpu_time())

    async def _start_one(self) -> Keeping:
        self.room.account.check_cpu_time()
        has_service = (await self._own_image()).configuration.start
        with self.room.account.by_the_clock(self._settings.cpus if has_service else 0):
            return await super()._start_one()

    async def empty(self) -> None:
        """It fills again when it is next asked for one."""
        waiting, self._ready = self._ready, deque()
        await asyncio.gather(
            *map(tasks.end, list(self._filling)), *(each.close() for each in waiting if isinstance(each, Keeping))
        )

    def describe(self) -> forms.Fields:
        shape = {name: getattr(self._settings, name) for name in _SHAPE[:3]}
        return {"image": self.name, "size": self.size, "ready": self.ready, **shape}

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            self.room.release()


class Pools:
    def __init__(self, database: Database, plans: Plans, ledger: Ledger) -> None:
        self._database, self._plans, self._ledger = database, plans, ledger
        self.all: dict[tuple[Tenant, str], Stock] = {}
        self._changing: dict[Tenant, asyncio.Lock] = {}

    def of(self, tenant: Tenant) -> list[Stock]:
        return [stock for (owner, _), stock in self.all.items() if owner is tenant]

    def suiting(self, tenant: Tenant, settings: Settings) -> Stock | None:
        if not self.all or not isinstance(name := settings.image or image.DEFAULT, str):
            return None
        stock = self.all.get((tenant, names.canonical(name)))
        return stock if stock and stock.suits(settings) else None

    async def load(self, tenants: Tenants) -> None:
        for row in await self._database.rows(tables.pools):
            try:
                await self._open(tenants.by_id[row["tenant_id"]], row["image"], PoolIn(**row["options"]))
            except FumehoodError as error:
                progress.log.warning("The pool of %s does not start: %s", row["image"], error.cause)

    async def _open(self, tenant: Tenant, name: str, given: PoolIn) -> Stock:
        settings = self._plans.settings_for(tenant, given.given(ShapeIn) | {"image": name}, is_operator=False)
        _, settings, choice = self._plans.first_that_works(settings, lambda each: live.plan_with(None, each))
        await tenant.image_for(settings)
        count = given.size
        claim = Claim(count, count * settings.cpus, count * settings.memory_mib, count)
        stock = Stock(name, given, settings, choice, await self._ledger.reserve(tenant.account, claim))
        self.all[tenant, name] = stock
        return await stock

    async def set(self, tenant: Tenant, name: str, given: PoolIn) -> Stock:
        """Returns once one sandbox has started. If none does, the pool that was there stays."""
        name = names.canonical(name)
        async with self._turn(tenant):
            old = await self._close(tenant, name)
            try:
                await (stock := await self._open(tenant, name, given))._until(1)
                await self._database.put(tables.pools, tenant_id=tenant.id, image=name, options=given.given())
            except BaseException as error:
                await self._close(tenant, name)
                if old and isinstance(error, FumehoodError):
                    await self._open(tenant, name, old.given)
                raise
        return stock

    async def renew(self, tenant: Tenant, name: str) -> None:
        """Its image has been replaced."""
        if stock := self.all.get((tenant, names.canonical(name))):
            await self.set(tenant, name, stock.given)

    async def remove(self, tenant: Tenant, name: str) -> None:
        name = names.canonical(name)
        async with self._turn(tenant):
            was_stored = await self._database.delete(tables.pools, tenant_id=tenant.id, image=name)
            if not await self._close(tenant, name) and not was_stored:
                raise NotFound(f"there is no pool of {name}", "List the pools to see those that there are.")

    def _turn(self, tenant: Tenant) -> asyncio.Lock:
        return self._changing.setdefault(tenant, asyncio.Lock())

    async def _close(self, tenant: Tenant, name: str) -> Stock | None:
        if stock := self.all.pop((tenant, name), None):
            await stock.close()
        return stock

    async def close(self, tenant: Tenant | None = None) -> None:
        await asyncio.gather(*(self._close(*key) for key in list(self.all) if tenant in (None, key[0])))
