"""Counting a connection's bytes, and holding all of a sandbox's connections to one rate."""

import asyncio
import socket
import time

from fumehood.network.channels import READ_SIZE, SocketChannel
from fumehood.network.log import Entry

# A server that takes nothing for this long is given up, since the sandbox's end may be unheard behind what waits.
STALL_SECONDS = 120

_BURST = 0.1  # The seconds' worth that may pass at once.


class RateLimiter:
    """One direction's rate. Bytes are paid for after they have moved, so an idle connection holds no share."""

    def __init__(self) -> None:
        self.bytes_per_second: int | None = None
        self._free_at = 0.0
        self._turns = asyncio.Lock()

    async def allowance(self) -> int:
        """Wait until more may move, and say how much."""
        if not self.bytes_per_second:
            return READ_SIZE
        async with self._turns:
            while (wait := self._free_at - time.monotonic()) > 0:
                await asyncio.sleep(wait)
        return min(READ_SIZE, int((self.bytes_per_second or READ_SIZE) * _BURST))

    def pay(self, size: int) -> None:
        if self.bytes_per_second:
            self._free_at = max(self._free_at, time.monotonic() - _BURST) + size / self.bytes_per_second


class MeteredChannel(SocketChannel):
    """To a server. TLS counts as it is on the wire."""

    def __init__(self, connection: socket.socket, entry: Entry, outward: RateLimiter, inward: RateLimiter) -> None:
        super().__init__(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, STALL_SECONDS * 1000)
        self._entry, self._outward, self._inward = entry, outward, inward

    async def _read(self, most: int = READ_SIZE) -> bytes:
        data = await super()._read(await self._inward.allowance())
        self._entry.received += len(data)
        self._inward.pay(len(data))
        return data

    async def write(self, data: bytes) -> None:
        while data:
            most = await self._outward.allowance()
            piece, data = data[:most], data[most:]
            self._outward.pay(len(piece))
            await super().write(piece)
            self._entry.sent += len(piece)
