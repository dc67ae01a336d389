"""Images in the store: the read-only root that commands see, and what goes with it."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from fumehood.config import Settings
from fumehood.images import built_in, configuration, names
from fumehood.images.configuration import Configuration
from fumehood.model import text
from fumehood.model.errors import NotFound
from fumehood.model.values import ImageInfo
from fumehood.storage.store import Entry, Record, Store

DEFAULT = "@python"
KIND = "images"
DISK = "root.squashfs"


@dataclass(frozen=True)
class StoredImage:
    """`id` covers all of it, and `disk_id` its files. `oci` is its whole configuration, unless it is built in.

    `mains` are the files in its working directory that a script's usual name would replace.
    A snapshot stores these fields, so a new one needs a default.
    """

    name: str
    id: str
    disk: Path
    env: dict[str, str]
    user: str
    workdir: str
    digests: dict[str, str]
    disk_id: str = ""
    oci: dict[str, Any] = field(default_factory=dict)
    mains: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        object.__setattr__(self, "disk_id", self.disk_id or self.id)

    @cached_property
    def configuration(self) -> Configuration:
        user = "" if self.user == "0" else self.user
        return configuration.from_oci(self.oci) if self.oci else Configuration(dict(self.env), user, self.workdir)


def of(entry: Entry) -> StoredImage:
    return from_record(entry.record.get("name", entry.path.name), entry.path / DISK, entry.record)


def from_record(name: str, disk: Path, record: Record) -> StoredImage:
    kept = ("id", "env", "user", "workdir", "digests", "disk_id", "oci", "mains")
    return StoredImage(name=name, disk=disk, **{key: record[key] for key in kept if key in record})


def record_of(settings: Configuration, disk_id: str, digests: dict[str, str], mains: list[str]) -> Record:
    """The same files with the same settings have the same id, and so share their templates."""
    oci = settings.to_oci()
    configuration.from_oci(oci)  # What is stored must open.
    identity = hashlib.sha256(json.dumps([disk_id, oci], sort_keys=True).encode()).hexdigest()[:16]
    defaults = {"user": settings.user or "0", "workdir": settings.workdir or "/workspace"}
    files = {"disk_id": disk_id, "digests": digests, "mains": mains}
    return {"id": identity, "env": settings.env, "oci": oci, **defaults, **files}


def find(store: Store, name: str) -> Entry | None:
    return store.find(KIND, names.directory_of(names.canonical(name)))


def existing(store: Store, name: str) -> Entry:
    with store.explaining_errors():
        if entry := find(store, name):
            return entry
        known = [of(entry).name for entry in store.entries(KIND)]
    raise NotFound(f"there is no image named {name!r} here", text.suggest(name, known) if known else "There is none.")


async def ensure(store: Store, name: str, settings: Settings) -> StoredImage:
    """A name that is neither built in nor here is pulled."""
    name = names.canonical(name)
    if name.startswith("@") and name not in built_in.PACKAGES:
        raise NotFound(f"there is no image named {name!r}", text.suggest(name, built_in.PACKAGES))

    async def build(directory: Path) -> Record:
        if name.startswith("@"):
            return await built_in.build(name, directory / DISK, settings)
        if store.place(KIND, names.directory_of(name)).exists():  # A registry's image of that name may be anyone's.
            raise NotFound(f"the image {name} has lost a file", "Pull, import or build it again.")
        from fumehood.images import importing  # Slow.

        return await importing.pull(name, directory, settings)

    return of(await store.ensure(KIND, names.directory_of(name), build))


async def give_name(store: Store, image: StoredImage, name: str, source: str) -> Entry:
    """In place of any image of that name."""

    async def build(directory: Path) -> Record:
        os.link(image.disk, directory / DISK)
        record = record_of(image.configuration, image.disk_id, image.digests, image.mains)
        return record | {"name": name, "source": source}

    known = find(store, name)
    return known if known and known.id == image.id else await store.put(KIND, names.directory_of(name), build)


def describe(entry: Entry) -> ImageInfo:
    image = of(entry)
    settings = image.configuration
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
        entrypoint=tuple(settings.entrypoint),
        command=tuple(settings.command),
        start=tuple(settings.start["command"]) if settings.start else None,
        labels=dict(settings.labels),
    )
