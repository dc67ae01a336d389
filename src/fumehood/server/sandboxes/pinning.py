"""Hard links to what a sandbox starts from, which another request may replace or remove in the meantime."""

import dataclasses
import os
import shutil
from contextlib import AsyncExitStack
from pathlib import Path

from fumehood._util import tasks
from fumehood.backends.host.resources import temporary_directory
from fumehood.images import gc, image
from fumehood.images.image import StoredImage
from fumehood.model.errors import Conflict
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.plan import Plan, SavedState
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Store


async def pin_snapshot(store: Store, name: str, stack: AsyncExitStack) -> SavedState:
    """Return the snapshot of that name as it is now. Its files stay until `stack` closes."""
    directory = await stack.enter_async_context(temporary_directory(store))
    while True:
        entry = await tasks.in_thread(snapshots.find, store, name)
        if pinned := await tasks.in_thread(_link, store, entry, directory):
            return snapshots.saved_state(pinned)


async def pin_image(tenant: Tenant, plan: Plan, stack: AsyncExitStack) -> StoredImage:
    """Return the plan's image, pulling it if necessary. Its disk stays until `stack` closes."""
    store = plan.context.store
    while True:
        found = plan.image or await tenant.image_for(plan.context, plan.options.image)
        kind, name = found.disk.parent.parent.name, found.disk.parent.name
        is_own = kind in (image.KIND, gc.BUILDS) and found.disk.parent == store.path_of(kind, name)
        if not is_own or name.startswith("@"):  # None of the tenant's requests can replace it.
            return found
        directory = await stack.enter_async_context(temporary_directory(store))
        entry = await tasks.in_thread(store.find, kind, name)
        is_same = entry and image.of(entry).disk_id == found.disk_id
        if entry and is_same and (pinned := await tasks.in_thread(_link, store, entry, directory)):
            return dataclasses.replace(found, disk=pinned.path / image.DISK)
        if plan.image:
            raise Conflict("the image was replaced or removed while the request waited", "Send the request again.")


def _link(store: Store, entry: Entry, directory: Path) -> Entry | None:
    """Link an entry's files into `directory`. Return None if the entry changed before all of them were linked."""
    target = directory / os.urandom(4).hex()
    with store.explaining_errors():
        try:
            shutil.copytree(entry.path, target, symlinks=True, copy_function=os.link)
        except OSError:
            if _is_current(store, entry):
                raise
            return None
        return Entry(target, entry.record) if _is_current(store, entry) else None


def _is_current(store: Store, entry: Entry) -> bool:
    current = store.find(entry.path.parent.name, entry.path.name)
    return current is not None and current.record == entry.record
