"""Content that a client streams to the server."""

from collections.abc import AsyncIterator, Callable
from pathlib import Path

# Given a size limit in bytes, it returns the chunks of an upload. It raises `LimitExceeded` if there are more.
Upload = Callable[[int], AsyncIterator[bytes]]


async def save_upload(chunks: AsyncIterator[bytes], path: Path) -> None:
    with path.open("wb") as file:
        async for data in chunks:
            file.write(data)
