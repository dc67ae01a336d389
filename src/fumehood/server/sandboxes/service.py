"""All of the server's sandboxes: making them, finding them and destroying them."""

import asyncio
import copy
import dataclasses
import re
import time
import weakref
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from typing import TYPE_CHECKING, NamedTuple

from fumehood._util import tasks
from fumehood.backends import Choice
from fumehood.config import Settings
from fumehood.images.image import StoredImage
from fumehood.model.errors import Conflict, InvalidInput, NotFound, SandboxGone
from fumehood.model.image_spec import Image
from fumehood.model.result import Result
from fumehood.sandbox import audit_events, oneshot, sandbox
from fumehood.sandbox.build import builder
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.lifecycle.snapshots import Saved
from fumehood.sandbox.lifecycle.templates import Preparation
from fumehood.server.db import tables
from fumehood.server.sandboxes.pools import TenantPool
from fumehood.server.sandboxes.record import SandboxRecord, Terms
from fumehood.server.sandboxes.start_limiter import StartLimiter
from fumehood.server.schemas import LiveOptionsIn, SandboxIn
from fumehood.server.tenancy.admission import Claim, Reservation
from fumehood.server.tenancy.tenants import Caller, Tenant
from fumehood.storage.store import Store

if TYPE_CHECKING:
    from fumehood.server.service import Service

# How long a client has to open the wire of a sandbox that is not durable.
_FIRST_LEASE = 10.0


class Plan(NamedTuple):
    origin: Saved | None
    settings: Settings
    choice: Choice
    stock: TenantPool | None
    image: StoredImage | None = None  # In place of the one that the settings name.
    preparation: Preparation | None = None
    identity: str | None = None


class SandboxService:
    def __init__(self, service: "Service") -> None:
        self._service = service
        self.all: dict[str, SandboxRecord] = {}
        self.starting = 0
        self._pacer = StartLimiter()
        self.background = tasks.BackgroundTasks()
        self._turns: weakref.WeakValueDictionary[tuple[str, ...], asyncio.Lock] = weakref.WeakValueDictionary()

    def of(self, tenant: Tenant, *, with_sealed: bool = False) -> Iterator[SandboxRecord]:
        own = (each for each in list(self.all.values()) if each.tenant is tenant and not each.is_deleted)
        return (each for each in own if with_sealed or not each.terms.is_sealed)

    def _named(self, tenant: Tenant, name: str) -> SandboxRecord | None:
        """The living one, or else the last to have had the name."""
        named = (each for each in self.of(tenant) if each.terms.name == name)
        return max(named, key=lambda each: each.terms.created, default=None)

    def find(self, tenant: Tenant, reference: str) -> SandboxRecord:
        hosted = self.all.get(reference) or self._named(tenant, reference)
        if hosted is None or hosted.tenant is not tenant or hosted.is_deleted or hosted.terms.is_sealed:
            raise NotFound(f"there is no sandbox {reference!r:.80}", "`fumehood ls` lists those that there are.")
        return hosted

    def plan(self, tenant: Tenant, settings: Settings, snapshot: str | None, *, is_32_bit: bool) -> Plan:
        plans = self._service.plans
        if not snapshot and not is_32_bit and (stock := self._service.pools.suiting(tenant, settings)):
            declaration = stock.choice.declaration
            settings = dataclasses.replace(settings, backend=declaration.name, isolation=(declaration.isolation,))
            return Plan(None, settings, stock.choice, stock)
        needs = frozenset(["i386"] if is_32_bit else [])
        return Plan(*plans.first_that_works(settings, lambda each: sandbox.plan_with(snapshot, each, needs)), None)

    async def create(
        self, caller: Caller, body: SandboxIn, idempotency: list[str] | None, *, ensure: bool
    ) -> tuple[SandboxRecord, bool]:
        """Returns it, and whether it is new."""
        tenant, is_operator = caller.tenant, caller.key is None
        if body.name and re.fullmatch("[0-9a-f]{12}", body.name):
            raise InvalidInput(
                f"{body.name!r} would pass for an id", "Choose a name that is not 12 hexadecimal digits."
            )
        async with AsyncExitStack() as turns:
            if idempotency:
                await turns.enter_async_context(self.turn(tenant.id, "key", idempotency[0]))
                if earlier := self.made_with(tenant, idempotency):
                    return earlier, False
            if body.name:
                await turns.enter_async_context(self.turn(tenant.id, "name", body.name))
                if (known := self._named(tenant, body.name)) and known.status != "closed":
                    if not ensure:
                        raise Conflict(
                            f"there is a sandbox named {body.name!r} already", "Use ensure, or another name."
                        )
                    await known.resume()
                    return known, False
            settings = self._service.plans.settings_for(tenant, body.given(LiveOptionsIn), is_operator=is_operator)
            lease = body.lease or (None if body.durable else _FIRST_LEASE)
            terms = Terms(body.name, body.labels, body.wake, lease, body.durable, is_operator, idempotency=idempotency)
            return await self.start(
                tenant, self.plan(tenant, settings, body.snapshot, is_32_bit=body.i386), terms
            ), True

    def turn(self, *key: str) -> asyncio.Lock:
        return self._turns.setdefault(key, asyncio.Lock())

    def made_with(self, tenant: Tenant, idempotency: list[str]) -> SandboxRecord | None:
        for hosted in self.of(tenant):
            if hosted.terms.idempotency == idempotency:
                return hosted
            if hosted.terms.idempotency and hosted.terms.idempotency[0] == idempotency[0]:
                raise Conflict("that Idempotency-Key came with another request", "Use a new key for each sandbox.")
        return None

    async def reserve(
        self, tenant: Tenant, settings: Settings, undo: ExitStack | AsyncExitStack
    ) -> tuple[Reservation, Reservation]:
        """Its place among the tenant's sandboxes, and room for its machine."""
        ledger = self._service.ledger
        undo.callback((place := await ledger.reserve(tenant.account, Claim(sandboxes=1))).release)
        undo.callback((room := await ledger.reserve(tenant.account, Claim.of(settings))).release)
        return place, room

    @asynccontextmanager
    async def building(self, tenant: Tenant, settings: Settings) -> AsyncIterator[Settings]:
        """A build is charged as a sandbox that uses one processor all the time."""
        settings = self._service.plans.for_builds(settings)
        async with tenant.bringing:
            room = await self._service.ledger.reserve(tenant.account, Claim(0, 1, settings.build_memory_mib, 1))
            try:
                with tenant.account.by_the_clock():
                    yield settings
            finally:
                room.release()

    async def run_module(self, tenant: Tenant, order: ExecRequest) -> Result:
        with ExitStack() as stack:
            await self.reserve(tenant, order.settings, stack)
            with tenant.account.by_the_clock():
                return await oneshot.perform(order)

    async def start(
        self, tenant: Tenant, plan: Plan, terms: Terms, reserved: tuple[Reservation, Reservation] | None = None
    ) -> SandboxRecord:
        """What is `reserved` already is released if this fails."""
        origin, settings, choice, stock, image, *_ = plan
        if isinstance(settings.image, Image):
            async with self.building(tenant, settings) as for_it:
                image = await builder.build(Store.of(for_it), settings.image, for_it)
        async with AsyncExitStack() as undo:
            for each in reserved or ():
                undo.callback(each.release)
            reservations = reserved or await self.reserve(tenant, settings, undo)
            started, metrics = time.monotonic(), self._service.metrics
            controller = stock.take() if stock else None
            source = "pool" if controller else "snapshot" if origin else "image"
            if stock:
                metrics.pool.labels("hit" if controller else "miss").inc()
            if controller:
                undo.push_async_callback(controller.close)
                await controller.reassign(settings)
            else:
                controller = await self._start_machine(tenant, plan, image)
                undo.push_async_callback(controller.close)
            metrics.start.labels(choice.declaration.name, source).observe(time.monotonic() - started)
            hosted = await self._take_in(tenant, controller, terms, reservations)
            undo.pop_all()
        return hosted

    async def _start_machine(self, tenant: Tenant, plan: Plan, image: StoredImage | None) -> DetachedController:
        self.starting += 1
        try:
            if not plan.origin:  # A pull must not hold up the tenant's other starts.
                image = image or await tenant.image_for(plan.settings)
            controller = DetachedController(plan.choice, plan.settings, image, plan.origin)
            controller.preparation, controller.id = plan.preparation, plan.identity or controller.id
            # A start command can spin while its template is made, and then there is no machine to ask.
            has_service = image and image.configuration.start
            async with AsyncExitStack() as turns:
                for turn in () if plan.settings.placer else (tenant.starts, self._pacer.turn()):  # Or Ray paces them.
                    await turns.enter_async_context(turn)
                with tenant.account.by_the_clock(plan.settings.cpus if has_service else 0):
                    await controller.start()
            return controller
        finally:
            self.starting -= 1

    async def _take_in(
        self,
        tenant: Tenant,
        controller: DetachedController,
        terms: Terms,
        reservations: tuple[Reservation, Reservation],
    ) -> SandboxRecord:
        if tenant.is_removed:
            raise SandboxGone("the tenant was removed")
        hosted = self.all[controller.id] = SandboxRecord(self._service, controller.id, tenant, terms)
        try:
            hosted.keep(controller, *reservations)
            controller.expiry.start()
            tenant.account.count("sandboxes")
            if terms.durable:
                controller.outlive()  # If the server dies before the row is written, the next removes the orphan.
                await hosted.save()
                place = audit_events.place(controller.choice, controller.settings, controller.id, controller.image.name)
                audit_events.add(controller.settings, "sandbox.created", place | {"name": terms.name})
        except BaseException:
            await self.delete(hosted, force=True)
            raise
        return hosted

    async def fork(self, source: SandboxRecord, count: int) -> list[SandboxRecord]:
        controller, old = await source.awake(), source.terms
        source.check_offered(controller)
        async with AsyncExitStack() as undo:
            reservations = [await self.reserve(source.tenant, controller.settings, undo) for _ in range(count)]
            controllers, forks = await controller.fork(count), []
            for fork in controllers:
                undo.push_async_callback(fork.close)
            for fork, reserved in zip(controllers, reservations, strict=True):
                terms = Terms(
                    None, old.labels, old.wake, old.lease, old.durable, old.is_operators, e2b=copy.deepcopy(old.e2b)
                )
                forks.append(await self._take_in(source.tenant, fork, terms, reserved))
                undo.push_async_callback(self.delete, forks[-1], force=True)
            undo.pop_all()
        return forks

    async def delete(self, hosted: SandboxRecord, *, force: bool = False) -> None:
        """With `force`, its volumes are not saved. Otherwise it stays if the quota has no room for them."""
        if hosted.gone:
            return await self.forget(hosted)
        controller = hosted.controller
        if (
            not force
            and controller.status == "running"
            and controller.settings.mounts
            and hosted.tenant.tenancy.max_stored_bytes is not None
        ):
            await controller.save_volumes()
        hosted.is_deleted = True
        try:
            await controller.close(discard=force)
        finally:
            await self.forget(hosted)

    def discard(self, hosted: SandboxRecord) -> None:
        """Its owner need not wait for that."""

        async def soon() -> None:
            await asyncio.sleep(0.001)  # The reply goes first.
            await self.delete(hosted, force=True)

        hosted.refund()
        hosted.is_deleted = True
        self.background.start(tasks.uninterrupted(soon()))

    async def forget(self, hosted: SandboxRecord) -> None:
        hosted.is_deleted = True
        if self.all.pop(hosted.id, None) and hosted.terms.durable:
            await self._service.database.delete(tables.sandboxes, id=hosted.id)

    def on_end(self, hosted: SandboxRecord) -> None:
        for token in hosted.terms.ports:
            self._service.ports.pop(token, None)
        hosted.terms.ports = {}
