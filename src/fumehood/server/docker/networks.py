"""Docker's networks, which are the tenant's private networks. `bridge` and `none` only say whether there is egress."""

import hashlib
from contextlib import suppress
from typing import NamedTuple

from fumehood.model import membership
from fumehood.model.errors import AccessDenied, Conflict, InvalidInput, NotFound
from fumehood.server.docker import bodies
from fumehood.server.docker.container import Container
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import refused
from fumehood.server.docker.events import Events
from fumehood.server.schemas import JoinIn, NetworkIn
from fumehood.server.services.networks import NetworkService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.networks import NetworkRecord
from fumehood.server.tenancy.tenants import Tenant

BRIDGE, NONE = "bridge", "none"

_MAX_CONNECTIONS = 1024


def long_id(short: str) -> str:
    """Return an id of the 64 digits that Docker's clients expect, which starts with fumehood's own."""
    return (short + hashlib.sha256(short.encode()).hexdigest())[:64]


class Network(NamedTuple):
    id: str
    name: str
    record: NetworkRecord | None = None
    is_internal: bool = False
    is_attachable: bool = False

    @property
    def labels(self) -> dict[str, str]:
        return self.record.labels if self.record else {}

    @property
    def created(self) -> int:
        return int(self.record.created * 1e9) if self.record else 0

    @property
    def driver(self) -> str:
        return "null" if self.name == NONE else BRIDGE


_BUILT_IN = [Network(hashlib.sha256(name.encode()).hexdigest(), name, None, name == NONE) for name in (BRIDGE, NONE)]


class DockerNetworkService:
    def __init__(
        self,
        tenant: Tenant,
        networks: NetworkService,
        sandboxes: SandboxService,
        metadata: MetadataStore,
        containers: ContainerTable,
        events: Events,
        allow: tuple[str, ...],
    ) -> None:
        self._tenant, self._networks, self._sandboxes, self._metadata = tenant, networks, sandboxes, metadata
        self._containers, self._events, self._allow = containers, events, allow

    def all(self) -> list[Network]:
        return [*_BUILT_IN, *map(self._from_record, self._tenant.networks.values())]

    def _from_record(self, record: NetworkRecord) -> Network:
        details = self._metadata.find(self._tenant, "network", record.id) or {}
        flags = (bool(details.get(name)) for name in ("internal", "attachable"))
        return Network(long_id(record.id), record.name or record.id, record, *flags)

    def get(self, reference: str) -> Network | None:
        known = self.all()
        found = [each for each in known if each.name == reference]
        found = found or [each for each in known if reference and each.id.startswith(reference)]
        return found[0] if len(found) == 1 else None

    def find(self, reference: str) -> Network:
        if network := self.get(reference):
            return network
        raise NotFound(f"network {reference[:200]} not found")

    def members(self, network: Network) -> list[Container]:
        return [each for each in self._containers if each.is_running and network.name in each.stored.networks]

    async def create(self, caller: Caller, given: bodies.NetworkCreate) -> Network:
        if (
            given.driver not in ("", BRIDGE)
            or given.scope not in ("", "local")
            or given.ipam.driver not in ("", "default")
        ):
            raise refused(f"a network with the driver {given.driver or given.ipam.driver or given.scope!r:.80}")
        if given.name in (BRIDGE, NONE, "host", "default"):
            raise AccessDenied(f"{given.name} is a pre-defined network and cannot be created")
        if any(each.name == given.name for each in self.all()):
            raise Conflict(f"network with name {given.name} already exists")
        record = await self._networks.create(caller, given.name, given.labels)
        if given.internal or given.attachable:
            try:
                details = {"name": record.id, "internal": given.internal, "attachable": given.attachable}
                await self._metadata.put(self._tenant, "network", details)
            except BaseException:  # Without this record, an internal network would have egress.
                await self._networks.remove(caller, record)
                raise
        self._event(network := self._from_record(record), "create")
        return network

    async def remove(self, caller: Caller, network: Network) -> None:
        if not network.record:
            raise AccessDenied(f"{network.name} is a pre-defined network and cannot be removed")
        if self.members(network):
            raise AccessDenied(f"error while removing network: network {network.name} has active endpoints")
        await self._networks.remove(caller, network.record)
        await self._metadata.remove(self._tenant, "network", network.record.id)
        self._event(network, "destroy")

    def _event(self, network: Network, action: str, **more: str) -> None:
        self._events.add("network", action, network.id, {"name": network.name, "type": network.driver, **more})

    def plan(self, given: bodies.ContainerCreate) -> dict[str, list[str]]:
        """Return a new container's aliases in each of its networks. As in Docker, they must exist once it starts."""
        mode, endpoints = given.host_config.network_mode, given.networking_config.endpoints_config
        if mode == "host" or mode.startswith("container:") or "host" in endpoints:
            hint = "Publish ports with -p, and put containers in one network to let them reach each other."
            raise refused(f"NetworkMode {mode or 'host'!r:.80} (--network)", hint)
        if given.network_disabled or mode == NONE:
            return {NONE: []}
        found = {self._name_of(name): each.aliases for name, each in endpoints.items()}
        if mode not in ("", "default") or not found:
            found.setdefault(self._name_of(mode), [])
        for name, aliases in found.items():
            _check_endpoint(name, aliases, found)
        return found

    def _name_of(self, reference: str) -> str:
        return (
            BRIDGE if reference in ("", "default") else network.name if (network := self.get(reference)) else reference
        )

    def egress(self, container: Container) -> NetworkIn | None:
        has_egress = any(not each.is_internal for each in filter(None, map(self.get, container.stored.networks)))
        return NetworkIn(allow=list(self._allow), max_connections=_MAX_CONNECTIONS) if has_egress else None

    def memberships(self, container: Container) -> list[JoinIn]:
        records = ((self.find(name).record, aliases) for name, aliases in container.stored.networks.items())
        return [JoinIn(network=each.id, aliases=_names(container, aliases)) for each, aliases in records if each]

    async def connect(self, caller: Caller, network: Network, container: Container, aliases: list[str]) -> None:
        async with container.lock:
            networks = container.stored.networks
            if network.name in networks and container.is_running:
                raise AccessDenied(f"endpoint with name {container.name} already exists in network {network.name}")
            _check_endpoint(network.name, aliases, {**networks, network.name: aliases})
            if network.record and container.is_running and container.sandbox:
                await self._networks.connect(network.record, container.sandbox, _names(container, aliases))
            networks[network.name] = aliases
            await self._changed(caller, container)
        self._event(network, "connect", container=container.id)

    async def disconnect(self, caller: Caller, network: Network, container: Container) -> None:
        async with container.lock:
            if network.name not in container.stored.networks:
                raise Conflict(f"container {container.id} is not connected to network {network.name}")
            if container.status == "paused":  # Its egress could not be changed.
                raise Conflict(f"Container {container.id} is paused", "Unpause it first.")
            if network.record and container.is_running and container.sandbox:
                with suppress(NotFound):
                    await self._networks.disconnect(network.record, container.sandbox)
            del container.stored.networks[network.name]
            await self._changed(caller, container)
        self._event(network, "disconnect", container=container.id)

    async def _changed(self, caller: Caller, container: Container) -> None:
        await self._containers.save_now(container)
        sandbox, egress = container.sandbox if container.is_running else None, self.egress(container)
        if sandbox and bool(egress) != bool(sandbox.controller.options.network):
            await self._sandboxes.set_network(caller, sandbox, egress)
            await sandbox.changed()

    async def rename(self, container: Container) -> None:
        """Have the other members of its networks find a running container by its new name."""
        for name, aliases in container.stored.networks.items() if container.status == "running" else ():
            if (network := self.get(name)) and network.record and container.sandbox:
                await self._networks.connect(network.record, container.sandbox, _names(container, aliases))


def _check_endpoint(name: str, aliases: list[str], networks: dict[str, list[str]]) -> None:
    if NONE in networks and len(networks) > 1:
        raise InvalidInput("a container in the network 'none' cannot be in another", "Disconnect it first.")
    if aliases and name in (BRIDGE, NONE):
        raise InvalidInput("network-scoped aliases are only supported for user-defined networks")
    membership.Membership(name, tuple(aliases))


def _names(container: Container, aliases: list[str]) -> list[str]:
    """A container's name is also its name in a network, unless no resolver could ask for it."""
    with suppress(ValueError):
        return list(dict.fromkeys([membership.hostname(container.name), *aliases]))[: membership.MAX_ALIASES]
    return aliases
