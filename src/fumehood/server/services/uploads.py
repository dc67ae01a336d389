"""Content that a client sends to the server, as a stream or as a field in base64."""

from collections.abc import AsyncIterator, Callable
from pathlib import Path

from fumehood.model import encoding
from fumehood.model.errors import InvalidInput

# Given a size limit in bytes, it returns the chunks of an upload. It raises `LimitExceeded` if there are more.
Upload = Callable[[int], AsyncIterator[bytes]]


async def save_upload(chunks: AsyncIterator[bytes], path: Path) -> None:
    with path.open("wb") as file:
        async for data in chunks:
            file.write(data)


def decode_base64(encoded: str, name: str) -> bytes:
    try:
        return encoding.from_base64(encoded)
    except ValueError:
        raise InvalidInput(f"{name!r:.80} is not in base64", "Use the standard alphabet, with padding.") from None
