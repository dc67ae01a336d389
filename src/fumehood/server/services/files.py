"""Streaming file content between a client and the server or a sandbox."""

from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from fumehood.model.errors import FumehoodError
from fumehood.sandbox.fs.trees import Mover
from fumehood.wire.frames import Kind, Message

# Given a size limit in bytes, it returns the chunks of an upload. It raises `LimitExceeded` if there are more.
Upload = Callable[[int], AsyncIterator[bytes]]


async def save_upload(chunks: AsyncIterator[bytes], path: Path) -> None:
    with path.open("wb") as file:
        async for data in chunks:
            file.write(data)


async def stream_file(mover: Mover, where: Message, write: Callable[[bytes], Awaitable[None]]) -> None:
    if await mover.stream({"op": "read", **where}, lambda kind, data: write(data) if kind == Kind.DATA else None):
        raise FumehoodError("the guest's file helper was killed", "Raise memory_mib.")
