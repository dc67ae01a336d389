"""The tenant's images as Docker sees them: one id with any number of tags."""

import dataclasses
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from fumehood._util import tasks
from fumehood.images import built_in, image, names
from fumehood.images.configuration import Configuration
from fumehood.images.image import StoredImage
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, InvalidInput, NotFound
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import no_such
from fumehood.server.docker.events import Events
from fumehood.server.docker.networks import long_id
from fumehood.server.services.images import ImageService
from fumehood.server.tenancy.callers import Caller
from fumehood.storage.store import Entry, Store

# Docker's clients refuse a name with an @ in front, so a built-in image has the name that it is exported with.
_BUILT_IN = {f"fumehood/{name[1:]}:latest": name for name in built_in.PACKAGES}
_SHOWN = {name: shown for shown, name in _BUILT_IN.items()}
# Every stored image has a name. One that was given none has a name like this.
_UNTAGGED = re.compile(r"build-[0-9a-f]{12}:latest")


def id_of(entry: Entry) -> str:
    return f"sha256:{long_id(entry.id)}"


def stored_name(reference: str) -> str:
    try:
        return _BUILT_IN.get(name := names.canonical(reference), name)
    except InvalidInput as error:
        raise InvalidInput(f"invalid reference format: {error.cause}", error.hint) from None


def name_for_tag(repository: str, tag: str) -> str:
    if "@" in (name := stored_name(f"{repository}:{tag}" if tag else repository)):
        raise InvalidInput(f"{repository:.200} is a built-in image's name, or has a digest", "Choose another name.")
    return name


def shown_name(entry: Entry) -> str | None:
    name = image.of(entry).name
    return None if _UNTAGGED.fullmatch(name) else _SHOWN.get(name, name)


class Image(NamedTuple):
    """The entries in the store that have the same files and configuration."""

    entries: list[Entry]

    @property
    def id(self) -> str:
        return id_of(self.entries[0])

    @property
    def stored(self) -> StoredImage:
        return image.of(self.entries[0])

    @property
    def created(self) -> int:
        return int(min(each.record["created"] for each in self.entries) * 1e9)

    @property
    def size(self) -> int:
        return int(self.entries[0].record["sizes"][image.DISK])

    @property
    def is_built_in(self) -> bool:
        return any(each.path.name.startswith("@") for each in self.entries)

    @property
    def tags(self) -> list[str]:
        return [name for each in self.entries if (name := shown_name(each)) and "@" not in name]

    @property
    def digests(self) -> list[str]:
        found = ((shown_name(each) or "", each.record.get("digest")) for each in self.entries)
        pulled = (name if "@" in name else f"{name.rpartition(':')[0]}@{digest}" for name, digest in found if digest)
        return list(dict.fromkeys(pulled))


class DockerImageService:
    def __init__(self, store: Store, images: ImageService, containers: ContainerTable, events: Events) -> None:
        self._store, self._images, self._containers, self._events = store, images, containers, events

    async def all(self) -> list[Image]:
        """Return the newest first."""
        found: dict[str, Image] = {}
        with self._store.explaining_errors():
            for entry in await tasks.in_thread(self._store.entries, image.KIND):
                found.setdefault(entry.id, Image([])).entries.append(entry)
        return sorted(found.values(), key=lambda each: -each.created)

    def _named(self, reference: str) -> Entry | None:
        with suppress(InvalidInput), self._store.explaining_errors():
            return image.find(self._store, stored_name(reference))
        return None

    async def find_entry(self, reference: str) -> Entry:
        """Return the image with that name, or whose id starts with that."""
        if entry := self._named(reference):
            return entry
        prefix = match[1] if (match := re.fullmatch(r"(?:sha256:)?([0-9a-f]{4,64})", reference)) else None
        name = reference if prefix else stored_name(reference)
        for each in await self.all():
            if (prefix and each.id.startswith(f"sha256:{prefix}")) or name in each.digests:
                return each.entries[0]
        raise no_such("image", _SHOWN.get(name, name))

    async def find(self, reference: str) -> Image:
        entry = await self.find_entry(reference)
        return next((each for each in await self.all() if each.id == id_of(entry)), Image([entry]))

    def event(self, action: str, id: str, name: str | None) -> None:
        self._events.add("image", action, id, {"name": name or id})

    async def pull(self, caller: Caller, reference: str) -> tuple[Entry, bool]:
        """Return the image, and whether it has changed."""
        before = self._named(reference)
        try:
            await self._images.pull(caller, stored_name(reference))
        except NotFound as error:
            raise NotFound(f"pull access denied, or repository does not exist: {error.cause}", error.hint) from None
        entry = await self.find_entry(reference)
        self.event("pull", reference, shown_name(entry))
        return entry, not before or before.id != entry.id

    async def tag(self, caller: Caller, source: StoredImage, tags: Iterable[str], origin: str = "build") -> Entry:
        """Store an image under each of these names or, if there are none, without one."""
        untagged, entry = f"build-{source.id[:12]}:latest", None
        for name in tags:
            entry = await image.tag(self._store, source, name, origin)
            source = dataclasses.replace(source, disk=entry.path / image.DISK)
            await self._images.refresh_pool(caller, image.describe(entry))
            self.event("tag", id_of(entry), name)
        if not entry:
            known = next((each for each in await self.all() if each.stored.id == source.id), None)
            return known.entries[0] if known else await image.tag(self._store, source, untagged, origin)
        if (spare := self._named(untagged)) and spare.path != entry.path:
            await tasks.in_thread(self._store.discard, spare)
        return entry

    async def remove(self, caller: Caller, reference: str, *, force: bool) -> list[Fields]:
        """Remove a tag or, given an id, all of an image's. Containers keep their own link to its files."""
        found, named = await self.find(reference), self._named(reference)
        entries, short = [named] if named else found.entries, found.id[7:19]
        if not force and len({(shown_name(each) or "").rpartition(":")[0] for each in entries}) > 1:
            raise Conflict(
                f"conflict: unable to delete {short} (must be forced) - image is referenced in multiple repositories"
            )
        is_last = len(entries) == len(found.entries)
        if (
            is_last
            and not force
            and (user := next((e for e in self._containers if e.stored.image_id == found.id), None))
        ):
            raise Conflict(
                f"conflict: unable to delete {short} (must be forced) - container {user.short_id} is using it"
            )
        removed: list[Fields] = []
        for entry in entries:
            await self._images.remove(caller, image.of(entry).name)
            if name := shown_name(entry):
                removed.append({"Untagged": name})
                self.event("untag", found.id, name)
        if is_last:
            self.event("delete", found.id, None)
        return [*removed, {"Deleted": found.id}] if is_last else removed

    def users(self, found: Image) -> int:
        return sum(each.stored.image_id == found.id for each in self._containers)


def reconfigured(source: StoredImage, configuration: Configuration) -> StoredImage:
    record = configuration.to_record(source.disk_id, source.digests, source.mains)
    return image.from_record(source.name, source.disk, record)
