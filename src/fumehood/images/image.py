"""Images in the store. Each has a read-only root disk and a record with its configuration."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fumehood._util import platforms
from fumehood.config import HostConfig
from fumehood.images import built_in, configuration, names
from fumehood.images.configuration import Configuration
from fumehood.model import text
from fumehood.model.caching import cached_property
from fumehood.model.errors import NotFound
from fumehood.model.values import ImageInfo
from fumehood.storage.store import Entry, Record, Store

DEFAULT = "@python"
KIND = "images"
DISK = names.DISK


@dataclass(frozen=True, kw_only=True)
class ImageMetadata:
    """The part of an image that is needed to run a command. A server sends this to its clients.

    `id` covers the files and the configuration. `oci` is the whole configuration, unless the image is built in.
    `mains` lists the `main.*` files in the working directory, which a script must not overwrite.
    """

    name: str
    id: str
    user: str
    workdir: str
    env: dict[str, str] = field(default_factory=dict)
    oci: dict[str, Any] = field(default_factory=dict)
    mains: list[str] = field(default_factory=list)

    @cached_property
    def configuration(self) -> Configuration:
        user = "" if self.user == "0" else self.user
        return configuration.from_oci(self.oci) if self.oci else Configuration(dict(self.env), user, self.workdir)


@dataclass(frozen=True, kw_only=True)
class StoredImage(ImageMetadata):
    """An image with its disk, which `disk_id` identifies. Snapshots store these fields, so new ones need defaults."""

    disk: Path
    digests: dict[str, str]
    disk_id: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "disk_id", self.disk_id or self.id)


def of(entry: Entry) -> StoredImage:
    return from_record(entry.record.get("name", entry.path.name), entry.path / DISK, entry.record)


def from_record(name: str, disk: Path, record: Record) -> StoredImage:
    keys = ("id", "env", "user", "workdir", "digests", "disk_id", "oci", "mains")
    return StoredImage(name=name, disk=disk, **{key: record[key] for key in keys if key in record})


def find(store: Store, name: str) -> Entry | None:
    return store.find(KIND, names.directory_of(names.canonical(name)))


def existing(store: Store, name: str) -> Entry:
    with store.explaining_errors():
        if entry := find(store, name):
            return entry
        known = [of(entry).name for entry in store.entries(KIND)]
    raise NotFound(f"there is no image named {name!r} here", text.suggest(name, known) if known else "There is none.")


async def ensure(store: Store, name: str, host: HostConfig) -> StoredImage:
    """Return the image. If it is not in the store, build it if it is built in, and otherwise pull it."""
    name = names.canonical(name)
    if name.startswith("@") and name not in built_in.PACKAGES:
        raise NotFound(f"there is no image named {name!r}", text.suggest(name, built_in.PACKAGES))

    async def build(directory: Path) -> Record:
        if name.startswith("@"):
            return await built_in.build(name, directory / DISK, host)
        if store.path_of(KIND, names.directory_of(name)).exists():  # A pull could fetch an unrelated image.
            raise NotFound(f"the image {name} has lost a file", "Pull, import or build it again.")
        from fumehood.images import importing  # This import is slow.

        return await importing.pull(store, name, directory, host)

    entry = await store.ensure(KIND, names.directory_of(name), build)
    hint = f"Remove it with `fumehood image rm {name}`, then pull, import or build it on this host."
    platforms.require(platforms.of_record(entry.record), f"the image {name}", hint)
    return of(entry)


async def tag(store: Store, image: StoredImage, name: str, source: str) -> Entry:
    """Store the image under `name`, replacing any image of that name."""

    async def build(directory: Path) -> Record:
        os.link(image.disk, directory / DISK)
        record = image.configuration.to_record(image.disk_id, image.digests, image.mains)
        return record | {"name": name, "source": source}

    known = find(store, name)
    return known if known and known.id == image.id else await store.put(KIND, names.directory_of(name), build)


def describe(entry: Entry) -> ImageInfo:
    image = of(entry)
    config = image.configuration
    return ImageInfo(
        name=image.name,
        id=image.id,
        source=entry.record.get("source", "built-in"),
        digest=entry.record.get("digest"),
        created=entry.record["created"],
        size_bytes=entry.record["sizes"][DISK],
        env=dict(image.env),
        user=image.user,
        workdir=image.workdir,
        entrypoint=tuple(config.entrypoint),
        command=tuple(config.command),
        start=tuple(config.start["command"]) if config.start else None,
        labels=dict(config.labels),
    )
