"""Bidirectional byte streams that can be half-closed. A broken stream raises OSError."""

import asyncio
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from fumehood._util import tasks

READ_SIZE = 256 << 10

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_READS_BEFORE_YIELD = 16


class Channel(ABC):
    """A bidirectional byte stream. Cancelling a read loses no data."""

    _buffered: bytes | None = None
    read_size = READ_SIZE  # The most that a read from a socket takes.

    @abstractmethod
    async def _read(self) -> bytes: ...

    @abstractmethod
    async def write(self, data: bytes) -> None: ...

    @abstractmethod
    async def finish(self) -> None:
        """Signal that nothing more will be written. Without this, the peer sees the close as a reset."""

    def room(self) -> int:
        """Return the best size for the next write."""
        return READ_SIZE

    async def read(self) -> bytes:
        """Return the next bytes, or `b""` at the end of the stream."""
        data, self._buffered = self._buffered, None
        return await self._read() if data is None else data

    async def peek(self) -> bytes:
        if self._buffered is None:
            self._buffered = await self._read()
        return self._buffered

    def unread(self, data: bytes) -> None:
        if data:
            self._buffered = data + (self._buffered or b"")


class SocketChannel(Channel):
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._loop = connection, asyncio.get_running_loop()
        self._reads = 0
        self._is_finished = False
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def _read(self, most: int = 0) -> bytes:
        self._reads += 1
        if self._reads % _READS_BEFORE_YIELD == 0:
            await asyncio.sleep(0)  # Two fast peers would otherwise starve the event loop.
        while True:
            try:
                return self._socket.recv(most or self.read_size)
            except BlockingIOError:
                await tasks.readable(self._socket.fileno())  # Unlike `sock_recv`, this loses nothing if cancelled.

    async def write(self, data: bytes) -> None:
        await self._loop.sock_sendall(self._socket, data)

    async def finish(self) -> None:
        self._is_finished = True
        with suppress(OSError):  # The peer has disconnected, which the next read reports.
            self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if not self._is_finished:
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._socket.close()


async def serve(
    listener: socket.socket, handle: Callable[[socket.socket], Coroutine[Any, Any, None]], most: Callable[[], int]
) -> None:
    """Pass each connection to `handle` and close it afterwards. Accept at most `most()` connections at a time."""
    listener.setblocking(False)
    async with tasks.BackgroundTasks() as background:
        while True:
            await background.wait_for_fewer_than(most)
            await tasks.readable(listener.fileno())
            try:
                connection = listener.accept()[0]
            except OSError:  # The peer has already left, or this process is out of descriptors.
                await asyncio.sleep(0.05)
            else:
                background.start(handle(connection)).add_done_callback(lambda _, each=connection: each.close())  # type: ignore[misc]


async def first_to_speak(one: Channel, other: Channel) -> Channel:
    async with tasks.background(one.peek()) as first, tasks.background(other.peek()) as second:
        await tasks.first(first, second)
        (first if first.done() else second).result()
        return one if first.done() else other


async def pump(source: Channel, target: Channel, transform: Callable[[bytes], bytes] | None = None) -> None:
    """Copy `source` to `target` until it ends. `transform` sees each chunk, and `b""` at the end."""
    while True:
        source.read_size = target.room()
        data = await source.read()
        if transformed := transform(data) if transform else data:
            await target.write(transformed)
        if not data:
            return await target.finish()


async def splice(
    client: Channel,
    server: Channel,
    outward: Callable[[bytes], bytes] | None = None,
    inward: Callable[[bytes], bytes] | None = None,
) -> None:
    """Copy in both directions until both have ended or one has failed."""
    async with (
        tasks.background(pump(client, server, outward)) as sending,
        tasks.background(pump(server, client, inward)) as receiving,
    ):
        await asyncio.wait([sending, receiving], return_when=asyncio.FIRST_EXCEPTION)
        if sending.done() and isinstance(sending.exception(), BrokenPipeError):
            await receiving  # A server that has stopped reading may still send the reason.
        for task in (sending, receiving):
            if task.done():
                task.result()
