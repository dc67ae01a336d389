"""Unix sockets named by descriptor, because a cell's paths can be longer than an address may be."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path


def listen(path: Path) -> socket.socket:
    directory = os.open(path.parent, os.O_PATH)
    try:
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(f"/proc/self/fd/{directory}/{path.name}")
        listener.listen()
        return listener
    finally:
        os.close(directory)


def connect(path: Path) -> socket.socket:
    """Never follows a link, which a VMM could aim at any other socket on the host."""
    node = os.open(path, os.O_PATH | os.O_NOFOLLOW)
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        connection.connect(f"/proc/self/fd/{node}")
    except OSError:
        connection.close()
        raise
    finally:
        os.close(node)
    return connection


@asynccontextmanager
async def streams(
    connection: socket.socket,
) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.StreamWriter]]:
    """Closes at once, whether or not the peer has read what was written."""
    reader, writer = await asyncio.open_unix_connection(sock=connection)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()
        with suppress(OSError):
            await writer.wait_closed()
