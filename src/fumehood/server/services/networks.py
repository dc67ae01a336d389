"""A tenant's private networks, and their members."""

import asyncio
import os
import time
from collections.abc import Mapping, Sequence

from fumehood._util import tasks
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, LimitExceeded, NotFound
from fumehood.model.membership import Membership
from fumehood.model.values import checked_name
from fumehood.network.switch import Segment
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.sandboxes.manager import SandboxManager, check_not_an_id
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.networks import NetworkRecord, find_network
from fumehood.server.tenancy.tenants import Tenant, Tenants

MAX_NETWORKS = 256
# The age in seconds from which an empty network with no name may be taken for one whose client has died.
_ABANDONED = 600


class NetworkService:
    def __init__(self, database: Database, manager: SandboxManager) -> None:
        self._database, self._manager, self._lock = database, manager, asyncio.Lock()

    async def load(self, tenants: Tenants) -> None:
        for row in sorted(await self._database.rows(tables.networks), key=lambda row: row["created"]):
            with skipping_failure(f"the private network {row['id']}"):
                owned, labels = tenants.with_id(row["tenant_id"]).networks, dict(row["labels"])
                owned[row["id"]] = NetworkRecord(Segment(row["id"]), row["name"], labels, row["created"])

    def find(self, caller: Caller, reference: str) -> NetworkRecord:
        network = find_network(caller.tenant.networks, reference)
        caller.audit_fields["network"] = network.id
        return network

    def all(self, caller: Caller) -> list[NetworkRecord]:
        """Return the caller's networks, oldest first."""
        return list(caller.tenant.networks.values())

    def describe(self, caller: Caller, network: NetworkRecord) -> Fields:
        members = [
            {"sandbox": each.id, "address": str(member.port.address), "names": list(names)}
            for each in self._manager.of(caller.tenant)
            if not each.gone and (member := each.controller.member)
            if (names := member.port.names.get(network.segment))
        ]
        fields: Fields = {"id": network.id, "name": network.name, "labels": network.labels}
        return fields | {"created": network.created, "members": members}

    async def create(
        self, caller: Caller, name: str | None = None, labels: Mapping[str, str] | None = None
    ) -> NetworkRecord:
        if name is not None:
            check_not_an_id(checked_name(name, "a private network"))
        network = await tasks.uninterrupted(self._create(caller.tenant, name, dict(labels or {})))
        caller.audit_fields["network"] = network.id
        return network

    async def _create(self, tenant: Tenant, name: str | None, labels: dict[str, str]) -> NetworkRecord:
        async with self._lock:
            if name and any(each.name == name for each in tenant.networks.values()):
                raise Conflict(f"there is a private network named {name!r} already", "Use it, or another name.")
            if len(tenant.networks) >= MAX_NETWORKS:
                await self._remove(tenant, _abandoned(tenant))
            id, now = os.urandom(6).hex(), time.time()
            await self._database.put(tables.networks, id=id, tenant_id=tenant.id, name=name, labels=labels, created=now)
            network = tenant.networks[id] = NetworkRecord(Segment(id), name, labels, now)
            return network

    async def remove(self, caller: Caller, network: NetworkRecord) -> None:
        """Remove a network. Its members run on without it."""
        await tasks.uninterrupted(self._remove(caller.tenant, network))

    async def _remove(self, tenant: Tenant, network: NetworkRecord) -> None:
        await self._database.delete(tables.networks, id=network.id)
        tenant.networks.pop(network.id, None)
        network.segment.close()

    async def connect(self, network: NetworkRecord, sandbox: SandboxRecord, aliases: Sequence[str] = ()) -> None:
        """Make a running sandbox a member. If it is one already, this replaces its aliases."""
        find_network(sandbox.tenant.networks, network.id)
        await (await sandbox.wake()).join(Membership(network.id, tuple(aliases)))
        await sandbox.changed()

    async def disconnect(self, network: NetworkRecord, sandbox: SandboxRecord) -> None:
        """Take a running or paused sandbox out of a network. No further packet passes between it and the others."""
        if not (member := sandbox.controller.member) or network.segment not in member.port.names:
            raise NotFound(f"the sandbox {sandbox.id} is not in that network", "The network lists its members.")
        member.port.leave(network.segment)
        await sandbox.changed()

    def forget(self, tenant: Tenant) -> None:
        """Drop the networks of a tenant that is being removed. Their rows go with its own."""
        while tenant.networks:
            tenant.networks.popitem()[1].segment.close()


def _abandoned(tenant: Tenant) -> NetworkRecord:
    for each in tenant.networks.values():
        if each.name is None and not each.segment.ports and each.created < time.time() - _ABANDONED:
            return each
    raise LimitExceeded(f"a tenant has at most {MAX_NETWORKS} private networks", "Remove one.")
