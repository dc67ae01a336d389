"""The composition root: builds the server's components, starts them and shuts them down."""

import asyncio
import dataclasses
import os
import sys
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from fumehood._util import progress, tasks
from fumehood.config import Settings
from fumehood.model.errors import FumehoodError
from fumehood.network.netd import client
from fumehood.ray_cluster.connect import open_placer
from fumehood.server.db.database import Database
from fumehood.server.db.vault import Vault, unlock
from fumehood.server.e2b.metadata import MetadataStore
from fumehood.server.e2b.networks import NetworkTranslator
from fumehood.server.e2b.sandboxes import E2BSandboxService
from fumehood.server.e2b.secrets import E2BSecretService
from fumehood.server.e2b.templates import TemplateService
from fumehood.server.e2b.tokens import TokenSigner
from fumehood.server.e2b.volumes import VolumeService
from fumehood.server.labs.machines import LabMachines
from fumehood.server.labs.manager import LabManager
from fumehood.server.metrics import Metrics
from fumehood.server.monitor import Monitor
from fumehood.server.sandboxes import recovery
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.pools import PoolManager
from fumehood.server.services.agent import AgentService
from fumehood.server.services.audit import AuditService
from fumehood.server.services.capabilities import CapabilityService
from fumehood.server.services.diagnostics import DiagnosticsService
from fumehood.server.services.images import ImageService
from fumehood.server.services.labs import LabService
from fumehood.server.services.ports import PortService
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.services.secrets import SecretService
from fumehood.server.services.storage import StorageService
from fumehood.server.services.tenants import TenantService
from fumehood.server.tenancy.admission import Admission
from fumehood.server.tenancy.callers import Callers
from fumehood.server.tenancy.tenants import Tenants
from fumehood.storage.store import Store


class Services:
    """Every component of one server. Only the entry points see this; each component is given just what it needs."""

    def __init__(self, settings: Settings, database: Database, vault: Vault, *, is_private: bool) -> None:
        planner = self.planner = Planner(settings)
        settings = self.settings = planner.settings

        def redact(message: str) -> str:
            return message.replace(str(settings.home), "FUMEHOOD_HOME")

        host_mib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 4 // 5 >> 20
        memory_mib = settings.host_memory_mib or (sys.maxsize if settings.placer else host_mib)  # Ray counts its own.
        admission = self.admission = Admission(settings.host_sandboxes, memory_mib, settings.queue_timeout)
        self.redact = redact
        metrics = self.metrics = Metrics()
        tenants = self.tenant_store = Tenants(database)
        callers = self.callers = Callers(tenants)
        pools = self.pools = PoolManager(database, planner, admission)
        manager = self.manager = SandboxManager(settings, database, vault, planner, admission, pools, metrics, redact)
        machines = LabMachines(settings, planner, manager)
        labs = self.lab_manager = LabManager(database, vault, planner, manager, machines, metrics, redact)
        metadata = self.e2b_metadata = MetadataStore(database, vault)
        self.monitor = Monitor(tenants, callers, manager, pools, labs)

        self.sandboxes = SandboxService(manager, planner)
        self.programs = ProgramService(manager, planner, metrics)
        self.agent = AgentService(self.programs, metrics)
        self.ports = PortService(manager, is_private=is_private)
        self.images = ImageService(planner, manager, pools)
        self.storage = StorageService(planner, manager)
        self.secrets = SecretService(database, vault)
        self.capabilities = CapabilityService(tenants, planner, manager, self.programs)
        self.labs = LabService(labs, machines, planner, manager, self.programs, metrics)
        self.audit = AuditService(settings)
        self.diagnostics = DiagnosticsService(settings, tenants, planner, admission, manager, pools, labs, metrics)
        self.tenants = TenantService(
            settings, tenants, callers, planner, manager, pools, labs, metadata.forget, is_private=is_private
        )

        self.e2b_tokens = TokenSigner(vault, callers, manager)
        self.e2b_networks = NetworkTranslator(settings, planner, metadata)
        self.e2b_templates = TemplateService(planner, manager, metadata, self.storage, redact)
        self.e2b_sandboxes = E2BSandboxService(self.sandboxes, planner, self.e2b_templates, self.e2b_networks)
        self.e2b_secrets = E2BSecretService(metadata, manager, self.e2b_networks)
        self.e2b_volumes = VolumeService(metadata, self.storage)

    async def load(self) -> None:
        await self.tenant_store.load()
        await self.secrets.load(self.tenant_store)
        await self.e2b_metadata.load()

    async def shut_down(self) -> None:
        await asyncio.gather(*(tenant.background.end() for tenant in self.tenant_store.by_id.values()))
        await self.lab_manager.shut_down()
        await self.pools.close()
        await self.manager.shut_down()
        self.audit.flush()
        self.tenant_store.save_usage()


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Open a task group that raises its first error as it is, so that a `FumehoodError` keeps its message."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from errors.exceptions[0].__cause__


@asynccontextmanager
async def _essential(name: str, work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run a task for as long as the block runs. If the task fails, so does the block."""

    def log_failure(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            progress.log.error("The %s failed, so the server is stopping", name, exc_info=error)

    async with task_group() as group:
        (task := group.create_task(work)).add_done_callback(log_failure)
        yield
        task.cancel()


@asynccontextmanager
async def open_services(
    settings: Settings, directory: Path, stop: asyncio.Event, *, is_private: bool
) -> AsyncIterator[Services]:
    """Start a server's components. Setting `stop` interrupts the startup checks, which may have images to build."""
    async with AsyncExitStack() as stack:
        stack.push_async_callback((database := Database(settings.database_url, directory / "state.db")).close)
        await database.migrate()
        vault = await unlock(directory / "secret.key", database)
        placer = await open_placer(settings, vault.sign("cluster")[:12]) if settings.ray_address else None
        if placer:
            stack.push_async_callback(placer.close)
        services = Services(dataclasses.replace(settings, placer=placer), database, vault, is_private=is_private)
        client.observers.append(services.metrics.count_netd)
        stack.callback(client.observers.remove, services.metrics.count_netd)
        await services.load()
        if is_private:  # Its only user names the backend in each request, and gets any error there.
            with suppress(FumehoodError):
                services.planner.choose_backends()
        else:
            await tasks.until_one_ends(services.diagnostics.check_host(), stop.wait())
        if stop.is_set():
            raise FumehoodError("the server was stopped before it was ready")
        try:
            tenants = services.tenant_store
            await recovery.recover(
                Store(settings.home), services.manager, tenants, services.planner, services.admission
            )
            if placer:
                await placer.take_charge()
                await stack.enter_async_context(_essential("cluster monitor", placer.keep_watch()))
            await services.lab_manager.load(tenants)
            await services.pools.load(tenants)
            async with _essential("quota monitor", services.monitor.run()):
                yield services
        finally:
            await services.shut_down()
