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
from fumehood.backends.context import Context, Declaration
from fumehood.config import Config
from fumehood.model.errors import FumehoodError
from fumehood.network.netd import client
from fumehood.ray_cluster.connect import open_placer
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.vault import Vault, unlock
from fumehood.server.docker.engine import Engines, Shared
from fumehood.server.e2b import recovery as e2b_recovery
from fumehood.server.e2b.networks import NetworkTranslator
from fumehood.server.e2b.sandboxes import E2BSandboxService
from fumehood.server.e2b.secrets import E2BSecretService
from fumehood.server.e2b.templates import TemplateService
from fumehood.server.e2b.tokens import TokenSigner
from fumehood.server.e2b.volumes import E2BVolumeService
from fumehood.server.labs.machines import LabMachines
from fumehood.server.labs.manager import LabManager
from fumehood.server.metrics import Metrics
from fumehood.server.monitor import Monitor
from fumehood.server.request_log import RequestLog
from fumehood.server.sandbox_fusion.service import RunCodeService
from fumehood.server.sandboxes import recovery
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.pools import PoolManager
from fumehood.server.services.agent import AgentService
from fumehood.server.services.audit import AuditService
from fumehood.server.services.capabilities import CapabilityService
from fumehood.server.services.connection_requests import ConnectionRequestService
from fumehood.server.services.diagnostics import DiagnosticsService
from fumehood.server.services.images import ImageService
from fumehood.server.services.judge import JudgeService
from fumehood.server.services.labs import LabService
from fumehood.server.services.networks import NetworkService
from fumehood.server.services.ports import PortService
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.services.secrets import SecretService
from fumehood.server.services.storage import StorageService
from fumehood.server.services.tenants import TenantService
from fumehood.server.services.terminals import TerminalService
from fumehood.server.tenancy.admission import Admission
from fumehood.server.tenancy.callers import Callers
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Tenant, Tenants
from fumehood.storage import audit


class Services:
    """Every component of one server. Only the entry points see this; each component is given just what it needs.

    A route asks for a component by its type (`http/dependencies.py`), so some attributes are never read by name.
    """

    def __init__(self, config: Config, context: Context, database: Database, vault: Vault, *, is_private: bool) -> None:
        def redact(message: str) -> str:
            return message.replace(str(config.host.home), "FUMEHOOD_HOME")

        self.config, self.redact, server = config, redact, config.server
        host_mib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 4 // 5 >> 20
        memory_mib = server.host_memory_mib or (sys.maxsize if context.placer else host_mib)  # Ray counts its own.
        admission = self.admission = Admission(server.host_sandboxes, memory_mib, server.queue_timeout)
        planner = self.planner = Planner(config, context)
        metrics = self.metrics = Metrics()
        tenants = self.tenant_store = Tenants(database, server)
        callers = self.callers = Callers(tenants)
        pools = self.pools = PoolManager(database, planner, admission)
        manager = self.manager = SandboxManager(database, vault, planner, admission, pools, metrics, redact)
        machines = LabMachines(planner, manager)
        labs = self.lab_manager = LabManager(database, vault, planner, manager, machines, metrics, redact)
        metadata = self.e2b_metadata = MetadataStore(database, vault, tables.e2b)
        self.monitor = Monitor(tenants, callers, manager, pools, labs)

        self.sandboxes = SandboxService(manager, planner)
        self.networks = NetworkService(database, manager)
        self.connection_requests = ConnectionRequestService(manager, planner)
        self.programs = ProgramService(manager, planner, metrics)
        self.terminals = TerminalService(self.programs)
        self.judge = JudgeService(manager, planner, self.programs)
        self.agent = AgentService(self.programs, metrics)
        self.ports = PortService(manager, is_private=is_private)
        self.images = ImageService(planner, manager, pools)
        self.storage = StorageService(planner, manager)
        self.secrets = SecretService(database, vault)
        self.capabilities = CapabilityService(tenants, planner, manager, self.programs)
        self.labs = LabService(labs, machines, planner, manager, self.programs, metrics)
        self.audit = AuditService(audit.log_for(config.host.home), tenants, redact)
        self.requests = RequestLog(callers, self.audit, metrics)
        self.diagnostics = DiagnosticsService(tenants, planner, admission, manager, pools, labs, metrics)
        self.tenants = TenantService(
            tenants, callers, planner, manager, pools, labs, self._forget, is_private=is_private
        )

        self.run_code = RunCodeService(manager, planner, self.programs)
        self.e2b_tokens = TokenSigner(vault, callers, manager)
        self.e2b_networks = NetworkTranslator(planner, metadata)
        self.e2b_templates = TemplateService(planner, manager, metadata, self.storage, redact)
        self.e2b_sandboxes = E2BSandboxService(self.sandboxes, planner, self.e2b_templates, self.e2b_networks)
        self.e2b_secrets = E2BSecretService(metadata, manager, self.e2b_networks)
        self.e2b_volumes = E2BVolumeService(metadata, self.storage)

        records = self.docker_metadata = MetadataStore(database, vault, tables.docker)
        self.docker = Engines(
            Shared(planner, manager, records, self.sandboxes, self.programs, self.images, self.networks, redact)
        )

    def _forget(self, tenant: Tenant) -> None:
        self.e2b_metadata.forget(tenant)
        self.docker.forget(tenant)
        self.networks.forget(tenant)

    async def load(self) -> None:
        await self.tenant_store.load(self.planner.defaults.disk_mib)
        await self.secrets.load(self.tenant_store)
        await self.networks.load(self.tenant_store)
        await self.e2b_metadata.load()
        await self.docker_metadata.load()

    async def shut_down(self) -> None:
        self.docker.shut_down()
        await asyncio.gather(*(tenant.background.end() for tenant in self.tenant_store.by_id.values()))
        await self.lab_manager.shut_down()
        await self.pools.close()
        await self.manager.shut_down()
        self.audit.flush()
        self.tenant_store.save_usage()


@asynccontextmanager
async def _essential(name: str, work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run a task for as long as the block runs. If the task fails, so does the block."""

    def log_failure(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            progress.log.error("The %s failed, so the server is stopping", name, exc_info=error)

    async with tasks.group() as group:
        (task := group.create_task(work)).add_done_callback(log_failure)
        yield
        task.cancel()


@asynccontextmanager
async def open_services(
    config: Config, directory: Path, stop: asyncio.Event, *, is_private: bool, backends: tuple[Declaration, ...] = ()
) -> AsyncIterator[Services]:
    """Start a server's components. Setting `stop` interrupts the startup checks, which may have images to build."""
    host, server = dataclasses.replace(config.host, audit=True), config.server
    async with AsyncExitStack() as stack:
        stack.push_async_callback((database := Database(server.database_url, directory / "state.db")).close)
        await database.migrate()
        vault = await unlock(directory / "secret.key", database)
        placer = None
        if server.ray_address:
            placer = await open_placer(host, server.ray_address, server.queue_timeout, vault.sign("cluster")[:12])
            stack.push_async_callback(placer.close)
        context = Context(host, placer=placer, backends=backends)
        services = Services(config._replace(host=host), context, database, vault, is_private=is_private)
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
            knows_every_machine = await recovery.recover(services.manager, tenants, services.planner)
            if placer:
                if knows_every_machine:  # Otherwise one of a sandbox that was set aside would be taken for an orphan.
                    await placer.remove_orphans()
                await stack.enter_async_context(_essential("cluster monitor", placer.monitor()))
            await services.lab_manager.load(tenants)
            await services.pools.load(tenants)
            services.docker.recover(tenants)
            e2b_recovery.recover(list(services.manager.all.values()))
            async with _essential("quota monitor", services.monitor.run()):
                yield services
        finally:
            await services.shut_down()
