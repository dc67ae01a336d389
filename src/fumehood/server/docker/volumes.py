"""Docker's volumes, which are the tenant's own with labels added."""

import asyncio
import os
from collections.abc import Mapping
from contextlib import suppress

from fumehood._util import tasks
from fumehood.catalog.saved_data import SavedData
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, InvalidInput, NotFound
from fumehood.model.values import Volume
from fumehood.sandbox.volumes import stored
from fumehood.server.docker.container import Container
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.events import Events
from fumehood.server.docker.filters import Filters, format_time
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Store


class DockerVolumeService:
    def __init__(
        self, tenant: Tenant, store: Store, metadata: MetadataStore, containers: ContainerTable, events: Events
    ) -> None:
        self._tenant, self._store, self._metadata = tenant, store, metadata
        self._containers, self._events = containers, events

    def find(self, name: str) -> Entry:
        with suppress(InvalidInput), self._store.explaining_errors():
            if entry := self._store.find(stored.KIND, Volume(name).name):
                return entry
        raise NotFound(f"get {name[:200]}: no such volume")

    async def matching(self, filters: Filters) -> list[Entry]:
        with self._store.explaining_errors():
            entries = await tasks.in_thread(self._store.entries, stored.KIND)
        is_dangling, used = filters.is_true("dangling"), {name for each in self._containers for name in each.volumes}
        return [
            each
            for each in entries
            if filters.contains("name", each.path.name)
            and filters.equals("driver", "local")
            and filters.has_labels(self._labels(each))
            and is_dangling in (None, each.path.name not in used)
        ]

    def _labels(self, entry: Entry) -> dict[str, str]:
        """A record from before the volume was last created belongs to an earlier one of that name."""
        record = self._metadata.find(self._tenant, "volume", entry.path.name)
        return dict(record["labels"]) if record and record["entry"] == entry.id else {}

    def describe(self, entry: Entry) -> Fields:
        fields: Fields = {"Name": entry.path.name, "Driver": "local", "Mountpoint": "", "Scope": "local"}
        created = format_time(int(entry.record["created"] * 1e9))
        return fields | {"CreatedAt": created, "Labels": self._labels(entry) or None, "Options": None}

    async def create(self, name: str, labels: Mapping[str, str]) -> Entry:
        """Return the volume. One that exists keeps its labels."""
        with suppress(NotFound):
            return self.find(name)
        entry = await stored.ensure(self._store, Volume(name or os.urandom(32).hex()).name)
        if labels:
            record = {"name": entry.path.name, "entry": entry.id, "labels": dict(labels)}
            await self._metadata.put(self._tenant, "volume", record)
        self._events.add("volume", "create", entry.path.name, {"driver": "local"})
        return entry

    def _users(self, name: str) -> list[Container]:
        return [each for each in self._containers if name in each.volumes]

    async def remove(self, name: str) -> None:
        self.find(name)
        if users := self._users(name):
            raise Conflict(f"remove {name}: volume is in use - [{', '.join(each.id for each in users)}]")
        try:
            await SavedData(self._store).remove_volume(name)
        except InvalidInput as error:  # A sandbox that is no container is writing it.
            raise Conflict(error.cause, error.hint) from None
        await self._metadata.remove(self._tenant, "volume", name)
        self._events.add("volume", "destroy", name, {"driver": "local"})

    async def remove_anonymous(self, container: Container) -> None:
        """Remove the volumes that were made for a container, unless another one uses them."""
        for name in (each.source for each in container.mounts if each.is_anonymous):
            with suppress(Conflict, NotFound):
                await self.remove(name)

    async def wait_for_writers(self, container: Container) -> None:
        """Wait until the containers that have just stopped have let go of this one's volumes."""
        if saving := {each.saving for name in container.volumes for each in self._users(name) if each.saving}:
            await asyncio.wait(saving)
