"""Connections and questions that travel over the agent's pipe. The host asks for each, and so bounds them."""

import re
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from itertools import chain, islice

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection, protocol_error
from fumehood.agent_client.tcp import TcpStream
from fumehood.model.errors import FumehoodError, SandboxGone
from fumehood.model.policy import rules
from fumehood.model.policy.decisions import Policy
from fumehood.network import proxy
from fumehood.network.channels import Channel
from fumehood.network.gateway import Gateway
from fumehood.network.log import Refused

# Of one name or address, for a program that knows of no proxy.
MAX_DIRECT_PORTS = 32

_QUESTIONS_AT_ONCE = 16


def direct_ports(ranges: list[range]) -> list[int]:
    """All of each short range, and the web's ports of a long one."""
    short = (each if len(each) <= MAX_DIRECT_PORTS else [p for p in rules.WEB_PORTS if p in each] for each in ranges)
    return list(islice(dict.fromkeys(chain(*short)), MAX_DIRECT_PORTS))


def fixed_places(policy: Policy) -> list[tuple[str, int, str]]:
    """The addresses and ports that a program can be expected to dial with no lookup, and the hosts that they are."""
    places: dict[tuple[str, int], str] = {}
    for rule in sorted(policy.allow, key=lambda rule: rule.pattern == "localhost"):
        if rule.pattern == "localhost":
            address, host, is_loopback = "127.0.0.1", "localhost", True
        elif not isinstance(rule.pattern, str) and rule.pattern.num_addresses == 1:
            address = host = str(rule.pattern.network_address)
            is_loopback = rule.pattern.is_loopback
        else:
            continue
        if rule.names_ports or not is_loopback:  # The sandbox's own servers have the rest of its loopback.
            places |= {(address, port): host for port in direct_ports(list(rule.ports))}
    return [(*place, host) for place, host in places.items()]


async def serve(connection: Connection, gateway: Gateway) -> None:
    """Until the session ends."""
    with suppress(SandboxGone):
        async with tasks.background(_accept(connection, gateway)):
            await _answer_questions(connection, gateway)


async def _accept(connection: Connection, gateway: Gateway) -> None:
    async with tasks.BackgroundTasks() as background:
        while True:
            await background.wait_for_fewer_than(lambda: gateway.network.max_connections + proxy.SPARE_CONNECTIONS)
            with ExitStack() as stack:
                stream = stack.enter_context(connection.open({"op": "accept"}))
                match await (channel := TcpStream(stream)).connected():
                    case {"host": str() | None as host, "port": int(port)} if 0 < port < 65536:
                        task, owned = background.start(_carry(gateway, channel, host, port)), stack.pop_all()
                        task.add_done_callback(lambda _, owned=owned: owned.close())  # type: ignore[misc]
                    case _:
                        raise connection.fail(protocol_error("a connection's description is unsound"))


async def _carry(gateway: Gateway, channel: Channel, host: str | None, port: int) -> None:
    with suppress(SandboxGone, Refused):
        if host is None:
            await proxy.serve_proxy(gateway, channel)
        else:
            await proxy.serve_direct(gateway, channel, [gateway.host_of(host, port)], port)


async def _answer_questions(connection: Connection, gateway: Gateway) -> None:
    async def stand_in(name: str) -> list[IPv4Address]:
        """Nothing is looked up until a connection comes."""
        request = {"op": "stand_in", "name": name, "ports": direct_ports(gateway.policy.ports_for(name))}
        with suppress(FumehoodError, ValueError), connection.open(request) as asking:
            return [IPv4Address(str((await asking.receive()).message.get("address")))]
        return []

    async def answer(query: bytes, sender: object) -> None:
        from fumehood.network import resolver  # Slow, and a program that uses the proxy never asks.

        with suppress(SandboxGone):
            if reply := await resolver.answer(query, gateway, stand_in):
                await connection.wait_writable(stream.id)
                stream.send({"answer": reply.hex(), "from": sender})

    with connection.open({"op": "queries"}) as stream:
        async with tasks.BackgroundTasks() as background:
            while True:
                await background.wait_for_fewer_than(lambda: _QUESTIONS_AT_ONCE)
                match (await stream.receive()).message:
                    case {"query": str(query), "from": [str(address), int(port)]} if _is_hex(query):
                        background.start(answer(bytes.fromhex(query), (address[:50], port & 0xFFFF)))
                    case _:
                        raise connection.fail(protocol_error("a question for the resolver is unsound"))


def _is_hex(text: str) -> bool:
    return re.fullmatch(r"(?:[0-9a-f]{2})*+", text) is not None
