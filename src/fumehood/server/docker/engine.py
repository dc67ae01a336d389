"""The services behind the Docker API, which are made for the tenant of the socket."""

from contextlib import suppress
from dataclasses import dataclass

from fumehood.model.errors import NotFound
from fumehood.server.db.loading import skipping_failure
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.containers import ContainerService
from fumehood.server.docker.events import Events
from fumehood.server.docker.execs import ExecService
from fumehood.server.docker.files import FileService
from fumehood.server.docker.image_files import ImageFileService
from fumehood.server.docker.images import DockerImageService
from fumehood.server.docker.networks import DockerNetworkService
from fumehood.server.docker.sandboxes import ContainerSandboxes
from fumehood.server.docker.supervisor import Supervisor
from fumehood.server.docker.volumes import DockerVolumeService
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.services.images import ImageService
from fumehood.server.services.networks import NetworkService
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Redact, Tenant, Tenants


@dataclass(frozen=True)
class Shared:
    """The server's components that the Docker API is a translation over."""

    planner: Planner
    manager: SandboxManager
    metadata: MetadataStore
    sandboxes: SandboxService
    programs: ProgramService
    images: ImageService
    networks: NetworkService
    redact: Redact


class Engine:
    """One tenant's containers, images, volumes and networks."""

    def __init__(self, tenant: Tenant, shared: Shared) -> None:
        planner, metadata = shared.planner, shared.metadata
        self.planner, self.builds, self.redact = planner, shared.images, shared.redact
        store, settings, events = planner.store_of(tenant), planner.config.server, Events()
        address, table = settings.docker_publish_address, ContainerTable(tenant, metadata, store, events)
        self.events, self.table = events, table
        self.images = DockerImageService(store, shared.images, table, events)
        self.image_files = ImageFileService(planner, self.images)
        volumes = self.volumes = DockerVolumeService(tenant, store, metadata, table, events)
        networks = self.networks = DockerNetworkService(
            tenant, shared.networks, shared.sandboxes, metadata, table, events, settings.tenant_allow
        )
        sandboxes = self.sandboxes = ContainerSandboxes(tenant, planner, shared.manager, table)
        supervisor = self.supervisor = Supervisor(tenant, table, sandboxes, volumes, networks, address, shared.redact)
        self.containers = ContainerService(table, supervisor, sandboxes, self.images, volumes, networks, address)
        self.execs = ExecService(table, shared.programs, supervisor.following)
        self.files = FileService(store, supervisor, sandboxes)


class Engines:
    """The socket's tenant may be created, and removed, while the server runs."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._all: dict[Tenant, Engine] = {}

    def of(self, tenant: Tenant) -> Engine:
        if tenant not in self._all:
            self._all[tenant] = Engine(tenant, self._shared)
            self._all[tenant].supervisor.recover()
        return self._all[tenant]

    def recover(self, tenants: Tenants) -> None:
        """Without the socket, containers' sandboxes run on like any others, until a server has it again."""
        if (settings := self._shared.planner.config.server).docker_socket:
            with skipping_failure("the containers"), suppress(NotFound):
                self.of(tenants.named(settings.docker_tenant))

    def forget(self, tenant: Tenant) -> None:
        self._shared.metadata.forget(tenant)
        if engine := self._all.pop(tenant, None):
            engine.table.close()

    def shut_down(self) -> None:
        for engine in self._all.values():
            engine.table.close()
