"""Starts, tracks and deletes all of the server's sandboxes, and reserves the resources that they use."""

import asyncio
import copy
import dataclasses
import functools
import re
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from typing import Any

import msgspec

from fumehood import plugins
from fumehood._util import progress, tasks
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.model.encoding import Fields
from fumehood.model.errors import ErrorCode, InvalidInput, NotFound, SandboxGone, code_of
from fumehood.model.image_spec import Image
from fumehood.model.result import ConnectionInfo, Result
from fumehood.network.log import MAX_ENTRIES
from fumehood.sandbox import audit_events
from fumehood.sandbox.build import builder
from fumehood.sandbox.exec import plugin
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.detached import CpuTime, DetachedController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes import pinning
from fumehood.server.sandboxes.activity import Activity, ActivityStore
from fumehood.server.sandboxes.planner import Planner, on_backend
from fumehood.server.sandboxes.pools import PoolManager, TenantPool
from fumehood.server.sandboxes.record import UNKNOWN_SHAPE, Reservations, SandboxMeta, SandboxRecord
from fumehood.server.sandboxes.start_limiter import StartLimiter
from fumehood.server.tenancy import caches
from fumehood.server.tenancy.admission import NOTHING, Admission, Claim, Reservation
from fumehood.server.tenancy.tenants import Redact, Tenant, Tenants, audit_as


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PooledPlan(Plan):
    pool: TenantPool


class SandboxManager:
    """The sandboxes of every tenant. It enforces quotas; `SandboxService` checks who may use which sandbox."""

    def __init__(
        self,
        database: Database,
        vault: Vault,
        planner: Planner,
        admission: Admission,
        pools: PoolManager,
        metrics: Metrics,
        redact: Redact,
    ) -> None:
        self._database, self._vault, self._planner = database, vault, planner
        self._admission, self._pools, self._metrics, self.redact = admission, pools, metrics, redact
        self.all: dict[str, SandboxRecord] = {}
        self.ports: dict[str, SandboxRecord] = {}  # By the token of each published port.
        self.starting = 0
        self.background = tasks.BackgroundTasks()
        self._activity = ActivityStore(database, vault)
        self._limiter = StartLimiter()
        self._locks: weakref.WeakValueDictionary[tuple[str, ...], asyncio.Lock] = weakref.WeakValueDictionary()

    def of(self, tenant: Tenant, *, with_hidden: bool = False) -> Iterator[SandboxRecord]:
        owned = (each for each in list(self.all.values()) if each.tenant is tenant and not each.is_deleted)
        return (each for each in owned if with_hidden or not each.meta.is_hidden)

    def lock(self, tenant: Tenant, kind: str, name: str) -> asyncio.Lock:
        """Return the lock that serializes a tenant's requests for one sandbox name, idempotency key or volume."""
        return self._locks.setdefault((tenant.id, kind, name), asyncio.Lock())

    def plan(
        self, tenant: Tenant, options: SandboxOptions, meta: SandboxMeta, snapshot: str | None = None, *, i386: bool
    ) -> Plan:
        context = self._planner.context(tenant, is_operator=meta.by_operator)
        if not snapshot and not i386 and (pool := self._pools.matching(tenant, options)):
            return _PooledPlan(context, on_backend(options, pool.plan.choice.declaration), pool.plan.choice, pool=pool)
        plan = functools.partial(snapshots.plan_for, snapshot=snapshot, needs=frozenset(["i386"] if i386 else []))
        return self._planner.first_supported(context, options, plan)

    async def _reserve(self, tenant: Tenant, claim: Claim, beside: Claim = NOTHING) -> Reservation:
        await caches.make_room(tenant, self._planner.store_of(tenant), claim.disk_mib)
        return await self._admission.reserve(tenant.account, claim, beside=beside)

    async def reserve(self, tenant: Tenant, options: SandboxOptions, undo: ExitStack | AsyncExitStack) -> Reservations:
        """Reserve the resources of one running sandbox. Closing `undo` releases them."""
        machine = Claim.of(options)
        reserved = Reservations.split(await self._reserve(tenant, machine._replace(sandboxes=1)), machine)
        undo.callback(reserved.release)
        return reserved

    def restore(self, tenant: Tenant, machine: Claim | None) -> Reservations:
        """Charge for a sandbox that was admitted before a restart, whatever the limits are now."""
        restore = functools.partial(self._admission.restore, tenant.account)
        return Reservations(restore(Claim(sandboxes=1)), restore(machine) if machine else None)

    async def reserve_to_resume(self, sandbox: SandboxRecord, held: Reservation | None) -> Reservation:
        sandbox.tenant.account.check_cpu_time()
        self.check_offered(sandbox.meta, options := sandbox.controller.options)
        return held or await self._reserve(sandbox.tenant, Claim.of(options))

    def check_offered(self, meta: SandboxMeta, options: SandboxOptions) -> None:
        """Raise an error if the operator no longer offers a sandbox's backend."""
        if not meta.is_lab and not meta.by_operator:
            self._planner.candidates(options)

    @asynccontextmanager
    async def building(
        self, tenant: Tenant, context: Context, options: SandboxOptions | None = None
    ) -> AsyncIterator[SandboxOptions]:
        """Yield the options for an image build, which is charged as a sandbox that keeps one processor busy."""
        async with tenant.image_lock:
            host = context.host
            reservation = await self._reserve(tenant, Claim(0, 1, host.build_memory_mib, 1, host.build_disk_mib))
            try:
                with tenant.account.charge_wall_time():
                    yield self._planner.for_builds(context, options or self._planner.defaults)
            finally:
                reservation.release()

    async def run_module(self, tenant: Tenant, plan: Plan, request: ExecRequest) -> Result:
        """Run a WebAssembly module. It has no machine, but it counts against the same quotas."""
        backend = plan.choice.backend
        assert isinstance(backend, plugins.Backend)
        with ExitStack() as stack:
            await self.reserve(tenant, plan.options.replace(disk_mib=0), stack)
            with tenant.account.charge_wall_time():
                return await plugin.run(plan.context, backend, plan.choice.info, request)

    async def start(
        self, tenant: Tenant, plan: Plan, meta: SandboxMeta, reserved: Reservations | None = None, id: str | None = None
    ) -> SandboxRecord:
        """Start a sandbox, or take one from a pool. If that fails, `reserved` is released."""
        pool, options = plan.pool if isinstance(plan, _PooledPlan) else None, plan.options
        if isinstance(options.image, Image) and not plan.image:
            async with self.building(tenant, plan.context, options) as build_options:
                plan = plan.replace(image=await builder.build(plan.context, build_options, options.image))
        async with AsyncExitStack() as undo:
            if reserved:
                undo.callback(reserved.release)
            reserved = reserved or await self.reserve(tenant, options, undo)
            # A start that fails may have unpacked more than the quota has room for.
            undo.push_async_callback(caches.make_room, tenant, store := self._planner.store_of(tenant), 0)
            started, controller = time.monotonic(), pool.take() if pool else None
            source = "pool" if controller else "snapshot" if plan.origin else "image"
            if pool:
                self._metrics.pool.labels("hit" if controller else "miss").inc()
            if controller:
                undo.push_async_callback(controller.close)
                await controller.reassign(plan)
            else:
                controller = await self._start_machine(tenant, plan, id, undo)
            if not meta.is_lab:  # A lab has been promised its room, perhaps by an earlier server.
                await caches.check(tenant, store)
            self._metrics.start.labels(controller.backend.name, source).observe(time.monotonic() - started)
            sandbox = await self._register(tenant, controller, meta, reserved)
            undo.pop_all()
        return sandbox

    async def start_from_snapshot(
        self, tenant: Tenant, options: SandboxOptions, meta: SandboxMeta, name: str
    ) -> SandboxRecord:
        """Start a sandbox from the snapshot that has this name when the request leaves the queue."""
        plan = self.plan(tenant, options, meta, name, i386=False)
        while True:
            async with AsyncExitStack() as pinned, AsyncExitStack() as undo:
                claim, reserved = Claim.of(plan.options), await self.reserve(tenant, plan.options, undo)
                origin = await pinning.pin_snapshot(plan.context.store, name, pinned)
                restore = functools.partial(snapshots.plan_restore, saved=origin)
                plan = self._planner.first_supported(plan.context, options, restore)
                if Claim.of(plan.options) == claim:  # Otherwise a snapshot of another size has replaced it.
                    sandbox = await self.start(tenant, plan, meta, reserved)
                    undo.pop_all()
                    return sandbox

    async def start_hidden(self, tenant: Tenant, given: Fields, files_of: str | None = None) -> SandboxRecord:
        """Start a sandbox for the server's own use, at the tenant's expense. `files_of` names a snapshot."""
        options, meta = self._planner.options(tenant, given), SandboxMeta(is_hidden=True)
        if files_of:
            return await self.start_from_snapshot(tenant, options.replace(cold=True), meta, files_of)
        return await self.start(tenant, self.plan(tenant, options, meta, i386=False), meta)

    @asynccontextmanager
    async def session(
        self, tenant: Tenant, plan: Plan, meta: SandboxMeta, reserved: Reservations | None = None
    ) -> AsyncIterator[LocalGuest]:
        """Start a sandbox and yield its guest. Afterwards, save its volumes and destroy it in the background."""
        sandbox = await self.start(tenant, plan, meta, reserved)
        try:
            async with sandbox.use() as guest:
                yield guest
            if not all(each.read_only for each in plan.options.mounts):
                await sandbox.controller.close()
        finally:
            self.discard(sandbox)

    async def _start_machine(
        self, tenant: Tenant, plan: Plan, id: str | None, undo: AsyncExitStack
    ) -> DetachedController:
        self.starting += 1
        try:
            async with AsyncExitStack() as pinned, AsyncExitStack() as slots:
                # Pull before taking a slot, so that a pull does not block the tenant's other starts.
                if not plan.origin:
                    plan = plan.replace(image=await pinning.pin_image(tenant, plan, pinned))
                tenant.controllers.add(controller := DetachedController(plan, id=id))
                undo.push_async_callback(controller.close)
                # A start command can spin while its template is built, when there is no machine to measure yet.
                has_service = plan.image and plan.image.configuration.start
                for slot in () if plan.context.placer else (tenant.starts, self._limiter.slot()):  # Ray has its own.
                    await slots.enter_async_context(slot)
                with tenant.account.charge_wall_time(plan.options.cpus if has_service else 0):
                    await controller.start()
            return controller
        finally:
            self.starting -= 1

    async def _register(
        self, tenant: Tenant, controller: DetachedController, meta: SandboxMeta, reserved: Reservations
    ) -> SandboxRecord:
        if tenant.is_removed:
            raise SandboxGone("the tenant was removed")
        sandbox = self.all[controller.id] = SandboxRecord(self, controller.id, tenant, meta)
        try:
            sandbox.bind(controller, reserved)
            controller.start_timers()
            tenant.account.count("sandboxes")
            if meta.durable:
                controller.detach()  # If the server dies before the row is written, the next one removes the orphan.
                await sandbox.save()
                options, log = controller.options, controller.context.audit_log
                fields = audit_events.sandbox_fields(controller.backend, options, controller.id, controller.image.name)
                audit_events.add(log, "sandbox.created", fields | {"name": meta.name}, options.network)
        except BaseException:
            await self.delete(sandbox, force=True)
            raise
        return sandbox

    async def fork(self, source: SandboxRecord, count: int) -> list[SandboxRecord]:
        """Make `count` copies of a sandbox. If any of them fails, none is kept."""
        controller, old = await source.wake(), source.meta
        self.check_offered(old, controller.options)
        async with AsyncExitStack() as undo:
            machine = Claim.of(controller.options)
            granted = await self._reserve(source.tenant, machine._replace(sandboxes=1).times(count), beside=machine)
            reservations = [Reservations.split(granted, machine) for _ in range(count)]
            for reserved in reservations:
                undo.callback(reserved.release)
            controllers, forks = await controller.fork(count), []
            for fork in controllers:
                undo.push_async_callback(fork.close)
            for fork, reserved in zip(controllers, reservations, strict=True):
                meta = SandboxMeta(None, old.labels, old.wake, old.lease, old.durable, old.by_operator)
                meta.e2b, meta.expiry_keeps_memory = copy.deepcopy(old.e2b), old.expiry_keeps_memory
                forks.append(await self._register(source.tenant, fork, meta, reserved))
                undo.push_async_callback(self.delete, forks[-1], force=True)
            undo.pop_all()
        return forks

    async def delete(self, sandbox: SandboxRecord, *, force: bool = False) -> None:
        """Close a sandbox, saving its volumes unless `force` is set. It stays if they exceed the storage quota."""
        if sandbox.gone:
            await sandbox.destroy_if_set_aside()
            return await self.forget(sandbox)
        controller, has_quota = sandbox.controller, sandbox.tenant.tenancy.max_stored_bytes is not None
        if not force and controller.status == "running" and controller.options.mounts and has_quota:
            await controller.save_volumes()
        sandbox.is_deleted = True
        try:
            await controller.close(discard=force)
        finally:
            await self.forget(sandbox)

    def discard(self, sandbox: SandboxRecord) -> None:
        """Refund a sandbox's quota at once, and delete it in the background."""

        async def delete_soon() -> None:
            await asyncio.sleep(0.001)  # Let the response go out first.
            await self.delete(sandbox, force=True)

        sandbox.refund()
        sandbox.is_deleted = True
        self.background.start(tasks.uninterrupted(delete_soon()))

    async def forget(self, sandbox: SandboxRecord) -> None:
        sandbox.is_deleted = True
        if self.all.pop(sandbox.id, None) and sandbox.meta.durable:
            await self._database.delete(tables.sandboxes, id=sandbox.id)

    def save(self, sandbox: SandboxRecord) -> Awaitable[object]:
        sealed = self._vault.seal(msgspec.to_builtins(sandbox.meta), f"sandbox {sandbox.id}")
        row = {"tenant_id": sandbox.tenant.id, "ended": sandbox.ended, "reason": sandbox.gone and sandbox.gone.cause}
        return self._database.put(tables.sandboxes, id=sandbox.id, sealed=sealed, cpu=sandbox.cpu, **row)

    def save_activity(self, sandboxes: Iterable[SandboxRecord]) -> asyncio.Future[Any]:
        """Save the CPU time and the new connections of those that are durable, whether or not the result is awaited."""
        live = (each for each in sandboxes if each.meta.durable and not each.gone and not each.is_deleted)
        return self._activity.save(each.activity.change(each.id, each.controller) for each in live)

    async def connections(self, sandbox: SandboxRecord, after: int) -> list[ConnectionInfo]:
        """Return a sandbox's last connections. Those from before a restart or its end come from the database."""
        if sandbox.gone:
            recent = [each for each in sandbox.last_connections if each.number > after]
            last_stored = sandbox.activity.connections
        else:
            last_stored = sandbox.controller.earlier_connections
            recent = await sandbox.controller.connections(after)
        after = max(after, last_stored - (MAX_ENTRIES - len(recent)))
        return await self._activity.connections(sandbox.id, after, last_stored) + recent

    async def read_saved(self, tenants: Tenants) -> tuple[list[SandboxRecord], dict[str, Exception]]:
        """Return the database's records, oldest first and with no controller yet, and the errors of unreadable ones."""
        found, unreadable = [], {}
        for row in await self._database.rows(tables.sandboxes):
            try:
                meta = msgspec.convert(self._vault.open(row["sealed"], f"sandbox {row['id']}"), SandboxMeta)
            except Exception as error:
                meta, unreadable[row["id"]] = SandboxMeta(durable=True, shape=UNKNOWN_SHAPE), error
            if not (tenant := tenants.by_id.get(row["tenant_id"])):
                unreadable[row["id"]] = NotFound(cause := f"its tenant {row['tenant_id']} is not in the database")
                progress.log.error("The server skipped the sandbox %s: %s", row["id"], cause)
                continue
            found.append(sandbox := SandboxRecord(self, row["id"], tenant, meta))
            with skipping_failure(f"the CPU time of {sandbox.id}"):
                sandbox.cpu = msgspec.convert(row["cpu"], CpuTime | None)
            with skipping_failure(f"the connection log of {sandbox.id}"):
                sandbox.activity = Activity(sandbox.cpu, msgspec.convert(row["connections"] or 0, int))
            if row["ended"]:
                sandbox.ended, sandbox.gone = row["ended"], SandboxGone(row["reason"] or "it ended", "Make another.")
        return sorted(found, key=lambda each: each.meta.created), unreadable

    def on_end(self, sandbox: SandboxRecord, reason: SandboxGone, cpu_time: float | None) -> None:
        if not sandbox.is_deleted:
            self._metrics.failures.labels("expired" if code_of(reason) == ErrorCode.EXPIRED else "died").inc()
        if sandbox.meta.durable or not sandbox.is_deleted:
            fields = {"sandbox": sandbox.id, "reason": reason.cause.partition("\n")[0], "cpu_time": cpu_time}
            audit_as(sandbox.tenant.actor, self._planner.operator, "sandbox.closed", fields)
        while sandbox.meta.ports:
            self.ports.pop(sandbox.meta.ports.popitem()[0], None)

    async def shut_down(self) -> None:
        """Delete the sandboxes that are not durable, and leave the rest in a stable state for the next server."""
        transient = [each for each in self.all.values() if not each.meta.durable and not each.is_deleted]
        for sandbox in transient:
            self.background.start(self.delete(sandbox))
        await self.background.wait()
        for sandbox in list(self.all.values()):
            if not sandbox.gone:
                controller = sandbox.controller
                await controller.transition_lock.acquire()
                if not sandbox.gone:
                    sandbox.charge()
                if controller.egress:
                    controller.egress.audit.flush()
        self.save_activity(self.all.values())


def check_not_an_id(name: str | None) -> None:
    if name and re.fullmatch("[0-9a-f]{12}", name):
        raise InvalidInput(f"the name {name!r} looks like an id", "Choose a name that is not 12 hexadecimal digits.")
