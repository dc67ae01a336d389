"""Multiplexing of streams over one link, with flow control for each stream."""

from collections import namedtuple
from collections.abc import Iterator

from fumehood.wire import frames
from fumehood.wire.frames import Frame, Kind, Message, Payload, WireError
from fumehood.wire.link import Link, weight

CHUNK = 64 << 10
LARGE_CHUNK = 256 << 10  # Any agent takes this much data in a frame, and so does a host whose hello allows it.
WINDOW = 512 << 10
# Each frame costs more than copying its data does. So if the host's hello allows it, an agent widens the windows of a
# few large transfers, and takes frames that nearly fill the largest pipe.
WIDE_WINDOW, WIDE_CHUNK, _MAX_WIDE = 3 << 20, 1000 << 10, 2
# Parsed JSON can take thirty times its size, so the host accepts far less than a frame can hold.
MAX_GUEST_MESSAGE = 256 << 10

_FLOW_CONTROLLED = (Kind.MESSAGE, Kind.DATA, Kind.STDERR, Kind.EOF)


class Event(namedtuple("Event", "kind stream payload message")):
    """A frame received from the peer. `message` is the parsed `payload` if that is JSON, and otherwise empty."""

    kind: int
    stream: int
    payload: bytes
    message: Message


class _Window:
    def __init__(self) -> None:
        self.credit = WINDOW
        self.outstanding = 0
        self.consumed = 0
        self.returned = 0
        self.is_wide = False  # Only the direction from the host to the agent can be.


class Session:
    """The streams of one end of a link. The host opens odd ids and the agent even ones, and no id is reused.

    Data waits for credit. Messages may exceed the credit, so that a signal never waits behind unread input.
    """

    def __init__(
        self,
        marker: bytes | None = None,
        previous: bytes = b"",
        longest_request: int = frames.MAX_PAYLOAD,
        *,
        may_widen: bool = False,
    ) -> None:
        self._may_widen = may_widen
        self._is_host = marker is not None
        self.link = Link(marker, previous)
        self._max_message = longest_request if marker is None else MAX_GUEST_MESSAGE
        self._next_id = 2 if marker is None else 1
        self._windows: dict[int, _Window] = {}

    def open(self, request: Message) -> int:
        stream = self._next_id
        self.link.send(Kind.OPEN, stream, frames.dump_message(request))
        self._next_id += 2
        self._windows[stream] = _Window()
        return stream

    def is_open(self, stream: int) -> bool:
        return stream in self._windows

    def writable(self, stream: int) -> bool:
        """Return whether one more chunk of data may be sent."""
        window = self._windows.get(stream)
        return window is not None and window.credit > 0 and not self.link.congested

    def room(self, stream: int) -> int:
        """Return how much data to send in the next frame. Only a size that every peer takes may exceed the credit."""
        least, most = (LARGE_CHUNK, WIDE_CHUNK) if self._is_host else (CHUNK, LARGE_CHUNK)
        window, allowed = self._windows.get(stream), (self.link.peer or {}).get("max_data")
        if window and type(allowed) is int and (window.is_wide or not self._is_host):
            return max(least, min(window.credit, allowed, most))
        return least

    def send(self, kind: int, stream: int, payload: Payload = b"") -> None:
        """Send a frame on a stream. Do nothing if the stream is closed."""
        if window := self._windows.get(stream):
            window.credit -= weight(payload)
            self.link.send(kind, stream, payload)

    def send_message(self, stream: int, message: Message) -> None:
        self.send(Kind.MESSAGE, stream, frames.dump_message(message))

    def reply(self, stream: int, message: Message) -> None:
        """Send a final message and close the stream."""
        self.send_message(stream, message)
        self.close(stream)

    def consumed(self, event: Event) -> None:
        """Return to the sender the credit that `event` used."""
        window = self._windows.get(event.stream)
        if window is None or event.kind not in _FLOW_CONTROLLED:
            return
        window.consumed += weight(event.payload)
        if window.consumed >= WINDOW // 4:
            self.link.send(Kind.CREDIT, event.stream, frames.dump_count(window.consumed + self._widen(window)))
            window.returned += window.consumed
            window.outstanding -= window.consumed
            window.consumed = 0

    def _widen(self, window: _Window) -> int:
        """Return the extra credit for a stream that has shown itself to be a large transfer."""
        if not self._may_widen or window.is_wide or window.returned < WINDOW or self._count_wide() == _MAX_WIDE:
            return 0
        window.is_wide = bool((self.link.peer or {}).get("max_credit", 0) >= WIDE_WINDOW)
        return (WIDE_WINDOW - WINDOW) * window.is_wide

    def _count_wide(self) -> int:
        return sum(window.is_wide for window in self._windows.values())

    def close(self, stream: int) -> None:
        if self._windows.pop(stream, None):
            self.link.send(Kind.CLOSE, stream)

    def receive(self, data: bytes) -> Iterator[Event]:
        marker = self.link.marker
        for frame in self.link.receive(data):
            if frame.kind == Kind.HELLO:
                if marker != self.link.marker:
                    marker = self.link.marker
                    self._windows.clear()
                yield Event(*frame, self.link.peer or {})
            elif event := self._on_frame(frame):
                yield event

    def _on_frame(self, frame: Frame) -> Event | None:
        kind, stream, payload = frame
        window = self._windows.get(stream)
        if kind == Kind.OPEN:
            if window or stream % 2 == self._next_id % 2:
                raise WireError(f"the peer may not open stream {stream}")
            self._windows[stream] = _Window()
        elif window is None:
            return None  # The peer sent this frame before it received our CLOSE.
        elif kind == Kind.CLOSE:
            del self._windows[stream]
        elif kind == Kind.CREDIT:
            window.credit += frames.load_count(payload)
            if self._is_host and window.credit > WINDOW and not window.is_wide:
                window.is_wide = self._count_wide() < _MAX_WIDE
            if window.credit > (WIDE_WINDOW if self._is_host and window.is_wide else WINDOW):
                raise WireError("the peer returned more credit than was used")
            return None
        elif kind in _FLOW_CONTROLLED:
            window.outstanding += weight(payload)
            size = WIDE_WINDOW if window.is_wide and not self._is_host else WINDOW
            if window.outstanding > size + CHUNK + self._max_message:
                raise WireError(f"stream {stream} ignores flow control")
        else:
            return None  # Ignore frame kinds that a later version added.
        is_json = kind in (Kind.OPEN, Kind.MESSAGE)
        return Event(*frame, frames.load_message(payload, self._max_message) if is_json else {})
