"""Dropping caches. A sandbox or a snapshot has its own hard link to each disk, and locks each tree that it uses."""

import os
import time
from contextlib import suppress
from pathlib import Path

from fumehood._util.locks import try_lock
from fumehood.images import trees
from fumehood.storage.store import Entry, Store

BUILDS, LAYERS, DOWNLOADS, DIGESTS = "builds", "layers", "downloads", "digests"

_UNUSED_FOR = 7 * 24 * 3600


def touch(entry: Entry) -> None:
    """It has just been used."""
    with suppress(FileNotFoundError):
        os.utime(entry.path)


def sweep(store: Store, *, everything: bool = False) -> None:
    """What has no use left or was not used for a week, or else `everything` that can be made again."""

    def is_old(path: Path) -> bool:
        return everything or time.time() - path.stat().st_mtime > _UNUSED_FOR

    store.sweep_staging()
    for entry in (entry for kind in (BUILDS, LAYERS, "mounts") for entry in store.entries(kind)):
        with suppress(FileNotFoundError):
            if is_old(entry.path):
                store.discard(entry)
    for path in store.directory(DOWNLOADS).glob("sha*-*"):
        with suppress(FileNotFoundError), path.open("rb") as file:
            if is_old(path) and try_lock(file.fileno()):
                path.unlink()
    disks = trees.stored_disks(store)
    for entry in (*store.entries("templates"), *store.entries(DIGESTS)):
        if everything or entry.age > _UNUSED_FOR or not disks.issuperset(entry.record.get("disks", ())):
            store.discard(entry)
    trees.sweep(store, everything=everything)


def forget_tree(store: Store, disk_id: str) -> None:
    for entry in store.entries(trees.KIND):
        if entry.record.get("source_id") == disk_id:
            trees.discard_unless_held(store, entry)


def size(store: Store) -> int:
    """On the disk, with each file once, and without the sandboxes that are running."""
    seen = {}
    for kind in (BUILDS, LAYERS, DOWNLOADS, "mounts", "templates", trees.KIND, "staging", "images"):
        for parent, directories, files in os.walk(store.place(kind)):
            for name in directories + files:
                with suppress(OSError):
                    status = os.lstat(os.path.join(parent, name))
                    seen[status.st_ino] = status.st_blocks * 512
    return sum(seen.values())
