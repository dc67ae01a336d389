"""The disk space that starting a tenant's sandboxes takes besides their own disks: templates and unpacked images.

It counts toward the quota `disk_mib`. Both can be made again, so the oldest give way to a sandbox that needs the room.
"""

import functools
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import tasks
from fumehood.backends.base import IMAGE, RUNTIME
from fumehood.images import trees
from fumehood.model.errors import QuotaExceeded, retry_in
from fumehood.model.text import MIB
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Store

_TEMPLATES = "templates"


class _Cache(NamedTuple):
    created: float
    mib: int
    remove: Callable[[], object] | None
    path: Path


async def make_room(tenant: Tenant, store: Store, wanted_mib: int) -> None:
    """Bring the charge for a tenant's caches up to date, and remove enough of them for `wanted_mib` more to fit."""
    account = tenant.account
    if account.quotas.disk_mib is None:
        return
    with store.explaining_errors():
        if account.has_disk_for(wanted_mib) and _names(store) == tenant.cache_names:
            return
        async with tenant.cache_lock:
            for each in await measure(tenant, store):
                # Nothing is removed for a request that would be refused anyway.
                if account.has_disk_for(wanted_mib) or not account.has_disk_for(wanted_mib - account.cached_mib):
                    break
                if await tasks.in_thread(_remove, each):
                    account.cached_mib -= each.mib


async def check(tenant: Tenant, store: Store) -> None:
    """Raise an error if what a start has just unpacked does not fit in the quota. Its size was not known before."""
    await make_room(tenant, store, 0)
    if not (account := tenant.account).has_disk_for(0):
        cause = (
            f"the quota of disk_mib is {account.quotas.disk_mib}: sandboxes' disks take {account.held['disk_mib']},"
            f" and their images {account.cached_mib}"
        )
        hint = "Close a sandbox, use a smaller image or disk_mib, or ask the operator for more."
        raise retry_in(QuotaExceeded(cause, hint), 5)


async def measure(tenant: Tenant, store: Store) -> list[_Cache]:
    """Charge for a tenant's caches, and return them, oldest first. The caller holds the tenant's `cache_lock`."""
    running = [(each.image.disk_id, each.machine) for each in tenant.controllers if each.machine]
    in_use = {disk_id: machine.resources.root / IMAGE for disk_id, machine in running if machine}
    names, found = _names(store), await tasks.in_thread(_find, store, in_use)
    tenant.cache_names, tenant.account.cached_mib = names, sum(each.mib for each in found)
    return found


def _names(store: Store) -> frozenset[str]:
    """List the caches by name only, which is quick enough for every start."""
    return frozenset(name for kind in (_TEMPLATES, trees.KIND) for name in os.listdir(store.directory(kind)))


def _find(store: Store, in_use: dict[str, Path]) -> list[_Cache]:
    def cache(entry: Entry, size: int, remove: Callable[[], object]) -> _Cache:
        return _Cache(entry.record["created"], math.ceil(size / MIB), remove, entry.path)

    found = []
    for entry in store.entries(_TEMPLATES):
        files = (entry.path / name for name in entry.record["sizes"] if name not in (IMAGE, RUNTIME))
        found.append(cache(entry, sum(map(_size, files)), functools.partial(store.discard, entry)))
    stored = [entry for kind in trees.KINDS_WITH_IMAGES for entry in store.entries(kind)]
    shared = trees.disks_of(entry for entry in stored if entry.path.name.startswith("@"))
    own = trees.disks_of(stored, with_runtimes=False)
    for entry in store.entries(trees.KIND):
        if (disk_id := entry.record.get("source_id")) not in shared and (disk_id in own or disk_id in in_use):
            found.append(cache(entry, trees.size_of(entry), functools.partial(trees.discard_unless_held, store, entry)))
    # A running sandbox keeps the disk of an image that has been removed, which `stored_bytes` no longer counts.
    found += [_Cache(0, math.ceil(_size(path) / MIB), None, path) for key, path in in_use.items() if key not in own]
    return sorted(found, key=lambda each: each.created)


def _size(path: Path) -> int:
    with suppress(FileNotFoundError):
        return path.stat().st_blocks * 512
    return 0


def _remove(cache: _Cache) -> bool:
    if not cache.remove:
        return False
    cache.remove()
    return not cache.path.exists()
