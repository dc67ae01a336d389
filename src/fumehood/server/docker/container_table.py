"""One tenant's containers: finding them, storing them, and their events."""

from collections.abc import Awaitable, Iterator

from fumehood.model.errors import Conflict, InvalidInput
from fumehood.server.db.loading import skipping_failure
from fumehood.server.docker import limits
from fumehood.server.docker.container import Container, StoredContainer
from fumehood.server.docker.errors import no_such
from fumehood.server.docker.events import Events
from fumehood.server.docker.logs import Log
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Store


class ContainerTable:
    def __init__(self, tenant: Tenant, metadata: MetadataStore, store: Store, events: Events) -> None:
        self._tenant, self._metadata, self._events = tenant, metadata, events
        with store.explaining_errors():
            self._logs = store.directory("container-logs")
        self._all: dict[str, Container] = {}
        self.is_closed = False
        for id, record in metadata.of(tenant, "container").items():
            with skipping_failure(f"the container {id[:12]}"):
                self.add(self.new(StoredContainer.model_validate(record["container"])))

    def __iter__(self) -> Iterator[Container]:
        """Yield the newest first."""
        return iter(sorted(self._all.values(), key=lambda each: -each.stored.created))

    def find(self, reference: str) -> Container:
        """Return the container with that id or name, or whose id starts with that."""
        if found := self._all.get(reference) or self._named(reference.removeprefix("/")):
            return found
        matches = [each for each in self._all.values() if reference and each.id.startswith(reference)]
        if len(matches) > 1:
            raise InvalidInput(f"multiple IDs found with provided prefix: {reference}", "Give more of the id.")
        if not matches:
            raise no_such("container", reference)
        return matches[0]

    def _named(self, name: str) -> Container | None:
        return next((each for each in self._all.values() if each.name == name), None)

    def check_name_is_free(self, name: str) -> None:
        if other := self._named(name):
            cause = f'Conflict. The container name "/{name}" is already in use by container "{other.id}"'
            raise Conflict(cause, "Remove or rename that container first.")

    @property
    def stored_ids(self) -> set[str]:
        """These include the containers whose records cannot be read."""
        return self._metadata.names(self._tenant, "container")

    def new(self, stored: StoredContainer) -> Container:
        return Container(stored, Log(self._logs / stored.id, limits.log_bytes(stored.host_config.log_config)))

    def add(self, container: Container) -> None:
        self.check_name_is_free(container.name)
        self._all[container.id] = container

    def close(self) -> None:
        """Write nothing more, since the server is stopping or the tenant has been removed."""
        self.is_closed = True
        for container in self._all.values():
            container.log.close()

    def save(self, container: Container) -> Awaitable[None] | None:
        """Write a container to the database, whether or not the result is awaited."""
        if container.is_removed or self.is_closed or self._tenant.is_removed:
            return None
        record = {"name": container.id, "container": container.stored.model_dump()}
        return self._metadata.put(self._tenant, "container", record)

    async def save_now(self, container: Container) -> None:
        if saving := self.save(container):
            await saving

    async def remove(self, container: Container) -> None:
        container.is_removed = True
        self._all.pop(container.id, None)
        container.end_streams()
        container.log.remove()
        await self._metadata.remove(self._tenant, "container", container.id)

    def event(self, container: Container, action: str, **more: str) -> None:
        attributes = container.config.labels | {"image": container.config.image, "name": container.name} | more
        self._events.add("container", action, container.id, attributes)
