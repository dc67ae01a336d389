"""Looking names up on the host, and finding which addresses are the host's own."""

import asyncio
import re
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from ipaddress import IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import TYPE_CHECKING

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Address, Block

if TYPE_CHECKING:
    import dns.asyncresolver

_DEADLINE = 10
_AT_ONCE = 8
_MAX_ADDRESSES = 16
# In the kernel's list, a leaf is an address followed by one line for each of its routes.
_LEAF = re.compile(r"\|-- ([\d.]+)\n((?: +/.*\n)+)")


class Resolver:
    """By the host's own means, or else by asking `servers`."""

    def __init__(self, servers: Sequence[tuple[str, int]]) -> None:
        self._servers = servers
        self._turns = asyncio.Semaphore(_AT_ONCE)

    async def look_up(self, name: str) -> list[Address]:
        """None, if it cannot be found."""
        client = _client_of(self._servers) if self._servers else None  # The deadline must not pay for its imports.
        try:
            async with asyncio.timeout(_DEADLINE):
                found = await (self._ask_servers(client, name) if client else self._ask_the_system(name))
        except OSError:
            return []
        plain = (addresses.dialled(ip_address(each.partition("%")[0])) for each in found)
        return list(dict.fromkeys(plain))[:_MAX_ADDRESSES]

    async def _ask_the_system(self, name: str) -> list[str]:
        """In a thread of its own, since a guest can choose slow names and the loop's threads have other work."""
        loop, answer = asyncio.get_running_loop(), Future[list[str]]()

        def ask() -> None:
            found = []
            with suppress(OSError):
                found = [str(each[4][0]) for each in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)]
            answer.set_result(found)
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._turns.release)

        await self._turns.acquire()
        answer.set_running_or_notify_cancel()
        threading.Thread(target=ask, name="fumehood-lookup", daemon=True).start()
        return await asyncio.wrap_future(answer)

    async def _ask_servers(self, client: "dns.asyncresolver.Resolver", name: str) -> list[str]:
        import dns.exception

        async def ask(kind: str) -> list[str]:
            try:
                return [str(record) for record in await client.resolve(f"{name}.", kind)]
            except dns.exception.DNSException:
                return []

        async with self._turns:
            return [each for found in await asyncio.gather(ask("A"), ask("AAAA")) for each in found]


def _client_of(servers: Sequence[tuple[str, int]]) -> "dns.asyncresolver.Resolver":
    import dns.asyncresolver
    import dns.nameserver

    client = dns.asyncresolver.Resolver(configure=False)
    client.nameservers = [dns.nameserver.Do53Nameserver(*server) for server in servers]
    return client


def own_addresses() -> tuple[Block, ...]:
    """As they are now, whether private or public."""
    network = Path("/proc/thread-self/net")
    blocks: set[Block] = set()
    for address, routes in _LEAF.findall((network / "fib_trie").read_text()):
        blocks.update(ip_network(f"{address}/{length}") for length in re.findall(r"/(\d+) host LOCAL", routes))
    with suppress(FileNotFoundError):  # IPv6 is off.
        blocks.update(IPv6Network(int(line[:32], 16)) for line in (network / "if_inet6").read_text().splitlines())
    # A default route to itself is a transparent proxy's, and says nothing of what is the host's.
    return tuple(block for block in blocks if block.prefixlen)
