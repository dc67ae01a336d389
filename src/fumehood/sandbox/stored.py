"""Listing and removing what outlives sandboxes."""

from fumehood import config, platforms, tasks
from fumehood.config import Settings
from fumehood.errors import NotFound
from fumehood.sandbox import fittings, saved
from fumehood.store import Store
from fumehood.values import Snapshot, Volume


class Shelf:
    def __init__(self, settings: Settings | None = None) -> None:
        platforms.check()
        self._settings = settings or config.load({})
        self._store = Store.of(self._settings)

    def snapshots(self) -> list[Snapshot]:
        with self._store.explaining_errors():
            return list(map(saved.describe, self._store.entries(saved.KIND)))

    async def remove_snapshot(self, snapshot: Snapshot | str) -> None:
        await tasks.in_thread(self._store.discard, saved.find(self._settings, snapshot))

    def volumes(self) -> list[Volume]:
        with self._store.explaining_errors():
            return [Volume(entry.path.name) for entry in self._store.entries(fittings.VOLUMES)]

    async def remove_volume(self, volume: Volume | str) -> None:
        store, name = self._store, (volume if isinstance(volume, Volume) else Volume(volume)).name
        missing = NotFound(f"there is no volume named {name!r}", "list_volumes() gives those that there are.")
        if not store.was_claimed(fittings.VOLUMES, name) and not store.place(fittings.VOLUMES, name).exists():
            raise missing  # A claim would leave a file for each name that is tried.
        with store.explaining_errors(), store.claim(fittings.VOLUMES, name) as is_free:
            if not is_free:
                raise fittings.in_use(name)
            if (entry := store.find(fittings.VOLUMES, name)) is None:
                raise missing
            await tasks.in_thread(store.discard, entry)


async def list_snapshots() -> list[Snapshot]:
    """The stored snapshots, in order of name."""
    return Shelf().snapshots()


async def remove_snapshot(snapshot: Snapshot | str) -> None:
    """Remove a snapshot. Sandboxes that were made from it live on."""
    await Shelf().remove_snapshot(snapshot)


async def list_volumes() -> list[Volume]:
    """The volumes that have been saved, in order of name."""
    return Shelf().volumes()


async def remove_volume(volume: Volume | str) -> None:
    """Remove a volume and its files, unless a sandbox is writing it."""
    await Shelf().remove_volume(volume)
