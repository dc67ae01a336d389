"""A case's input and expected output, read in pieces so that their size does not matter."""

import codecs
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from fumehood.agent_client import calls
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs

PIECE = 64 << 10


class CaseData:
    """Unless it `is_exact`, text loses what editors add to it: a byte-order mark, UTF-16, and CR or CRLF."""

    def __init__(self, given: object, what: str, *, is_exact: bool) -> None:
        self._what, self._is_exact = what, is_exact
        self._content: bytes | Path
        if isinstance(given, os.PathLike):
            self._content, self.size = Path(given), _size_of(Path(given))
        elif isinstance(given, (str, *inputs.BYTES)):
            self._content = inputs.encode(given, what) if isinstance(given, str) else bytes(given)
            self.size = len(self._content)
        else:
            raise InvalidInput(f"{what} cannot be a {type(given).__name__}", "Give text, bytes or a Path.")

    def pieces(self) -> Iterator[bytes]:
        if isinstance(self._content, Path):
            raw = (each for data in inputs.read_host_file(self._content, self.size) for each in split(data))
        else:
            raw = (each for each in split(self._content))
        return raw if self._is_exact else self._as_unix_text(raw)

    def chunks(self) -> calls.Chunks:
        return as_chunks(self.pieces(), self.size)

    def _as_unix_text(self, raw: Iterator[bytes]) -> Iterator[bytes]:
        first = next(raw, b"")
        encoding = text.marked_encoding(first)
        if not (encoding and _is_text(first, encoding)) and b"\0" in first:  # It is binary.
            yield first
            yield from raw
            return
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape") if encoding else None
        held, piece = b"", first
        try:
            while piece:
                following = next(raw, b"")
                if decoder:
                    piece = decoder.decode(piece, not following).encode(errors="surrogateescape")
                piece = held + piece
                held = b"\r" if following and piece.endswith(b"\r") else b""
                yield piece[: len(piece) - len(held)].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                piece = following
        except UnicodeError as error:
            hint = 'Save it as UTF-8, or use compare="exact" for binary data.'
            raise InvalidInput(f"{self._what} is not valid {encoding}: {error}", hint) from None


def _is_text(start: bytes, encoding: str) -> bool:
    """Binary numbers can look like UTF-16, but they decode to control characters."""
    try:
        return "".join(codecs.getincrementaldecoder(encoding)().decode(start).split()).isprintable()
    except UnicodeError:
        return False


def _size_of(path: Path) -> int:
    try:
        status = path.stat()
    except OSError as error:
        raise inputs.unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise InvalidInput(f"{path} is not a regular file", "A case's data is read more than once, so save it to one.")
    return status.st_size


def split(data: bytes) -> Iterator[bytes]:
    return (data[start : start + PIECE] for start in range(0, len(data), PIECE))


def as_chunks(pieces: Iterator[bytes], size: int) -> calls.Chunks:
    return calls.Whole(b"".join(pieces)) if size <= calls.SMALL_INPUT else inputs.coalesced(pieces)
