"""Byte streams that go both ways and can be half closed. One that breaks raises OSError."""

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
_READS_A_TURN = 16


class Channel(ABC):
    """A read that is cancelled loses nothing."""

    _held: bytes | None = None

    @abstractmethod
    async def _read(self) -> bytes: ...

    @abstractmethod
    async def write(self, data: bytes) -> None: ...

    @abstractmethod
    async def finish(self) -> None:
        """Say that nothing more will be written. Without this, the peer sees the end as a reset."""

    async def read(self) -> bytes:
        """Empty at the end."""
        data, self._held = self._held, None
        return await self._read() if data is None else data

    async def peek(self) -> bytes:
        if self._held is None:
            self._held = await self._read()
        return self._held

    def unread(self, data: bytes) -> None:
        if data:
            self._held = data + (self._held or b"")


class SocketChannel(Channel):
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._loop = connection, asyncio.get_running_loop()
        self._reads = 0
        self._is_finished = False
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def _read(self, most: int = READ_SIZE) -> bytes:
        self._reads += 1
        if self._reads % _READS_A_TURN == 0:
            await asyncio.sleep(0)  # Two fast peers would otherwise have the loop to themselves.
        while True:
            try:
                return self._socket.recv(most)
            except BlockingIOError:
                await readable(self._socket)

    async def write(self, data: bytes) -> None:
        await self._loop.sock_sendall(self._socket, data)

    async def finish(self) -> None:
        self._is_finished = True
        with suppress(OSError):  # The peer has gone, and a read will say how.
            self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if not self._is_finished:
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._socket.close()


async def readable(source: socket.socket) -> None:
    """Unlike the loop's own receive and accept, this takes nothing that a cancellation could lose."""
    loop, fd = asyncio.get_running_loop(), source.fileno()
    ready: asyncio.Future[None] = loop.create_future()
    loop.add_reader(fd, lambda: None if ready.done() else ready.set_result(None))
    try:
        await ready
    finally:
        loop.remove_reader(fd)


async def serve(
    listener: socket.socket, handle: Callable[[socket.socket], Coroutine[Any, Any, None]], most: Callable[[], int]
) -> None:
    """Give each connection to `handle`, and close it afterwards. Beyond `most` at once, they wait to be accepted."""
    listener.setblocking(False)
    async with tasks.BackgroundTasks() as background:
        while True:
            await background.wait_for_fewer_than(most)
            await readable(listener)
            try:
                connection = listener.accept()[0]
            except OSError:  # It has gone again, or this process has no descriptor to spare.
                await asyncio.sleep(0.05)
            else:
                background.start(handle(connection)).add_done_callback(lambda _, each=connection: each.close())  # type: ignore[misc]


async def first_to_speak(one: Channel, other: Channel) -> Channel:
    async with tasks.background(one.peek()) as first, tasks.background(other.peek()) as second:
        await tasks.first(first, second)
        (first if first.done() else second).result()
        return one if first.done() else other


async def pump(source: Channel, target: Channel, change: Callable[[bytes], bytes] | None = None) -> None:
    """To the end of `source`. `change` also gets that end, as no bytes."""
    while True:
        data = await source.read()
        if changed := change(data) if change else data:
            await target.write(changed)
        if not data:
            return await target.finish()


async def splice(
    client: Channel,
    server: Channel,
    outward: Callable[[bytes], bytes] | None = None,
    inward: Callable[[bytes], bytes] | None = None,
) -> None:
    """Until both directions have ended, or one has broken."""
    async with (
        tasks.background(pump(client, server, outward)) as sending,
        tasks.background(pump(server, client, inward)) as receiving,
    ):
        await asyncio.wait([sending, receiving], return_when=asyncio.FIRST_EXCEPTION)
        if sending.done() and isinstance(sending.exception(), BrokenPipeError):
            await receiving  # A server that has stopped reading may have said why.
        for task in (sending, receiving):
            if task.done():
                task.result()
