"""Name resolution on the host, and discovery of the host's own addresses."""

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

_LOOKUP_TIMEOUT = 10
_MAX_CONCURRENT = 8
_MAX_ADDRESSES = 16
# In /proc/net/fib_trie, a leaf is an address followed by one line for each of its routes.
_LEAF = re.compile(r"\|-- ([\d.]+)\n((?: +/.*\n)+)")


class Resolver:
    """Resolves names by querying `servers` or, if there are none, with the host's resolver."""

    def __init__(self, servers: Sequence[tuple[str, int]]) -> None:
        self._servers = servers
        self._slots = asyncio.Semaphore(_MAX_CONCURRENT)

    async def look_up(self, name: str) -> list[Address]:
        """Return the addresses of `name`, or an empty list if it does not resolve."""
        client = _client_of(self._servers) if self._servers else None  # Its imports must not count against the timeout.
        try:
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                found = await (self._query_servers(client, name) if client else self._query_system(name))
        except OSError:
            return []
        normalized = (addresses.normalize(ip_address(each.partition("%")[0])) for each in found)
        return list(dict.fromkeys(normalized))[:_MAX_ADDRESSES]

    async def _query_system(self, name: str) -> list[str]:
        """Call `getaddrinfo` in a new thread, since a guest can pick slow names and exhaust the loop's threads."""
        loop, answer = asyncio.get_running_loop(), Future[list[str]]()

        def query() -> None:
            found = []
            with suppress(OSError):
                found = [str(each[4][0]) for each in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)]
            answer.set_result(found)
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._slots.release)

        await self._slots.acquire()
        answer.set_running_or_notify_cancel()
        threading.Thread(target=query, name="fumehood-lookup", daemon=True).start()
        return await asyncio.wrap_future(answer)

    async def _query_servers(self, client: "dns.asyncresolver.Resolver", name: str) -> list[str]:
        import dns.exception

        async def query(kind: str) -> list[str]:
            try:
                return [str(record) for record in await client.resolve(f"{name}.", kind)]
            except dns.exception.DNSException:
                return []

        async with self._slots:
            return [each for found in await asyncio.gather(query("A"), query("AAAA")) for each in found]


def _client_of(servers: Sequence[tuple[str, int]]) -> "dns.asyncresolver.Resolver":
    import dns.asyncresolver
    import dns.nameserver

    client = dns.asyncresolver.Resolver(configure=False)
    client.nameservers = [dns.nameserver.Do53Nameserver(*server) for server in servers]
    return client


def own_addresses() -> tuple[Block, ...]:
    """Return the host's current addresses, both private and public."""
    network = Path("/proc/thread-self/net")
    blocks: set[Block] = set()
    for address, routes in _LEAF.findall((network / "fib_trie").read_text()):
        blocks.update(ip_network(f"{address}/{length}") for length in re.findall(r"/(\d+) host LOCAL", routes))
    with suppress(FileNotFoundError):  # IPv6 is off.
        blocks.update(IPv6Network(int(line[:32], 16)) for line in (network / "if_inet6").read_text().splitlines())
    # A local default route belongs to a transparent proxy, and does not describe the host's addresses.
    return tuple(block for block in blocks if block.prefixlen)
