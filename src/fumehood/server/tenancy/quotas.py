"""The quotas that a tenant has where the operator has set none."""

import dataclasses

import msgspec

from fumehood.config.options import DOCKER_DEFAULTS
from fumehood.model.encoding import Fields
from fumehood.server.tenancy.admission import Quotas

_DEFAULTS = Quotas(sandboxes=20, cpus=20, memory_mib=8192, stored_bytes=10 << 30, requests_per_minute=3000)
MIN_MEMORY_MIB = 128  # The least memory that a sandbox can have.


def new_quotas(given: Fields, default_disk_mib: int) -> Quotas:
    quotas = dataclasses.replace(_DEFAULTS, **given)
    return dataclasses.replace(quotas, disk_mib=given.get("disk_mib", _disk_quota(quotas, default_disk_mib)))


def stored_quotas(stored: object, default_disk_mib: int) -> Quotas:
    """Read a tenant's row. One from before there was a disk quota gets room for all that it could start then."""
    fields = msgspec.convert(stored, dict[str, int | None])
    quotas = Quotas(**fields)
    return dataclasses.replace(quotas, disk_mib=fields.get("disk_mib", _earlier_disk_quota(quotas, default_disk_mib)))


def changed_quotas(old: Quotas, changes: Fields, default_disk_mib: int) -> Quotas:
    """Apply changes. A disk quota that was derived from the other quotas follows them."""
    new = dataclasses.replace(old, **changes)
    for derive in () if "disk_mib" in changes else (_disk_quota, _earlier_disk_quota):
        if old.disk_mib == derive(old, default_disk_mib):
            return dataclasses.replace(new, disk_mib=derive(new, default_disk_mib))
    return new


def _disk_quota(quotas: Quotas, each_mib: int) -> int | None:
    """Return room for a disk of `each_mib` in every sandbox that can run, and for a build, larger disks and caches."""
    by_memory = None if quotas.memory_mib is None else quotas.memory_mib // MIN_MEMORY_MIB
    running = min((each for each in (quotas.sandboxes, quotas.cpus, by_memory) if each is not None), default=None)
    if running is None or quotas.stored_bytes is None:
        return None
    return running * each_mib + 4 * max(quotas.stored_bytes >> 20, each_mib)


def _earlier_disk_quota(quotas: Quotas, default_disk_mib: int) -> int | None:
    return _disk_quota(quotas, max(default_disk_mib, DOCKER_DEFAULTS["disk_mib"], (quotas.stored_bytes or 0) >> 20))
