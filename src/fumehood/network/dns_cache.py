"""The DNS answers given to a routed sandbox. It may connect to those addresses as far as their names are allowed."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import pairwise

from fumehood.model.policy.addresses import Block
from fumehood.model.policy.decisions import Policy
from fumehood.model.policy.rules import WEB_PORTS
from fumehood.network import names

MAX_ADDRESSES, MAX_NAMES = 512, 32

Opening = tuple[str, str, int, int]


class DnsCache:
    """The names that resolved to each address. The oldest entries are evicted first."""

    def __init__(self, source: "DnsCache | None" = None) -> None:
        self._names: dict[IPv4Address, tuple[str, ...]] = dict(source._names) if source else {}
        self._openings: dict[IPv4Address, list[Opening]] = {}
        self._policy: Policy | None = None

    def add(self, name: str, address: IPv4Address) -> None:
        others = (each for each in self._names.pop(address, ()) if each != name)
        self._names[address] = (name, *others)[:MAX_NAMES]
        self._openings.pop(address, None)
        if len(self._names) > MAX_ADDRESSES:
            del self._names[oldest := next(iter(self._names))]
            self._openings.pop(oldest, None)

    def names_of(self, address: IPv4Address) -> tuple[str, ...]:
        """Return the names that resolved to `address`, most recent first."""
        return self._names.get(address, ())

    def openings(self, policy: Policy) -> list[Opening]:
        """Return what to open in the firewall, as disjoint tuples of protocol, address, first port and last port."""
        if policy is not self._policy:
            self._policy, self._openings = policy, {}
        local = names.own_addresses()
        for address in self._names.keys() - self._openings.keys():
            self._openings[address] = list(self._open(policy, address, local))
        return [opening for address in sorted(self._openings) for opening in self._openings[address]]

    def _open(self, policy: Policy, address: IPv4Address, local: tuple[Block, ...]) -> Iterator[Opening]:
        edges = {*policy.port_edges(address, *self._names[address]), *WEB_PORTS, *(port + 1 for port in WEB_PORTS)}
        for first, stop in pairwise(sorted(edges)):
            if any(policy.for_address(name, address, first, local).allowed for name in self._names[address]):
                yield "tcp", str(address), first, stop - 1
                if first not in WEB_PORTS:  # The gateway cannot read QUIC's server name.
                    yield "udp", str(address), first, stop - 1
