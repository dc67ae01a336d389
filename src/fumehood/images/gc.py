"""Garbage collection of caches. It is safe while sandboxes run: they hard-link their disks and lock their trees."""

import os
import time
from contextlib import suppress
from pathlib import Path

from fumehood._util.locks import try_lock
from fumehood.images import trees
from fumehood.storage import programs
from fumehood.storage.store import Entry, Store

BUILDS, LAYERS, DOWNLOADS, DIGESTS = "builds", "layers", "downloads", "digests"
CACHE_MOUNTS = "build-caches"

_MAX_IDLE_SECONDS = 7 * 24 * 3600


def touch(entry: Entry) -> None:
    """Mark an entry as just used."""
    with suppress(FileNotFoundError):
        os.utime(entry.path)


def sweep(store: Store, *, everything: bool = False) -> None:
    """Remove caches that are orphaned or unused for a week. With `everything`, remove all that can be rebuilt."""

    def is_old(path: Path) -> bool:
        return everything or time.time() - path.stat().st_mtime > _MAX_IDLE_SECONDS

    store.sweep_staging()
    for entry in (entry for kind in (BUILDS, LAYERS, CACHE_MOUNTS, "mounts") for entry in store.entries(kind)):
        with suppress(FileNotFoundError):
            if is_old(entry.path):
                store.discard(entry)
    for path in store.directory(DOWNLOADS).glob("sha*-*"):
        with suppress(FileNotFoundError), path.open("rb") as file:
            if is_old(path) and try_lock(file.fileno()):
                path.unlink()
    disks = trees.stored_disks(store)
    for entry in (*store.entries("templates"), *store.entries(DIGESTS)):
        if everything or entry.age > _MAX_IDLE_SECONDS or not disks.issuperset(entry.record.get("disks", ())):
            store.discard(entry)
    trees.sweep(store, everything=everything)
    programs.sweep(store, everything=everything)


def forget_tree(store: Store, disk_id: str) -> None:
    for entry in store.entries(trees.KIND):
        if entry.record.get("source_id") == disk_id:
            trees.discard_unless_held(store, entry)


def size(store: Store) -> int:
    """Return the disk usage of images and caches, counting hard links once and leaving out running sandboxes."""
    caches = (BUILDS, LAYERS, CACHE_MOUNTS, DOWNLOADS, "mounts", "templates", trees.KIND)
    return trees.disk_usage(*map(store.path_of, (*caches, "staging", "images", *programs.KINDS)))
