"""Gives a sandbox the use of an SSH agent on the host."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from fumehood._util import tasks
from fumehood.agent_client import calls
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import protocol_error
from fumehood.model.errors import FumehoodError

_MAX_MESSAGE = 256 << 10
_FAILURE = b"\0\0\0\1\5"


@asynccontextmanager
async def forwarding(files: FileClient, agent_socket: str) -> AsyncIterator[str]:
    """Yield the path of a socket in the sandbox, which belongs to the user of `files`."""
    path, buffer, ready = f"/dev/shm/ssh-agent-{os.urandom(6).hex()}", bytearray(), asyncio.Event()

    async def on_output(kind: int, data: bytes) -> None:
        buffer.extend(data if kind == calls.STDOUT else b"")
        while len(buffer) >= (size := 4 + int.from_bytes(buffer[:4])):
            message = bytes(buffer[:size])
            del buffer[:size]
            if ready.is_set():
                await stream.write(await _ask(agent_socket, message))
            ready.set()
        if len(buffer) > _MAX_MESSAGE:
            raise protocol_error("a request to the SSH agent is too long")

    try:
        with files.connection.open(files.request("ssh_agent", {"path": path})) as stream:
            async with tasks.background(calls.Call(stream).follow(on_output)) as serving:
                await tasks.unless_it_fails(serving, asyncio.wait_for(ready.wait(), calls.transfer_timeout(0)))
                yield path
    finally:
        with suppress(FumehoodError):
            await files.remove(path)


async def _ask(agent_socket: str, request: bytes) -> bytes:
    with suppress(OSError, asyncio.IncompleteReadError):
        reader, writer = await asyncio.open_unix_connection(agent_socket)
        try:
            writer.write(request)
            return (size := await reader.readexactly(4)) + await reader.readexactly(int.from_bytes(size))
        finally:
            writer.close()
    return _FAILURE
