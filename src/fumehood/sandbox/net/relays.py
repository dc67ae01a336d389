"""Connections and DNS queries that travel over the agent's pipe. The host asks for each, and so bounds them."""

from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from itertools import chain, islice

from fumehood._util import tasks
from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.network import Destination, DnsQuery, NetworkClient
from fumehood.model.errors import SandboxGone
from fumehood.model.policy import rules
from fumehood.model.policy.decisions import Policy
from fumehood.network import proxy
from fumehood.network.channels import Channel
from fumehood.network.gateway import Gateway
from fumehood.network.log import Refused

# The most ports of one name or address that a program can reach without using the proxy.
MAX_DIRECT_PORTS = 32

_MAX_CONCURRENT_QUERIES = 16


def direct_ports(ranges: list[range]) -> list[int]:
    """Choose the ports to listen on: all of each short range, and only the web's ports of a long one."""
    short = (each if len(each) <= MAX_DIRECT_PORTS else [p for p in rules.WEB_PORTS if p in each] for each in ranges)
    return list(islice(dict.fromkeys(chain(*short)), MAX_DIRECT_PORTS))


def fixed_listeners(policy: Policy) -> list[tuple[str, int, str]]:
    """Return each address and port that a program may dial without a lookup, with the host that it stands for."""
    found: dict[tuple[str, int], str] = {}
    for rule in sorted(policy.allow, key=lambda rule: rule.pattern == "localhost"):
        if rule.pattern == "localhost":
            address, host, is_loopback = "127.0.0.1", "localhost", True
        elif not isinstance(rule.pattern, str) and rule.pattern.num_addresses == 1:
            address = host = str(rule.pattern.network_address)
            is_loopback = rule.pattern.is_loopback
        else:
            continue
        if rule.has_ports or not is_loopback:  # The sandbox's own servers have the rest of its loopback.
            found |= {(address, port): host for port in direct_ports(list(rule.ports))}
    return [(*listener, host) for listener, host in found.items()]


async def serve(agent: AgentClient, gateway: Gateway) -> None:
    """Pass the guest's connections and DNS queries to the gateway, until the session ends."""
    client = NetworkClient(agent.connection)
    with suppress(SandboxGone):
        await tasks.until_one_ends(_accept(client, gateway), _answer_queries(client, gateway))


async def _accept(client: NetworkClient, gateway: Gateway) -> None:
    async with tasks.BackgroundTasks() as connections:  # A failure in one ends only that connection.
        while True:
            await connections.wait_for_fewer_than(lambda: gateway.network.max_connections + proxy.SPARE_CONNECTIONS)
            with ExitStack() as stack:
                task, owned = connections.start(_relay(gateway, *await client.accept(stack))), stack.pop_all()
                task.add_done_callback(lambda _, owned=owned: owned.close())  # type: ignore[misc]


async def _relay(gateway: Gateway, channel: Channel, to: Destination) -> None:
    with suppress(SandboxGone, Refused):
        if to.host is None:
            await proxy.serve_proxy(gateway, channel)
        else:
            await proxy.serve_direct(gateway, channel, [gateway.host_of(to.host, to.port)], to.port)


async def _answer_queries(client: NetworkClient, gateway: Gateway) -> None:
    async def listen_for(name: str) -> list[IPv4Address]:
        """Give the name a loopback address. The real lookup happens only when a connection comes."""
        return await client.listen_for(name, direct_ports(gateway.askable.ports_for(name)))

    async def answer(query: DnsQuery) -> None:
        from fumehood.network import resolver  # Slow to import, and a program that uses the proxy never asks.

        with suppress(SandboxGone):
            if reply := await resolver.answer(query.data, gateway, listen_for):
                await queries.answer(query, reply)

    with ExitStack() as stack:
        queries = client.queries(stack)
        async with tasks.BackgroundTasks() as answering:
            while True:
                await answering.wait_for_fewer_than(lambda: _MAX_CONCURRENT_QUERIES)
                answering.start(answer(await queries.receive()))
