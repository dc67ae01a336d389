"""Frames delivered once and in order, over a pipe that can be cut at any byte and reopened.

Each side keeps what it sent until the other acknowledges it. A hello says which frame comes next and is
followed by all that was kept; the receiver skips what it has already seen.
"""

from collections import deque
from collections.abc import Iterator

from fumehood.wire import frames
from fumehood.wire.frames import Decoder, Frame, Kind, Message, WireError

VERSION = 1

_MAX_HELLO = 64 << 10
_ACK_EVERY = 128 << 10
_CONGESTED = 4 << 20
_MAX_BACKLOG = _CONGESTED + 2 * frames.MAX_PAYLOAD
_FRAME_OVERHEAD = 64


def weight(payload: bytes) -> int:
    """What a frame costs whoever holds it. The overhead keeps a flood of tiny frames bounded too."""
    return len(payload) + _FRAME_OVERHEAD


class Link:
    """One side of a session. The host names the session by its `marker`; the agent starts with none.

    `previous` is the marker of the session that a snapshot cut, whose halves of frames may still be in the pipe.
    """

    def __init__(self, marker: bytes | None = None, previous: bytes = b"") -> None:
        self._previous = previous
        self._follows_another = bool(previous)
        self._is_host = marker is not None
        self._decoder = Decoder(marker)
        self.outgoing = bytearray()
        self.greeted = False
        self.peer: Message | None = None
        self._forget()

    def _forget(self) -> None:
        self._kept: deque[bytes] = deque()
        self._first_kept = 0
        self._backlog = 0
        self._received = 0
        self._repeats = 0
        self._unacknowledged = 0

    @property
    def marker(self) -> bytes | None:
        return self._decoder.marker

    @property
    def congested(self) -> bool:
        return self._backlog >= _CONGESTED

    def reopen(self) -> None:
        """Read a new connection from here on. The host may first get the tail of the last one."""
        self._decoder = Decoder(self.marker, hunting=self._follows_another or (self._is_host and self.peer is not None))
        self.greeted = False

    def greet(self, fields: Message) -> None:
        """Start this side's half of a connection: a hello, then all that is not acknowledged."""
        assert self.marker is not None
        hello = {**fields, "version": VERSION, "marker": self.marker.hex(), "next": self._first_kept}
        # An agent that has never spoken may not know the marker yet.
        self.outgoing[:] = self._previous if self.peer is None else self.marker
        self._previous = b""  # The agent may know the new one by the next connection.
        self.outgoing += frames.encode(Kind.HELLO, 0, frames.dump_message(hello))
        self.outgoing += b"".join(self._kept)
        self.greeted = True

    def send(self, kind: int, stream: int, payload: bytes = b"") -> None:
        if self._backlog > _MAX_BACKLOG:
            raise WireError("nothing is being acknowledged")
        frame = frames.encode(kind, stream, payload)
        self._kept.append(frame)
        self._backlog += weight(frame)
        self.outgoing += frame

    def acknowledge(self) -> None:
        self._unacknowledged = 0
        self.outgoing += frames.encode(Kind.ACK, 0, frames.dump_count(self._received))

    def receive(self, data: bytes) -> Iterator[Frame]:
        """The frames that `data` completes, hellos included, each only once."""
        self._decoder.feed(data)
        while frame := self._decoder.pop():
            if frame.kind == Kind.HELLO:
                self._on_hello(frames.load_message(frame.payload, _MAX_HELLO))
                yield frame
            elif self.peer is None:
                raise WireError("the first frame is not a hello")
            elif frame.kind == Kind.ACK:
                self._on_ack(frames.load_count(frame.payload))
            else:
                self._unacknowledged += weight(frame.payload)
                if self._repeats:
                    self._repeats -= 1
                else:
                    self._received += 1
                    yield frame
        if self._unacknowledged >= _ACK_EVERY:
            self.acknowledge()

    def _on_hello(self, hello: Message) -> None:
        if hello.get("version") != VERSION:
            raise WireError(f"the peer speaks version {hello.get('version')!r:.20}, not {VERSION}")
        if self.marker is None or hello.get("marker") != self.marker.hex():
            if self._is_host:
                raise WireError("the hello is from another session")
            self._decoder.marker = frames.load_marker(hello.get("marker"))
            self._forget()
        upcoming = hello.get("next")
        if not isinstance(upcoming, int) or not 0 <= upcoming <= self._received:
            raise WireError("frames were lost")
        self._repeats = self._received - upcoming
        self.peer = hello

    def _on_ack(self, count: int) -> None:
        if count > self._first_kept + len(self._kept):
            raise WireError("a frame that was never sent is acknowledged")
        while self._first_kept < count:
            self._backlog -= weight(self._kept.popleft())
            self._first_kept += 1
