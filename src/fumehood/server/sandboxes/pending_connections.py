"""Connections that no rule covers, and that wait for their tenant to answer over HTTP."""

import asyncio
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from fumehood.model.policy import MAX_RULES, Answer, ConnectionRequest, Network, addresses, ceiling
from fumehood.network import approvals, names


@dataclass(frozen=True)
class PendingConnection:
    sandbox: str
    request: ConnectionRequest
    ask: "ServerAsk"
    id: str = field(default_factory=lambda: os.urandom(8).hex())
    time: float = field(default_factory=time.time)
    answer: asyncio.Future[Answer] = field(default_factory=asyncio.Future)

    def resolve(self, answer: Answer) -> None:
        granted = self.ask.granted.setdefault(self.sandbox, [])
        if answer == "always" and len(granted) < MAX_RULES:
            granted.append(_rule_for(self.request))
        self.answer.set_result(answer)


class ServerAsk(approvals.SharedAsk):
    """The `ask` of one network. It keeps the rules that were `granted` to each sandbox, so that they can be stored."""

    def __init__(self, waiting: dict[str, PendingConnection], allow: Sequence[str] | None) -> None:
        """`waiting` has all pending connections, by id. `allow` is the most that an answer may grant."""
        self._waiting, self._allow = waiting, allow
        self.granted: dict[str, list[str]] = {}

    def may_grant(self, rule: str) -> bool:
        return self._allow is None or not ceiling.first_not_covered([rule], self._allow, names.own_addresses())

    async def __call__(self, request: ConnectionRequest, sandbox: str = "") -> Answer:
        if _rule_for(request) in self.granted.get(sandbox, ()):
            return "always"
        pending = PendingConnection(sandbox, request, self)
        self._waiting[pending.id] = pending
        try:
            return await pending.answer
        finally:
            del self._waiting[pending.id]

    def withdraw(self, sandbox: str) -> None:
        for each in self._waiting.values():
            if each.ask is self and each.sandbox == sandbox and not each.answer.done():
                each.answer.set_result("deny")


def ask_of(network: Network | None) -> ServerAsk | None:
    return network.ask if network and isinstance(network.ask, ServerAsk) else None


def _rule_for(request: ConnectionRequest) -> str:
    return addresses.with_port(addresses.parse_host(request.host), request.port)
