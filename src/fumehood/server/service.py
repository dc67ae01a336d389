"""All that one server has, and what it does by itself every second."""

import asyncio
import dataclasses
import itertools
import os
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fumehood._util import progress, tasks
from fumehood.config import Settings
from fumehood.diagnostics import smoke
from fumehood.model.errors import Conflict, FumehoodError, QuotaExceeded, SandboxGone, ServerBusy
from fumehood.network.netd import client
from fumehood.ray_cluster.connect import open_placer
from fumehood.sandbox.audit_events import Bounded
from fumehood.server.db import vault
from fumehood.server.db.database import Database
from fumehood.server.e2b.metadata import Metadata
from fumehood.server.labs.manager import LabManager
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes import recovery
from fumehood.server.sandboxes.plans import Plans
from fumehood.server.sandboxes.pools import Pools
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.sandboxes.service import SandboxService
from fumehood.server.tenancy import tenants
from fumehood.server.tenancy.admission import Admission
from fumehood.server.tenancy.tenants import Tenant, Tenants
from fumehood.storage.store import Store

if TYPE_CHECKING:
    from fumehood.server.http.context import RequestContext

_TICK, _TICKS_A_SAVE = 1.0, 5
# How long a sandbox that has died or expired is remembered, and how many of them for each tenant.
_REMEMBERED_FOR, _MOST_REMEMBERED = 24 * 3600, 200


class Service:
    def __init__(self, settings: Settings, database: Database, keys: vault.Vault) -> None:
        self.plans = Plans(settings)
        self.settings, self.database, self.vault = self.plans.settings, database, keys
        own_mib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 4 // 5 >> 20
        memory_mib = settings.host_memory_mib or (sys.maxsize if settings.placer else own_mib)  # Ray then counts it.
        self.ledger = Admission(settings.host_sandboxes, memory_mib, settings.queue_timeout)
        self.tenants, self.metrics = Tenants(database, keys), Metrics()
        self.fleet, self.pools = SandboxService(self), Pools(database, self.plans, self.ledger)
        self.labs, self.e2b = LabManager(self), Metadata(database, keys)
        self.ports: dict[str, SandboxRecord] = {}
        self.visits: set[RequestContext] = set()
        self.refusals: dict[Tenant | None, Bounded] = {}
        self.port: int | None = None  # None for a private server.
        self.listen_for_links: Callable[[], int]  # A private server's one port, which is opened when first needed.
        self.answer_mcp: Callable[..., Awaitable[None]]  # It is of a layer above, so the command gives it.
        self.last_busy = time.monotonic()
        self._stopping: set[SandboxRecord] = set()

    def scrubbed(self, message: str) -> str:
        """Tenants are not told where the store is."""
        return message.replace(str(self.settings.home), "FUMEHOOD_HOME")

    async def check_the_host(self) -> None:
        self.plans.choose_backends()
        self.plans.check_isolation(len(self.tenants.by_id))
        if "netd_socket" in self.settings.asked:
            await client.call(self.settings.netd_socket, "ping")
        for each in self.plans.offered:
            if "live" in each.features:
                with suppress(ServerBusy):  # An earlier server's sandboxes may fill the cluster.
                    await smoke.run(self.plans.on(each))

    async def remove_tenant(self, tenant: Tenant) -> None:
        if tenant.name == tenants.DEFAULT:
            raise Conflict(f"the tenant {tenants.DEFAULT!r} is the operator's own", "It cannot be removed.")
        await self.tenants.shut_out(tenant)
        self.end_lapsed_visits()
        await tenant.background.end()
        await self.pools.close(tenant)
        await asyncio.gather(*map(self.labs.purge, self.labs.of(tenant)))
        await asyncio.gather(*(self.fleet.delete(each, force=True) for each in self.fleet.of(tenant, with_sealed=True)))
        await asyncio.gather(*(each.ended.wait() for each in self.visits if each.tenant is tenant))
        await tasks.in_thread(Store(self.settings.home, tenant.tenancy).remove_the_tenants)
        if self.settings.placer:
            await self.settings.placer.forget(tenant.tenancy)
        self.e2b.forget(tenant)
        await self.tenants.remove(tenant)

    def end_lapsed_visits(self) -> None:
        for visit in self.visits:
            if (key := visit.key) and not key.is_valid:
                visit.abort(tenants.lapsed(key))

    async def patrol(self) -> None:
        for tick in itertools.count():
            await asyncio.sleep(_TICK)
            self.end_lapsed_visits()
            spent = {tenant: error for tenant in self.tenants.by_id.values() if (error := self._check_cpu_time(tenant))}
            dead: Counter[Tenant] = Counter()
            for hosted in reversed(list(self.fleet.all.values())):
                if hosted.ended:
                    dead[hosted.tenant] += 1
                    if dead[hosted.tenant] > _MOST_REMEMBERED or time.time() - hosted.ended > _REMEMBERED_FOR:
                        self.fleet.background.start(self.fleet.forget(hosted))
                elif not hosted.is_deleted:
                    self._look_at(hosted, spent.get(hosted.tenant))
            has_labs, is_running = self.labs.patrol(spent), any(e.status == "running" for e in self.fleet.all.values())
            if self.visits or self.pools.all or has_labs or is_running:
                self.last_busy = time.monotonic()
            if tick % _TICKS_A_SAVE == 0:
                self.tenants.save_usage()

    def _check_cpu_time(self, tenant: Tenant) -> QuotaExceeded | None:
        """If it is spent, all that uses it is stopped, but for the sandboxes."""
        tenant.account.settle_the_clock()
        for stock in self.pools.of(tenant):
            stock.charge()
        try:
            tenant.account.check_cpu_time()
        except QuotaExceeded as error:
            for visit in self.visits:
                if visit.tenant is tenant and (visit.is_running_code or visit.is_starting):
                    visit.abort(error)
            for stock in self.pools.of(tenant):
                self.fleet.background.start(tasks.uninterrupted(stock.empty()))
            return error
        return None

    def _look_at(self, hosted: SandboxRecord, spent: QuotaExceeded | None) -> None:
        hosted.sample()
        lease = hosted.terms.lease
        if lease and not hosted.watchers and time.monotonic() - hosted.last_watched > lease:
            self._stop(hosted, None)
        elif spent and hosted.status == "running" and not hosted.terms.is_lab:
            self._stop(hosted, spent)

    def _stop(self, hosted: SandboxRecord, spent: QuotaExceeded | None) -> None:
        """One whose tenant's CPU time is `spent` is paused if it can be, so that nothing is lost."""

        async def stop() -> None:
            try:
                if spent and hosted.terms.durable:
                    with suppress(FumehoodError):
                        return await hosted.controller.pause()
                reason = spent.cause if spent else "the sandbox passed its lease, since its client had gone"
                await hosted.controller.close(SandboxGone(reason, "Make another."))
            except FumehoodError as error:
                progress.log.warning("The sandbox %s did not close cleanly: %s", hosted.id, error.cause)
            finally:
                self._stopping.discard(hosted)

        if hosted not in self._stopping:
            self._stopping.add(hosted)
            self.fleet.background.start(stop())

    async def leave(self) -> None:
        """Durable sandboxes are left as they are, between two changes, for the next server."""
        await asyncio.gather(*(tenant.background.end() for tenant in self.tenants.by_id.values()))
        await self.labs.leave()
        await self.pools.close()
        passing = [each for each in self.fleet.all.values() if not each.terms.durable and not each.is_deleted]
        await asyncio.gather(*map(self.fleet.delete, passing), return_exceptions=True)
        await self.fleet.background.end()
        for hosted in list(self.fleet.all.values()):
            if not hosted.gone:
                controller = hosted.controller
                await controller.between_changes().acquire()
                if not hosted.gone:
                    hosted.charge()
                if controller.egress:
                    controller.egress.audit_log.flush()
        for refusals in self.refusals.values():
            refusals.flush()
        self.tenants.save_usage()


@asynccontextmanager
async def opened(
    settings: Settings, directory: Path, stop: asyncio.Event, *, is_private: bool
) -> AsyncIterator[Service]:
    """`stop` can end the checks, which may have images to build."""
    async with AsyncExitStack() as stack:
        stack.push_async_callback((database := Database(settings.database_url, directory / "state.db")).close)
        await database.migrate()
        keys = await vault.unlock(directory / "secret.key", database)
        placer = await open_placer(settings, keys.sign("cluster")[:12]) if settings.ray_address else None
        if placer:
            stack.push_async_callback(placer.close)
        service = Service(dataclasses.replace(settings, placer=placer), database, keys)
        client.observers.append(service.metrics.count_netd)
        await service.tenants.load()
        await service.e2b.load()
        if is_private:  # Its one user names the backend in each request, and is told there if that fails.
            with suppress(FumehoodError):
                service.plans.choose_backends()
        else:
            await tasks.until_one_ends(service.check_the_host(), stop.wait())
        if stop.is_set():
            raise FumehoodError("the server was stopped before it was ready")
        try:
            await recovery.take_over(service)
            if placer:
                await placer.take_charge()
                await stack.enter_async_context(tasks.background(placer.keep_watch()))
            await service.labs.load()
            await service.pools.load(service.tenants)
            async with tasks.background(service.patrol()):
                yield service
        finally:
            await service.leave()
