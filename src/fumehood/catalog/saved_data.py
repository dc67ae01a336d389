"""Listing and removing snapshots and volumes."""

from contextlib import suppress

from fumehood._util import tasks
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.values import Snapshot, Volume
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.local_provider import providers
from fumehood.sandbox.volumes import stored
from fumehood.storage.store import Store


class SavedData:
    def __init__(self, store: Store | None = None) -> None:
        self._store = store or providers[-1].context().store

    def snapshots(self) -> list[Snapshot]:
        with self._store.explaining_errors():
            return list(map(snapshots.describe, self._store.entries(snapshots.KIND)))

    async def remove_snapshot(self, snapshot: Snapshot | str) -> None:
        await tasks.in_thread(self._store.discard, snapshots.find(self._store, snapshot))

    def volumes(self) -> list[Volume]:
        found = []
        with self._store.explaining_errors():
            for entry in self._store.entries(stored.KIND):
                with suppress(InvalidInput):  # Somebody has copied a volume to a name that no call could give.
                    found.append(Volume(entry.path.name))
        return found

    async def remove_volume(self, volume: Volume | str) -> None:
        store, name = self._store, (volume if isinstance(volume, Volume) else Volume(volume)).name
        missing = NotFound(f"there is no volume named {name!r}", "list_volumes() lists the existing volumes.")
        if not store.was_claimed(stored.KIND, name) and not store.path_of(stored.KIND, name).exists():
            raise missing  # Taking the lock would leave a lock file for every name that is tried.
        with store.explaining_errors(), store.claim(stored.KIND, name) as is_free:
            if not is_free:
                raise stored.in_use(name)
            if (entry := store.find(stored.KIND, name)) is None:
                raise missing
            await tasks.in_thread(store.discard, entry)


async def list_snapshots() -> list[Snapshot]:
    """List the stored snapshots, sorted by name."""
    return SavedData().snapshots()


async def remove_snapshot(snapshot: Snapshot | str) -> None:
    """Remove a snapshot. Sandboxes that were made from it keep working."""
    await SavedData().remove_snapshot(snapshot)


async def list_volumes() -> list[Volume]:
    """List the volumes, sorted by name."""
    return SavedData().volumes()


async def remove_volume(volume: Volume | str) -> None:
    """Remove a volume and its files, unless a sandbox is writing it."""
    await SavedData().remove_volume(volume)
