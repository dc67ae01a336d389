"""Logging of the flows that nftables passed or refused for a routed sandbox, from the counters that netd reads."""

import socket
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any

from fumehood.model.policy.addresses import Host
from fumehood.model.policy.decisions import Verdict
from fumehood.network.log import Entry, Log, Protocol
from fumehood.network.netd.ruleset import FLOW_SETS

_PROTOCOLS: dict[int, Protocol] = {socket.IPPROTO_TCP: "tcp", socket.IPPROTO_UDP: "udp", socket.IPPROTO_ICMP: "icmp"}

# Returns the host that the guest probably meant by an address, and the policy's verdict on it.
Explain = Callable[[IPv4Address, int | None], tuple[Host, Verdict]]


class Flows:
    def __init__(self, log: Log, explain: Explain) -> None:
        self._log, self._explain = log, explain
        self._open: dict[tuple[Any, ...], Entry] = {}
        self._refused: set[tuple[Any, ...]] = set()

    def update(self, listed: dict[str, list[list[Any]]]) -> None:
        sent, received, refused = ({tuple(row[:4]): row[4] for row in listed[name]} for name in FLOW_SETS)
        for flow in self._open.keys() - sent.keys() - received.keys():
            self._open.pop(flow).end()
        for flow, size in sent.items():
            if flow in self._open and size < self._open[flow].sent:  # The flow expired and has started again.
                self._open.pop(flow).end()
            entry = self._open.get(flow) or self._open.setdefault(flow, self._begin(flow, allowed=True))
            entry.sent = size
        for flow in received.keys() & self._open.keys():
            self._open[flow].received = max(received[flow], self._open[flow].received)
        for flow in (flow for flow in refused if flow not in self._refused):
            self._begin(flow, allowed=False).end()
        self._refused = set(refused)

    def _begin(self, flow: tuple[Any, ...], *, allowed: bool) -> Entry:
        protocol, address, port = _PROTOCOLS.get(flow[0], "other"), IPv4Address(flow[1]), flow[2]
        host, verdict = self._explain(address, port)
        if allowed:
            verdict = Verdict(verdict.rule)
        elif verdict.allowed:
            verdict = Verdict(None, _reason_beyond_policy(protocol, port))
        entry = self._log.begin(protocol, host, port, verdict)
        entry.update(address=str(address))
        return entry

    def end(self) -> None:
        while self._open:
            self._open.popitem()[1].end()


def _reason_beyond_policy(protocol: Protocol, port: int | None) -> str:
    """Explain why nftables refused a flow that the policy allows."""
    if protocol == "other":
        return "only TCP, UDP and ICMP are routed"
    if protocol == "icmp" or (protocol == "udp" and port in (80, 443)):
        return "the site's name cannot be checked in this protocol; allow its address"
    return "too many connections are open, or the address is another sandbox's; raise max_connections"
