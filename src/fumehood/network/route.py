"""The caller's half of one machine's routed network: its resolver, and the connections that nftables hands over."""

import asyncio
import os
import socket
import uuid
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import IO, Any

from fumehood._util import progress, tasks
from fumehood.model.errors import FumehoodError
from fumehood.model.policy import Network, is_routed
from fumehood.model.policy.addresses import Host
from fumehood.model.policy.decisions import Verdict
from fumehood.network import channels, names, proxy, resolver
from fumehood.network.dns_cache import DnsCache
from fumehood.network.flows import Flows
from fumehood.network.gateway import Gateway
from fumehood.network.interface import NetworkInterface
from fumehood.network.log import Failed, Log
from fumehood.network.netd import client, requests, ruleset

_SO_ORIGINAL_DST = 80
_QUESTIONS_AT_ONCE = 16
_READ_INTERVAL = ruleset.FLOW_SECONDS / 3


class Route:
    """It reaches nothing until `change` gives it a routed network."""

    def __init__(self, netd: Path, gateway: Gateway, log: Log, found: DnsCache) -> None:
        self._netd, self._gateway, self._found = netd, gateway, found
        self._id = str(uuid.uuid4())
        self._network = Network()
        self._flows = Flows(log, self._explain)
        self._told: dict[str, Any] = {}
        self._calling = asyncio.Lock()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[NetworkInterface]:
        async with AsyncExitStack() as stack:
            files = stack.enter_context(ExitStack())
            stack.push_async_callback(lambda: tasks.uninterrupted(self._destroy()))
            made = await tasks.uninterrupted(client.call(self._netd, "create", files, id=self._id))
            questions, listener = (files.enter_context(_as_socket(made[name])) for name in ("resolver", "gateway"))
            listener.listen(1024)
            background = await stack.enter_async_context(tasks.BackgroundTasks())
            background.start(self._answer_questions(questions))
            background.start(channels.serve(listener, self._carry, self._most_connections))
            background.start(self._keep_reading_flows())
            yield NetworkInterface(made["namespace"], made["tap"], self._id)

    def _most_connections(self) -> int:
        return self._network.max_connections + proxy.SPARE_CONNECTIONS

    async def _destroy(self) -> None:
        await self.read_flows()
        self._flows.end()
        with suppress(FumehoodError):  # netd removes it in any case, once this process has ended.
            await client.call(self._netd, "destroy", id=self._id)

    async def change(self, network: Network | None) -> None:
        network = network if network and is_routed(network) else Network()
        if network != self._network or not self._told:
            await self.read_flows()  # While the rules that judged them are known.
            async with self._calling:
                await self._tell(network)

    async def _tell(self, network: Network) -> None:
        policy = network._policy
        fields = {name: getattr(network, name) for name in ("allow", "deny", "max_connections", "max_bytes_per_second")}
        fields["inspect"] = policy.denies_names or bool(network.secrets)
        fields["named"] = self._found.openings(policy)[: requests.MAX_NAMED]
        if fields != self._told:
            await client.call(self._netd, "set_policy", id=self._id, **fields)
        self._network, self._told = network, fields

    async def read_flows(self) -> None:
        async with self._calling:
            try:
                if self._told:
                    self._flows.update((await client.call(self._netd, "list", id=self._id))["flows"])
            except FumehoodError as error:
                progress.log.warning("The network's log may lack some connections: %s", error.cause)

    async def _keep_reading_flows(self) -> None:
        while True:
            await asyncio.sleep(_READ_INTERVAL)
            await self.read_flows()

    def _hosts(self, address: IPv4Address, port: int | None) -> list[Host]:
        """The names that it may be connected to by, or else itself."""
        policy, known = self._network._policy, self._found.names_of(address)
        return [name for name in known if policy.for_name(name, port).allowed] or [address]

    def _explain(self, address: IPv4Address, port: int | None) -> tuple[Host, Verdict]:
        policy, own = self._network._policy, names.own_addresses()
        hosts = [*self._hosts(address, port), *self._found.names_of(address)]
        verdicts = {host: policy.for_address(host, address, port, own) for host in hosts}
        host = next((host for host in hosts if verdicts[host].allowed), hosts[-1])
        return host, verdicts[host]

    async def _carry(self, connection: socket.socket) -> None:
        with suppress(OSError), closing(channels.SocketChannel(connection)) as channel:
            place = connection.getsockopt(socket.SOL_IP, _SO_ORIGINAL_DST, 16)
            address, port = IPv4Address(place[4:8]), int.from_bytes(place[2:4])
            await proxy.serve_direct(self._gateway, channel, self._hosts(address, port), port, address)

    async def _locate(self, name: str) -> list[IPv4Address]:
        """nftables knows of an address before the guest does."""
        allowed = await self._gateway.allowed_addresses(name, None)
        found = [each for each in allowed if isinstance(each, IPv4Address) and not each.is_loopback]
        if not found:
            raise Failed("it has no IPv4 address that can be routed to")
        async with self._calling:
            for address in found:
                self._found.add(name, address)
            try:
                await self._tell(self._network)
            except FumehoodError as error:
                raise Failed(error.cause) from None
        return found

    async def _answer_questions(self, questions: socket.socket) -> None:
        async def answer(query: bytes, sender: Any) -> None:
            if reply := await resolver.answer(query, self._gateway, self._locate):
                with suppress(OSError):
                    questions.sendto(reply, sender)

        questions.setblocking(False)
        async with tasks.BackgroundTasks() as background:
            while True:
                await background.wait_for_fewer_than(lambda: _QUESTIONS_AT_ONCE)
                await channels.readable(questions)
                with suppress(OSError):
                    background.start(answer(*questions.recvfrom(resolver.MAX_QUERY)))


def _as_socket(file: IO[bytes]) -> socket.socket:
    with file:
        return socket.socket(fileno=os.dup(file.fileno()))
