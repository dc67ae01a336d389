"""Encoding and decoding of frames, including resynchronization after a disconnect in the middle of a frame."""

import os
import struct
from collections import namedtuple

from fumehood.wire import minimal_json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_PAYLOAD = 16 << 20
MARKER_SIZE = 16

_HEADER = struct.Struct("!BII")
# No byte of a marker equals this, so a marker is never mistaken for the end of a truncated frame.
_TRAILER = b"\n"

Message = dict[str, "Any"]


class WireError(Exception):
    """The peer violated the protocol."""


class Kind:
    HELLO = 1
    ACK = 2
    OPEN = 3
    MESSAGE = 4
    DATA = 5
    STDERR = 6
    EOF = 7
    CREDIT = 8
    CLOSE = 9


class Frame(namedtuple("Frame", "kind stream payload")):
    kind: int
    stream: int
    payload: bytes


def new_marker() -> bytes:
    """Return a random secret that identifies a session and marks the start of each of its connections."""
    return bytes(byte | 0x80 for byte in os.urandom(MARKER_SIZE))


def load_marker(value: object) -> bytes:
    try:
        marker = bytes.fromhex(value) if isinstance(value, str) else b""
    except ValueError:
        marker = b""
    if len(marker) != MARKER_SIZE or min(marker) < 0x80 or marker.hex() != value:
        raise WireError("the hello's marker is invalid")
    return marker


def encode(kind: int, stream: int, payload: bytes = b"") -> bytes:
    if len(payload) > MAX_PAYLOAD:
        raise ValueError(f"a frame holds at most {MAX_PAYLOAD} bytes, not {len(payload)}")
    return b"".join((_HEADER.pack(kind, stream, len(payload)), payload, _TRAILER))


def dump_message(message: Message) -> bytes:
    return minimal_json.dumps(message).encode()


def load_message(payload: bytes, limit: int) -> Message:
    if len(payload) > limit:
        raise WireError(f"a message of {len(payload)} bytes is over the limit of {limit}")
    try:
        message = minimal_json.loads(payload.decode())
    except (ValueError, RecursionError):
        raise WireError("a message is not JSON") from None
    if not isinstance(message, dict):
        raise WireError("a message is not a JSON object")
    return message


def dump_count(count: int) -> bytes:
    return count.to_bytes(8)


def load_count(payload: bytes) -> int:
    if len(payload) != 8:
        raise WireError("a count is not 8 bytes long")
    return int.from_bytes(payload)


class Decoder:
    """Decodes frames from a byte stream that may be split at any point.

    A serial port does not show where one connection ends and the next begins, so an unfinished frame is dropped when
    `marker` follows it. With `resync`, everything before the first marker is dropped too.
    """

    def __init__(self, marker: bytes | None = None, *, resync: bool = False) -> None:
        self.marker = marker
        self._resyncing = resync
        self._buffer = bytearray()
        self._searched = 0
        self._skipped = 0

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def pop(self) -> Frame | None:
        """Return the next complete frame, or None if more bytes are needed."""
        buffer = self._buffer
        while self._resync() and len(buffer) >= _HEADER.size:
            kind, stream, length = _HEADER.unpack_from(buffer)
            fits = length <= MAX_PAYLOAD
            end = _HEADER.size + (length + 1 if fits else 0)
            if self._drop_through_marker(end):
                continue
            if len(buffer) < end:
                return None
            if fits and buffer[end - 1] == _TRAILER[0]:
                payload = bytes(memoryview(buffer)[_HEADER.size : end - 1])
                self._drop(end)
                return Frame(kind, stream, payload)
            # The frame may run into a marker that is still arriving, or that was itself truncated.
            self._resyncing = buffer[end - 1] in (self.marker or b"")
            if not self._resyncing:
                raise WireError("a frame has the wrong length" if fits else f"a frame claims {length} bytes")
        return None

    def _resync(self) -> bool:
        """Skip to the next marker if necessary. Return whether the buffer then starts at a frame."""
        if self._resyncing and self._drop_through_marker(len(self._buffer)):
            self._resyncing, self._skipped = False, 0
        elif self._resyncing:
            self._skipped += self._searched
            self._drop(self._searched)
            if self._skipped > 2 * MAX_PAYLOAD:
                raise WireError("the peer sends data that is not frames")
        return not self._resyncing

    def _drop_through_marker(self, before: int) -> bool:
        if self.marker is None:
            return False
        stop = min(len(self._buffer), before + MARKER_SIZE - 1)
        found = self._buffer.find(self.marker, self._searched, stop)
        if found < 0:
            self._searched = max(0, stop - MARKER_SIZE + 1)
            return False
        self._drop(found + MARKER_SIZE)
        return True

    def _drop(self, count: int) -> None:
        del self._buffer[:count]
        self._searched = 0
