"""Byte counts for each connection, and one rate limit for all of a sandbox's connections."""

import asyncio
import socket
import time

from fumehood.network.channels import READ_SIZE, SocketChannel
from fumehood.network.log import Entry

# Drop a server that accepts nothing for this long, since the sandbox's close may be stuck behind queued data.
STALL_SECONDS = 120

_BURST = 0.1  # The burst size, in seconds of traffic.


class RateLimiter:
    """The rate limit for one direction. Bytes are charged after they move, so an idle connection reserves nothing."""

    def __init__(self) -> None:
        self.bytes_per_second: int | None = None
        self._free_at = 0.0
        self._lock = asyncio.Lock()

    async def allowance(self, most: int = READ_SIZE) -> int:
        """Wait until more bytes may move, and return how many."""
        if not self.bytes_per_second:
            return most
        async with self._lock:
            while (wait := self._free_at - time.monotonic()) > 0:
                await asyncio.sleep(wait)
        return min(READ_SIZE, int((self.bytes_per_second or READ_SIZE) * _BURST))

    def charge(self, size: int) -> None:
        if self.bytes_per_second:
            self._free_at = max(self._free_at, time.monotonic() - _BURST) + size / self.bytes_per_second


class MeteredChannel(SocketChannel):
    """A connection to a server, counted and rate-limited. The counts include TLS overhead."""

    def __init__(self, connection: socket.socket, entry: Entry, outward: RateLimiter, inward: RateLimiter) -> None:
        super().__init__(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, STALL_SECONDS * 1000)
        self._entry, self._outward, self._inward = entry, outward, inward

    async def _read(self, most: int = 0) -> bytes:
        data = await super()._read(await self._inward.allowance(self.read_size))
        self._entry.received += len(data)
        self._inward.charge(len(data))
        return data

    async def write(self, data: bytes) -> None:
        while data:
            most = await self._outward.allowance()
            piece, data = data[:most], data[most:]
            self._outward.charge(len(piece))
            await super().write(piece)
            self._entry.sent += len(piece)
