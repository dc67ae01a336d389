"""Exactly-once, in-order delivery of frames over a pipe that can be disconnected at any byte and reopened.

Each side keeps the frames it sent until the peer acknowledges them. After a reconnect it sends a hello with the number
of the first unacknowledged frame and retransmits from there. The receiver skips duplicates.
"""

from collections import deque
from collections.abc import Iterator

from fumehood.wire import frames
from fumehood.wire.frames import Decoder, Frame, Kind, Message, Payload, WireError
from fumehood.wire.outgoing import Outgoing

VERSION = 1

_MAX_HELLO = 64 << 10
_ACK_EVERY = 128 << 10
_CONGESTED = 4 << 20
_MAX_BACKLOG = _CONGESTED + 2 * frames.MAX_PAYLOAD
_FRAME_OVERHEAD = 64


def weight(payload: Payload) -> int:
    """Return a frame's size for flow control. The fixed overhead also bounds a flood of tiny frames."""
    return len(payload) + _FRAME_OVERHEAD


class Link:
    """One end of a session. The host identifies the session by `marker`, and the agent starts without one.

    `previous` is the marker of the session that a snapshot interrupted, whose partial frames may still be in the pipe.
    """

    def __init__(self, marker: bytes | None = None, previous: bytes = b"") -> None:
        self._previous = previous
        self._follows_another = bool(previous)
        self._is_host = marker is not None
        self._decoder = Decoder(marker)
        self.outgoing = Outgoing()
        self.greeted = False
        self.find: frames.Find = bytes.find
        self._unanswered_hellos = 0
        self.peer: Message | None = None
        self._undelivered: deque[tuple[Payload, ...]] = deque()
        self._reset()

    def _reset(self) -> None:
        self._unacked: deque[tuple[Payload, ...]] = deque()
        self._first_unacked = 0
        self._backlog = 0
        self._received = 0
        self._duplicates = 0
        self._received_since_ack = 0

    @property
    def marker(self) -> bytes | None:
        return self._decoder.marker

    @property
    def congested(self) -> bool:
        return self._backlog >= _CONGESTED

    def reopen(self) -> None:
        """Start reading a new connection. The host may first receive the tail of the previous one."""
        self._decoder = Decoder(self.marker, resync=self._follows_another or (self._is_host and self.peer is not None))
        self.greeted = False

    def greet(self, fields: Message) -> None:
        """Start sending on a connection: queue a hello, then every unacknowledged frame."""
        assert self.marker is not None
        hello = {**fields, "version": VERSION, "marker": self.marker.hex(), "next": self._first_unacked}
        self.outgoing.clear()
        # An agent that has not replied yet may not know the marker.
        self.outgoing.add(self._previous if self.peer is None else self.marker)
        self._previous = b""  # The agent may know the new marker by the next connection.
        self.outgoing.add(frames.encode(Kind.HELLO, 0, frames.dump_message(hello)))
        for frame in self._unacked:
            self.outgoing.add(*frame)
        self._unanswered_hellos += 1
        self.greeted = True

    def send(self, kind: int, stream: int, payload: Payload = b"") -> None:
        if self._backlog > _MAX_BACKLOG:
            raise WireError("the peer has stopped acknowledging frames")
        frame = frames.pieces(kind, stream, payload)
        self._unacked.append(frame)
        self._backlog += weight(payload)
        self.outgoing.add(*frame)

    def acknowledge(self) -> None:
        self._received_since_ack = 0
        self.outgoing.add(frames.encode(Kind.ACK, 0, frames.dump_count(self._received)))

    def ping(self) -> None:
        """Ask for an acknowledgement now. An older peer sends none."""
        self.send(Kind.PING, 0)

    def unacknowledged(self, stream: int) -> list[Frame]:
        return [frame for frame in map(frames.from_pieces, self._unacked) if frame.stream == stream]

    def take_undelivered(self) -> list[Frame]:
        """Return the frames that the previous session's peer never acknowledged."""
        undelivered, self._undelivered = self._undelivered, deque()
        return list(map(frames.from_pieces, undelivered))

    def receive(self, data: bytes) -> Iterator[Frame]:
        """Yield the frames that `data` completes, including hellos. Duplicates are skipped."""
        # An agent sends the marker only in answer to a hello.
        self._decoder.expects_marker = not self._is_host or self._unanswered_hellos != 0
        self._decoder.find = self.find
        self._decoder.feed(data)
        is_pinged = False
        while frame := self._decoder.pop():
            if frame.kind == Kind.HELLO:
                self._on_hello(frames.load_message(frame.payload, _MAX_HELLO))
                yield frame
            elif self.peer is None:
                raise WireError("the first frame is not a hello")
            elif frame.kind == Kind.ACK:
                self._on_ack(frames.load_count(frame.payload))
            else:
                self._received_since_ack += weight(frame.payload)
                is_pinged |= frame.kind == Kind.PING
                if self._duplicates:
                    self._duplicates -= 1
                else:
                    self._received += 1
                    yield frame
        # Queued bytes are an answer too, and a peer that never reads must not make the queue grow.
        if (is_pinged and len(self.outgoing) < _ACK_EVERY) or self._received_since_ack >= _ACK_EVERY:
            self.acknowledge()

    def _on_hello(self, hello: Message) -> None:
        if hello.get("version") != VERSION:
            raise WireError(f"the peer speaks version {hello.get('version')!r:.20}, not {VERSION}")
        if self.marker is None or hello.get("marker") != self.marker.hex():
            if self._is_host:
                raise WireError("the hello is from another session")
            self._decoder.marker = frames.load_marker(hello.get("marker"))
            self._undelivered = self._unacked
            self._reset()
        next_number = hello.get("next")
        if not isinstance(next_number, int) or not 0 <= next_number <= self._received:
            raise WireError("frames were lost")
        self._duplicates = self._received - next_number
        self._unanswered_hellos -= 1
        self.peer = hello

    def _on_ack(self, count: int) -> None:
        if count > self._first_unacked + len(self._unacked):
            raise WireError("the peer acknowledged a frame that was never sent")
        while self._first_unacked < count:
            self._backlog -= weight(self._unacked.popleft()[1])
            self._first_unacked += 1
