"""The networks that netd manages, and their owners. A network is complete only while its record exists."""

import json
import logging
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

from fumehood._util.programs import start_time
from fumehood.model.errors import BackendUnavailable, NotFound
from fumehood.network import names
from fumehood.network.netd import namespaces, ruleset
from fumehood.network.netd.namespaces import Namespace
from fumehood.network.netd.requests import Request

log = logging.getLogger("fumehood.netd")


class Owner(NamedTuple):
    """The process that owns a network. `started` distinguishes it from a later process with the same pid."""

    uid: int
    pid: int
    started: str | None

    @property
    def is_alive(self) -> bool:
        return self.started is not None and start_time(self.pid) == self.started


@dataclass
class _Network:
    namespace: Namespace
    owner: Owner
    link: IPv4Network
    applied: dict[str, str] = field(default_factory=dict)


class Networks:
    """All of netd's networks. Calls must not overlap."""

    def __init__(self, directory: Path, pool: IPv4Network) -> None:
        self._directory, self._pool = directory, pool
        self._networks: dict[UUID, _Network] = {}

    def reconcile(self) -> None:
        """Adopt the networks that are intact and whose owners are alive, and remove the rest."""
        for stem in {path.name.partition(".")[0] for path in self._directory.glob("*-*-*-*-*.*")}:
            identity = UUID(stem)
            with suppress(OSError, ValueError, KeyError):
                record = json.loads(self._record(identity).read_bytes())
                namespace, owner = Namespace(self._directory, identity), Owner(*record["owner"])
                if owner.is_alive and namespace.is_intact() and IPv4Network(record["link"]).subnet_of(self._pool):
                    self._networks[identity] = _Network(namespace, owner, IPv4Network(record["link"]))
                    continue
            self._remove(identity)
        for name in namespaces.veths() - {each.namespace.veth for each in self._networks.values()}:
            namespaces.remove_veth(name)
        namespaces.nft(ruleset.host(self._pool) if self._networks else ruleset.remove_table())

    def reap(self) -> None:
        for identity in [identity for identity, each in self._networks.items() if not each.owner.is_alive]:
            self._destroy(identity)

    def answer(self, request: Request, caller: Owner, stack: ExitStack) -> tuple[dict[str, Any], dict[str, int]]:
        """Return the reply and its descriptors. Another user's network is treated as if it did not exist."""
        visible = {identity: each for identity, each in self._networks.items() if caller.uid in (0, each.owner.uid)}
        if request.id is None:
            return {"networks": sorted(map(str, visible))} if request.op == "list" else {}, {}
        network = visible.get(request.id)
        if request.op == "create" and (network or request.id not in self._networks):
            return {}, self._create(request.id, caller, stack) if network is None else network.namespace.open(stack)
        if request.op == "destroy":
            if network:
                self._destroy(request.id)
            return {}, {}
        if network is None:
            raise _no_network(request.id)
        if request.op == "list":
            return {"networks": [str(request.id)], "flows": network.namespace.flows()}, {}
        sections = ruleset.sections(request, names.own_addresses(), self._pool)
        if script := "".join(text for name, text in sections.items() if network.applied.get(name) != text):
            network.namespace.inside(namespaces.nft, script)  # nft applies the script atomically.
            network.applied = sections
        return {}, {}

    def namespace_of(self, identity: UUID, caller: Owner) -> Path:
        if (network := self._networks.get(identity)) is None or caller.uid not in (0, network.owner.uid):
            raise _no_network(identity)
        return network.namespace.path

    def _create(self, identity: UUID, owner: Owner, stack: ExitStack) -> dict[str, int]:
        check_forwarding()
        used = {each.link for each in self._networks.values()}
        link = next((each for each in self._pool.subnets(new_prefix=ruleset.LINK_PREFIX) if each not in used), None)
        if link is None:
            raise BackendUnavailable(f"netd has no address left in {self._pool}", "Start it with a larger --subnet.")
        self._networks[identity] = network = _Network(Namespace(self._directory, identity), owner, link)
        try:
            namespaces.nft(ruleset.host(self._pool))  # A firewall reload may have removed the table.
            network.namespace.build(link)
            fds = network.namespace.open(stack)
            self._record(identity).write_text(json.dumps({"format": 1, "owner": owner, "link": str(link)}))
        except BaseException:
            self._destroy(identity)
            raise
        log.info("created %s for uid %d", identity, owner.uid)
        return fds

    def _destroy(self, identity: UUID) -> None:
        self._remove(identity)
        del self._networks[identity]
        if not self._networks:
            namespaces.nft(ruleset.remove_table())

    def _remove(self, identity: UUID) -> None:
        self._record(identity).unlink(missing_ok=True)
        Namespace(self._directory, identity).remove()
        log.info("removed %s", identity)

    def _record(self, identity: UUID) -> Path:
        return self._directory / f"{identity}.json"


def _no_network(identity: UUID) -> NotFound:
    return NotFound(f"netd has no network {identity} for this user", "Create the sandbox again.")


def check_forwarding() -> None:
    if Path("/proc/sys/net/ipv4/ip_forward").read_text().strip() != "1":
        hint = "Run `sysctl -w net.ipv4.ip_forward=1`. netd changes nothing but its own table and interfaces."
        raise BackendUnavailable("this host does not forward packets, which routed mode needs", hint)
