"""E2B's volumes: the server's volumes, with an id and an API for their files."""

import posixpath
import uuid
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from fumehood.agent_client.files import FileClient
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.model.values import Volume
from fumehood.sandbox.fs import inputs
from fumehood.server.e2b import entries
from fumehood.server.services.storage import StorageService
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.metadata import MetadataStore

_OWNER = "1000:1000"  # The default user of E2B's templates.


class VolumePath(NamedTuple):
    """A path in an open volume."""

    files: FileClient
    path: str

    async def check_creatable(self) -> None:
        if await entries.find(self.files, self.path):
            raise Conflict(f"{self.path} already exists", "Add force.")
        if not await entries.find(self.files, parent := posixpath.dirname(self.path)):
            raise NotFound(f"there is no directory {parent}", "Create it, or add force.")

    async def describe(self, changes: Fields | None = None) -> Fields:
        """Apply any changes to the file's owner and mode, and describe it."""
        if changes:
            await self.files.change(self.path, **changes)
        return entries.for_volume(await entries.describe(self.files, self.path))


class E2BVolumeService:
    def __init__(self, metadata: MetadataStore, storage: StorageService) -> None:
        self._metadata, self._storage = metadata, storage

    def all(self, caller: Caller) -> Iterable[Fields]:
        return self._metadata.of(caller.tenant, "volume").values()

    def find(self, caller: Caller, reference: str) -> Fields:
        if not (volume := self._metadata.find(caller.tenant, "volume", reference)):
            raise NotFound(f"there is no volume {reference!r:.80}", "List the volumes to see which exist.")
        return volume

    async def create(self, caller: Caller, name: str) -> Fields:
        """Create a volume. If the native API already has one with that name, its files are kept."""
        if Volume(name).name in self._metadata.of(caller.tenant, "volume"):
            raise Conflict(f"there is a volume named {name!r} already", "Connect to it, or choose another name.")
        await self._metadata.put(caller.tenant, "volume", volume := {"id": str(uuid.uuid4()), "name": name})
        return volume

    async def remove(self, caller: Caller, volume: Fields) -> None:
        with suppress(NotFound):
            await self._storage.saved(caller).remove_volume(volume["name"])
        await self._metadata.remove(caller.tenant, "volume", volume["name"])

    @asynccontextmanager
    async def open(self, caller: Caller, volume: Fields, path: str, *, to_write: bool) -> AsyncIterator[VolumePath]:
        caller.require("run")
        path = inputs.guest_path(path or "/", "a path in the volume", normalize=False)
        async with self._storage.open_volume(caller, volume["name"], _OWNER, to_write=to_write) as files:
            yield VolumePath(files, posixpath.normpath("/" + path.lstrip("/")))
