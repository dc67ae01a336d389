"""Connections to a machine. Unix sockets are named through descriptors, since their paths can be too long."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import locks


class PipePair(NamedTuple):
    """The descriptors of two one-way pipes that form a connection."""

    reading: int
    writing: int


Pipe = socket.socket | PipePair
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def listen(path: Path) -> socket.socket:
    with locks.descriptor(path.parent, os.O_PATH) as directory:
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(f"/proc/self/fd/{directory}/{path.name}")
        listener.listen()
        return listener


def connect(path: Path) -> socket.socket:
    """Connect to a Unix socket without following a symlink, which a VMM could point at any socket on the host."""
    with locks.descriptor(path, os.O_PATH | os.O_NOFOLLOW) as node:
        connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            connection.connect(f"/proc/self/fd/{node}")
        except OSError:
            connection.close()
            raise
        return connection


def enlarge(pipe: Pipe, fd: int, size: int) -> None:
    """Let `fd`, which belongs to `pipe`, hold about `size` bytes, if this user's limits allow that."""
    import fcntl  # A client on Windows has none.

    with suppress(OSError):
        if isinstance(pipe, PipePair):
            fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, size)
        else:
            pipe.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)


def close(pipe: Pipe) -> None:
    if isinstance(pipe, PipePair):
        for fd in pipe:
            os.close(fd)
    else:
        pipe.close()


def streams(pipe: Pipe) -> AbstractAsyncContextManager[Streams]:
    """Wrap a pipe in asyncio streams. Leaving the context closes it at once, even if written data is unread."""
    return _over_pipes(pipe) if isinstance(pipe, PipePair) else _over_socket(pipe)


@asynccontextmanager
async def _over_pipes(pipes: PipePair) -> AsyncIterator[Streams]:
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
    with open(pipes.reading, "rb", buffering=0) as incoming, open(pipes.writing, "wb", buffering=0) as outgoing:
        inward, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), incoming)
        try:
            outward, protocol = await loop.connect_write_pipe(asyncio.streams.FlowControlMixin, outgoing)
            try:
                yield reader, asyncio.StreamWriter(outward, protocol, None, loop)
            finally:
                if not outward.is_closing():
                    outward.abort()
        finally:
            inward.close()


@asynccontextmanager
async def _over_socket(connection: socket.socket) -> AsyncIterator[Streams]:
    reader, writer = await asyncio.open_unix_connection(sock=connection)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()
        with suppress(OSError):
            await writer.wait_closed()
