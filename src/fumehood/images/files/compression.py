"""Decompress a stream in bounded chunks. The format comes from its magic bytes, because media types are often wrong."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zstandard

from fumehood.model.errors import InvalidInput

_SKIPPABLE_ZSTD = b"\x2a\x4d\x18"


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._pending = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        pending = self._pending or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(pending))
        buffer[:count], self._pending = pending[:count], pending[count:]
        return count


@contextmanager
def decompressed(chunks: Iterator[bytes], what: str) -> Iterator[io.BufferedIOBase]:
    source = io.BufferedReader(_ChunkReader(chunks), 1 << 16)
    magic = source.peek(10)
    stream: Any = source
    if magic.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=source)
    elif magic.startswith(zstandard.FRAME_HEADER) or magic[1:4] == _SKIPPABLE_ZSTD:
        stream = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True)
    elif magic.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(source)  # noqa: SIM115
    elif magic.startswith(b"BZh") and magic[4:10] == b"1AY&SY":
        stream = bz2.BZ2File(source)
    try:
        with stream:
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error, zstandard.ZstdError, lzma.LZMAError) as error:
        raise damaged(what, error) from None
    except OSError as error:
        if error.errno is None:  # bz2 reports bad data as an OSError with no errno.
            raise damaged(what, error) from None
        raise


def damaged(what: str, reason: object) -> InvalidInput:
    return InvalidInput(f"{what} is damaged or truncated: {reason}", "Fetch or save it again.")
