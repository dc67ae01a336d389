"""Listing and removing what outlives sandboxes."""

from fumehood import config, tasks
from fumehood.errors import NotFound
from fumehood.sandbox import fittings, saved
from fumehood.store import Store
from fumehood.values import Snapshot, Volume


async def list_snapshots() -> list[Snapshot]:
    """The stored snapshots, in order of name."""
    store = Store(config.load({}).home)
    with store.explaining_errors():
        return list(map(saved.describe, store.entries(saved.KIND)))


async def remove_snapshot(snapshot: Snapshot | str) -> None:
    """Remove a snapshot. Sandboxes that were made from it live on."""
    settings = config.load({})
    await tasks.in_thread(Store(settings.home).discard, saved.find(settings, snapshot))


async def list_volumes() -> list[Volume]:
    """The volumes that have been saved, in order of name."""
    store = Store(config.load({}).home)
    with store.explaining_errors():
        return [Volume(entry.path.name) for entry in store.entries(fittings.VOLUMES)]


async def remove_volume(volume: Volume | str) -> None:
    """Remove a volume and its files, unless a sandbox is writing it."""
    store, name = Store(config.load({}).home), (volume if isinstance(volume, Volume) else Volume(volume)).name
    with store.explaining_errors(), store.claim(f"{fittings.VOLUMES}-{name}") as is_free:
        if not is_free:
            raise fittings.in_use(name)
        if (entry := store.find(fittings.VOLUMES, name)) is None:
            raise NotFound(f"there is no volume named {name!r}", "list_volumes() gives those that there are.")
        await tasks.in_thread(store.discard, entry)
