"""A volume's entry in the store. In format 1 its files were one bundle, and from format 2 they are a directory."""

import os
from contextlib import ExitStack, nullcontext
from pathlib import Path

from fumehood._util import durability, progress, tasks
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.volumes import bundles, directory
from fumehood.storage.store import Entry, Record, Store
from fumehood.wire.volume import TREE, UNLINKED

KIND = "volumes"
_FORMAT, _BUNDLE = 2, "files"
_PENDING = "pending"  # A saved copy that has not been unpacked in full.


async def ensure(store: Store, name: str, *, is_claimed: bool = False) -> Entry:
    """Return a volume, which is created or converted if necessary. The old format stays until the new one is whole."""
    path, entry = store.path_of(KIND, name), store.find(KIND, name)
    if path.exists() and not (entry and any((path / each).exists() for each in (_BUNDLE, TREE))):
        raise NotFound(f"the volume {name!r} has lost a file", f"Put back {path}, or remove it to start again.")

    async def build(into: Path) -> Record:
        (into / UNLINKED).mkdir(0o700)
        with directory.opened(into) as top:
            (tree := top.make(TREE, 0o040755)).set_owner(0, 0)
            tree.set_mode(0o755)
        if not (old := path / _BUNDLE).exists():
            return {"format": _FORMAT}
        with nullcontext(True) if is_claimed else store.claim(KIND, name) as is_free:
            if not is_free:  # Its writer is of the first release, and could no longer save it.
                raise in_use(name)
        with progress.step(f"Converting the volume {name}"):
            await tasks.in_thread(bundles.unpack, old, into)
        return {"format": _FORMAT, "tree_bytes": old.stat().st_size}

    entry = await (store.without_quota() if entry else store).ensure(KIND, name, build, oldest_format=_FORMAT)
    if (path / _PENDING).exists():
        with nullcontext(True) if is_claimed else store.claim(KIND, name) as is_free:
            if is_free and (path / _PENDING).exists():
                await tasks.in_thread(_unpack_pending, entry)
    return entry


def replace_files(entry: Entry, bundle: Path) -> None:
    """Make a bundle the volume's content. If that is interrupted, the next `ensure` finishes it. This blocks."""
    bundles.check(bundle)
    with bundle.open("rb") as file:
        os.fsync(file.fileno())
    bundle.replace(entry.path / _PENDING)
    durability.sync_directory(entry.path)
    _unpack_pending(entry)


def _unpack_pending(entry: Entry) -> None:
    bundles.unpack(entry.path / _PENDING, entry.path)
    (entry.path / _PENDING).unlink()
    durability.sync_directory(entry.path)


def is_empty(entry: Entry) -> bool:
    with directory.opened(entry.path, [TREE]) as top:
        return not top.entries()


def remove_unlinked(entry: Entry) -> None:
    """Remove the files that only an earlier writer had open."""
    with directory.opened(entry.path, [UNLINKED]) as unlinked:
        for each in unlinked.entries():
            with ExitStack() as stack:
                directory.remove_all(unlinked.child(each.name, stack))


def in_use(name: str) -> InvalidInput:
    return InvalidInput(f"the volume {name!r} is being written by a sandbox", "Close that one, or mount it read-only.")
