"""Gives another process of this user a shell in a sandbox, through a Unix socket.

`terminal_client.py` sends a line with its terminal's rows and columns. After that, the bytes are the terminal's own.
"""

import asyncio
import shlex
import sys
import tempfile
from contextlib import AsyncExitStack, closing, suppress

from fumehood import aio
from fumehood._util import tasks
from fumehood.model.errors import FumehoodError

_SHELL = "command -v bash >/dev/null && exec bash -l; exec sh -l"


async def listen(sandbox: aio.Sandbox, stack: AsyncExitStack, cwd: str | None, user: str | None) -> str:
    """Listen until `stack` is closed, and return the command that connects."""
    path = f"{stack.enter_context(tempfile.TemporaryDirectory(prefix='fumehood-'))}/shell"  # Only this user may enter.
    sessions = await stack.enter_async_context(tasks.BackgroundTasks())

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError):
            rows, columns = map(int, (await reader.readline()).split())
            try:
                shell = await sandbox.spawn(_SHELL, tty=True, size=(rows, columns), cwd=cwd, user=user)
                await tasks.until_one_ends(_forward_input(reader, shell), _forward_output(shell, writer))
                if shell.running:
                    await shell.kill()
            except FumehoodError as error:
                writer.write(f"fumehood: {error.cause}\r\n".encode())

    def on_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        sessions.start(serve(reader, writer))

    stack.callback((await asyncio.start_unix_server(on_connection, path)).close)
    return shlex.join([sys.executable, "-m", "fumehood.integrations.terminal_client", path])


async def _forward_input(reader: asyncio.StreamReader, shell: aio.Process) -> None:
    with suppress(OSError):
        while data := await reader.read(1 << 16):
            await shell.write(data)


async def _forward_output(shell: aio.Process, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        async for output in shell:
            writer.write(output.data)
            await writer.drain()
