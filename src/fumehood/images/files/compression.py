"""Reading a stream that may be compressed, in bounded pieces. Its first bytes say how, since media types often lie."""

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


class PiecesReader(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._held = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(held))
        buffer[:count], self._held = held[:count], held[count:]
        return count


@contextmanager
def decompressed(pieces: Iterator[bytes], what: str) -> Iterator[io.BufferedIOBase]:
    source = io.BufferedReader(PiecesReader(pieces), 1 << 16)
    start = source.peek(10)
    stream: Any = source
    if start.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=source)
    elif start.startswith(zstandard.FRAME_HEADER) or start[1:4] == _SKIPPABLE_ZSTD:
        stream = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True)
    elif start.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(source)  # noqa: SIM115
    elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        stream = bz2.BZ2File(source)
    try:
        with stream:
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error, zstandard.ZstdError, lzma.LZMAError) as error:
        raise damaged(what, error) from None
    except OSError as error:
        if error.errno is None:  # bzip2's.
            raise damaged(what, error) from None
        raise


def damaged(what: str, reason: object) -> InvalidInput:
    return InvalidInput(f"{what} is damaged or cut short: {reason}", "Fetch or save it again.")
