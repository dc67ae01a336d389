"""MCP for one client on standard input and output. Its sandbox and snapshots are removed when it exits."""

import asyncio
import codecs
import io
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Any

from mcp.server.stdio import stdio_server
from mcp.shared.message import SessionMessage

from fumehood._util import tasks
from fumehood.capabilities.registry import Registry
from fumehood.capabilities.values import Capability
from fumehood.integrations.mcp import messages, serving
from fumehood.integrations.mcp.tools import ToolContext
from fumehood.model import text
from fumehood.model.errors import FumehoodError, LimitExceeded, NotFound
from fumehood.sandbox.fs import stdin
from fumehood.sandbox.sandbox import Sandbox

_MAX_SNAPSHOTS = 16


class StdioContext(ToolContext):
    def __init__(
        self, create: Callable[[], Sandbox], registry: Registry, remove_snapshot: Callable[[str], Awaitable[None]]
    ) -> None:
        self._create, self._registry, self._remove_snapshot = create, registry, remove_snapshot
        self._sandbox: Sandbox | None = create()  # Creating it now reports bad options at once.
        self._starting: asyncio.Task[Sandbox] | None = None
        self._prefix, self._snapshots = f"mcp-{os.urandom(6).hex()}-", set[str]()

    async def sandbox(self) -> Sandbox:
        """Return the sandbox. A cancelled call does not interrupt its start, which may have an image to build."""
        if self._sandbox is None or self._sandbox.status == "closed":
            self._sandbox, self._starting = self._create(), None
        self._starting = starting = self._starting or asyncio.create_task(self._sandbox.__aenter__())
        try:
            return await asyncio.shield(starting)
        except FumehoodError:
            self._sandbox = None
            raise

    def snapshot_name(self, name: str, *, is_new: bool) -> str:
        if name not in self._snapshots:
            known = ", ".join(sorted(self._snapshots)) or "none"
            if not is_new:
                raise NotFound(f"there is no snapshot named {name!r}", f"There are: {known}.")
            if len(self._snapshots) >= _MAX_SNAPSHOTS:
                raise LimitExceeded(f"there are {_MAX_SNAPSHOTS} snapshots already", f"Replace one: {known}.")
            self._snapshots.add(name)
        return self._prefix + name

    async def capabilities(self) -> list[Capability]:
        return [*await self._registry.list(), *await self._registry.list(shared=True)]

    async def call(self, reference: str, value: Any) -> Any:
        return (await self._registry.call(reference, value)).output

    async def close(self) -> None:
        try:
            if self._starting:
                await tasks.end(self._starting)
            if self._sandbox and self._starting:
                await self._sandbox.close()
        finally:
            for name in self._snapshots:
                with suppress(NotFound):
                    await self._remove_snapshot(self._prefix + name)

    async def serve(self) -> None:
        server = serving.server_for(self)
        async with stdio_server(lines := _Lines()) as (reading, writing):  # type: ignore[arg-type]
            lines.reply = writing.send
            try:
                await server.run(reading, writing, server.create_initialization_options())
            finally:
                await tasks.uninterrupted(self.close())


class _Lines:
    """The lines of standard input. The SDK's reader cannot be cancelled, so a signal would wait for another line."""

    reply: Callable[[SessionMessage], Awaitable[None]]

    async def __aiter__(self) -> AsyncIterator[str]:
        pending = bytearray()
        async for data in _as_utf8(stdin.chunks(io.FileIO(0, closefd=False))):
            pending += data
            if b"\n" in data:
                *lines, pending = pending.split(b"\n")
                for line in filter(bytearray.strip, lines):
                    try:
                        yield messages.as_utf8(bytes(line)).decode()
                    except messages.Unparsable as error:
                        await self.reply(SessionMessage(error.reply))


async def _as_utf8(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Convert a stream in UTF-16 or UTF-32, which could not be split at the byte of a newline."""
    start = b""
    while len(start) < 4 and (more := await anext(chunks, None)) is not None:
        start += more
    encoding = text.marked_encoding(start)
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding not in (None, "utf-8-sig") else None
    yield decoder.decode(start).encode() if decoder else start
    async for data in chunks:
        yield decoder.decode(data).encode() if decoder else data
