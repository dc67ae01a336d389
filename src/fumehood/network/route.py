"""The unprivileged half of a sandbox's routed network: its DNS server, and the connections that nftables redirects."""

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
_MAX_QUERIES = 16
_READ_INTERVAL = ruleset.FLOW_SECONDS / 3


class Route:
    """One machine's routed network. It allows nothing until `change` gives it a policy."""

    def __init__(
        self, netd: Path, gateway: Gateway, log: Log, dns_cache: DnsCache, background: tasks.BackgroundTasks
    ) -> None:
        """`background` belongs to the sandbox, which fails if the network stops being served."""
        self._netd, self._gateway, self._dns_cache, self._background = netd, gateway, dns_cache, background
        self._id = str(uuid.uuid4())
        self._network = Network()
        self._flows = Flows(log, self._explain)
        self._applied: dict[str, Any] = {}
        self._lock = asyncio.Lock()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[NetworkInterface]:
        async with AsyncExitStack() as stack:
            files = stack.enter_context(ExitStack())
            stack.push_async_callback(lambda: tasks.uninterrupted(self._destroy()))
            created = await tasks.uninterrupted(client.call(self._netd, "create", files, id=self._id))
            dns_socket, listener = (files.enter_context(_as_socket(created[name])) for name in ("resolver", "gateway"))
            listener.listen(1024)
            stack.push_async_callback(tasks.end, self._background.start(self._serve(dns_socket, listener)))
            yield NetworkInterface(created["namespace"], created["tap"], self._id)

    async def _serve(self, dns_socket: socket.socket, listener: socket.socket) -> None:
        async with tasks.group() as group:
            group.create_task(self._serve_dns(dns_socket))
            group.create_task(channels.serve(listener, self._serve_connection, self._max_connections))
            while True:
                await asyncio.sleep(_READ_INTERVAL)
                await self.read_flows()

    def _max_connections(self) -> int:
        return self._network.max_connections + proxy.SPARE_CONNECTIONS

    async def _destroy(self) -> None:
        await self.read_flows()
        self._flows.end()
        with suppress(FumehoodError):  # netd also removes the network once this process exits.
            await client.call(self._netd, "destroy", id=self._id)

    async def change(self, network: Network | None) -> None:
        network = network if network and is_routed(network) else Network()
        if network != self._network or not self._applied:
            await self.read_flows()  # Log them while the rules that applied to them are known.
            async with self._lock:
                await self._apply(network)

    async def _apply(self, network: Network) -> None:
        policy = network._policy
        fields = {name: getattr(network, name) for name in ("allow", "deny", "max_connections", "max_bytes_per_second")}
        fields["inspect"] = policy.denies_names or bool(network.secrets)
        fields["named"] = self._dns_cache.openings(policy)[: requests.MAX_NAMED]
        if fields != self._applied:
            await client.call(self._netd, "set_policy", id=self._id, **fields)
        self._network, self._applied = network, fields

    async def read_flows(self) -> None:
        async with self._lock:
            try:
                if self._applied:
                    self._flows.update((await client.call(self._netd, "list", id=self._id))["flows"])
            except (FumehoodError, OSError) as error:
                progress.log.warning("The network's log may lack some connections: %s", error)

    def _hosts(self, address: IPv4Address, port: int | None) -> list[Host]:
        """Return the allowed names that resolved to `address`, or else the address itself."""
        policy, known = self._network._policy, self._dns_cache.names_of(address)
        return [name for name in known if policy.for_name(name, port).allowed] or [address]

    def _explain(self, address: IPv4Address, port: int | None) -> tuple[Host, Verdict]:
        policy, local = self._network._policy, names.own_addresses()
        hosts = [*self._hosts(address, port), *self._dns_cache.names_of(address)]
        verdicts = {host: policy.for_address(host, address, port, local) for host in hosts}
        host = next((host for host in hosts if verdicts[host].allowed), hosts[-1])
        return host, verdicts[host]

    async def _serve_connection(self, connection: socket.socket) -> None:
        with suppress(OSError), closing(channels.SocketChannel(connection)) as channel:
            original = connection.getsockopt(socket.SOL_IP, _SO_ORIGINAL_DST, 16)
            address, port = IPv4Address(original[4:8]), int.from_bytes(original[2:4])
            await proxy.serve_direct(self._gateway, channel, self._hosts(address, port), port, address)

    async def _locate(self, name: str) -> list[IPv4Address]:
        """Resolve `name`, and open its addresses in nftables before the guest learns them."""
        allowed = await self._gateway.allowed_addresses(name, None)
        found = [each for each in allowed if isinstance(each, IPv4Address) and not each.is_loopback]
        if not found:
            raise Failed("the name has no routable IPv4 address")
        async with self._lock:
            for address in found:
                self._dns_cache.add(name, address)
            try:
                await self._apply(self._network)
            except FumehoodError as error:
                raise Failed(error.cause) from None
        return found

    async def _serve_dns(self, dns_socket: socket.socket) -> None:
        async def answer(query: bytes, sender: Any) -> None:
            if reply := await resolver.answer(query, self._gateway, self._locate):
                with suppress(OSError):
                    dns_socket.sendto(reply, sender)

        dns_socket.setblocking(False)
        async with tasks.BackgroundTasks() as background:
            while True:
                await background.wait_for_fewer_than(lambda: _MAX_QUERIES)
                await tasks.readable(dns_socket.fileno())
                with suppress(OSError):
                    background.start(answer(*dns_socket.recvfrom(resolver.MAX_QUERY)))


def _as_socket(file: IO[bytes]) -> socket.socket:
    with file:
        return socket.socket(fileno=os.dup(file.fileno()))
