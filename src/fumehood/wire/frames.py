"""Encoding and decoding of frames, including resynchronization after a disconnect in the middle of a frame."""

import os
import struct
from collections import namedtuple
from collections.abc import Callable

from fumehood.wire import minimal_json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_PAYLOAD = 16 << 20
MARKER_SIZE = 16

_HEADER = struct.Struct("!BII")
# No byte of a marker equals this, so a marker is never mistaken for the end of a truncated frame.
_TRAILER = b"\n"
_LARGE = 4096

Message = dict[str, "Any"]
Payload = bytes | memoryview
# Takes the same arguments as `bytes.find`.
Find = Callable[[bytes, bytes, int, int], int]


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
    PING = 10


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


def pieces(kind: int, stream: int, payload: Payload) -> tuple[Payload, ...]:
    """Return a frame in three pieces, without copying the payload."""
    if len(payload) > MAX_PAYLOAD:
        raise ValueError(f"a frame holds at most {MAX_PAYLOAD} bytes, not {len(payload)}")
    return _HEADER.pack(kind, stream, len(payload)), payload, _TRAILER


def from_pieces(frame: tuple[Payload, ...]) -> Frame:
    kind, stream, _ = _HEADER.unpack(frame[0])
    return Frame(kind, stream, bytes(frame[1]))


def encode(kind: int, stream: int, payload: bytes = b"") -> bytes:
    return b"".join(pieces(kind, stream, payload))


def dump_message(message: Message) -> bytes:
    return minimal_json.dumps(message).encode()


def load_message(payload: bytes, limit: int) -> Message:
    if len(payload) > limit:
        raise WireError(f"a message of {len(payload)} bytes is over the limit of {limit}")
    try:
        message = minimal_json.loads(payload.decode())
    except UnicodeDecodeError:
        raise WireError("a message is not JSON: it is not valid UTF-8") from None
    except RecursionError:
        raise WireError("a message is not JSON: it is nested too deeply") from None
    except ValueError:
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

    The rest of a large frame stays in the pieces that it arrived in, so that it is copied only once.
    """

    def __init__(self, marker: bytes | None = None, *, resync: bool = False) -> None:
        self.marker = marker
        self.expects_marker = True  # Searching every byte is the main cost of decoding.
        self.find: Find = bytes.find
        self._resyncing = resync
        self._buffer = bytearray()
        self._parts: list[memoryview] = []  # These follow the buffer, and contain no marker.
        self._input, self._at = b"", 0  # This follows the parts.
        self._missing = 0  # How much the first frame lacks, if its header has been read.
        self._searched = 0
        self._skipped = 0

    def feed(self, data: bytes) -> None:
        self._input, self._at = self._input[self._at :] + data, 0

    def pop(self) -> Frame | None:
        """Return the next complete frame, or None if more bytes are needed."""
        while self._missing or not (frame := self._pop_buffered()):
            if self._at == len(self._input):
                self._input, self._at = b"", 0
                return None
            if not self._gather():
                self._buffer_more()
            elif not self._missing:
                return self._join()
        return frame

    def _gather(self) -> bool:
        """Add the input to the parts, if it is much of an unfinished frame and nothing about it is irregular."""
        data, start = self._input, self._at
        stop = min(len(data), start + self._missing)
        is_last = stop - start == self._missing
        if (stop - start < _LARGE and not (is_last and self._parts)) or (is_last and data[stop - 1] != _TRAILER[0]):
            return False
        if self.marker and self.expects_marker:
            before = (self._parts[-1] if self._parts else self._buffer)[-MARKER_SIZE:]
            seam = bytes(before) + data[start : min(stop, start + MARKER_SIZE)]
            if self.marker in seam or self.find(data, self.marker, start, stop) >= 0:
                return False
        self._parts.append(memoryview(data)[start : stop - is_last])
        self._at, self._missing = stop, self._missing - (stop - start)
        return True

    def _join(self) -> Frame:
        kind, stream, _ = _HEADER.unpack_from(self._buffer)
        payload = b"".join([self._buffer[_HEADER.size :], *self._parts])
        self._parts.clear()
        self._drop(len(self._buffer))
        return Frame(kind, stream, payload)

    def _buffer_more(self) -> None:
        for part in self._parts:
            self._buffer += part
        self._parts.clear()
        self._buffer += (piece := self._input[self._at : self._at + _LARGE])
        self._at, self._missing = self._at + len(piece), 0

    def _pop_buffered(self) -> Frame | None:
        buffer = self._buffer
        while self._resync() and len(buffer) >= _HEADER.size:
            kind, stream, length = _HEADER.unpack_from(buffer)
            fits = length <= MAX_PAYLOAD
            end = _HEADER.size + (length + 1 if fits else 0)
            if self._drop_through_marker(end):
                continue
            if len(buffer) < end:
                self._missing = end - len(buffer)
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
        if self.marker is None or not (self.expects_marker or self._resyncing):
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
