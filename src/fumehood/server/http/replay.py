"""Replay buffers: output that the relay has taken from the agent, and that a disconnected client may have missed.

Every byte of output has an offset, which the agent gives as a stream starts and after a gap. So a client that attaches
again can drop what it has seen already, and can tell if anything is missing.
"""

import asyncio
from collections import deque
from dataclasses import dataclass

from fumehood.wire import frames
from fumehood.wire.frames import Frame, Kind, Message
from fumehood.wire.link import weight
from fumehood.wire.session import Event

_MAX_KEPT, _MAX_BYTES = 512, 16 << 20  # Flow control keeps each to about a megabyte.
_OUTPUT = (Kind.DATA, Kind.STDERR)


def message_event(message: Message) -> Event:
    return Event(Kind.MESSAGE, 0, frames.dump_message(message), message)


class SentOutput:
    """Tracks the offset of the output that is sent on a client's stream."""

    def __init__(self) -> None:
        self.started: Message | None = None
        self._offset = self._last_gap = 0

    def on_sent(self, kind: int, size: int, message: Message) -> None:
        if kind in _OUTPUT:
            self._offset += size
        elif type(offset := message.get("offset")) is int:
            self._last_gap, self._offset = self._last_gap if offset == self._offset else offset, offset
            if isinstance(started := message.get("started"), dict) and type(started.get("pid")) is int:
                self.started = started

    def replay_buffer(self, token: object, unacknowledged: list[Frame], unsent: list[Event]) -> "ReplayBuffer":
        assert self.started is not None
        sent, room = deque[Event](), self._offset - self._last_gap
        for kind, stream, payload in reversed(unacknowledged):
            message = frames.load_message(payload, frames.MAX_PAYLOAD) if kind == Kind.MESSAGE else {}
            if (room := room - len(payload) * (kind in _OUTPUT)) < 0:
                break
            if kind in _OUTPUT or "status" in message:
                sent.appendleft(Event(kind, stream, payload, message))
        return ReplayBuffer(token, self.started, self._offset, list(sent), unsent)


@dataclass
class ReplayBuffer:
    token: object
    started: Message
    offset: int  # Where `unsent` starts.
    sent: list[Event]
    unsent: list[Event]

    @property
    def size(self) -> int:
        return sum(weight(each.payload) for each in (*self.sent, *self.unsent))

    def drop_output(self) -> None:
        """Keep only the exit status. The offset then shows the client that output is missing."""
        self.offset += sum(len(each.payload) for each in self.unsent if each.kind in _OUTPUT)
        self.sent, self.unsent = (
            [each for each in events if "status" in each.message] for events in (self.sent, self.unsent)
        )

    def replay(self, token: object) -> list[Event]:
        """Return the events that start the next stream. Only the client that was cut off gets any of them twice."""
        sent = self.sent if token and token == self.token else []
        offset = self.offset - sum(len(each.payload) for each in sent if each.kind in _OUTPUT)
        if not sent and not self.unsent:
            return []
        return [message_event({"started": self.started, "offset": offset}), *sent, *self.unsent]


class ReplayBuffers:
    """A sandbox's replay buffers by pid, and the streams that a client may take over by their token."""

    def __init__(self) -> None:
        self._by_pid: dict[object, ReplayBuffer] = {}
        self._session = b""
        self.streams: dict[str, asyncio.Task[None]] = {}

    def add(self, buffer: ReplayBuffer) -> None:
        self._by_pid[buffer.started["pid"]] = buffer
        if len(self._by_pid) > _MAX_KEPT:
            del self._by_pid[next(iter(self._by_pid))]
        size = sum(each.size for each in self._by_pid.values())
        for oldest in self._by_pid.values():
            if size <= _MAX_BYTES:
                break
            size -= oldest.size
            oldest.drop_output()

    async def take(self, session: bytes, pid: object, token: str | None) -> list[Event]:
        """Return the events to replay. The token's earlier stream is ended first, since it may not look dead yet."""
        if token and (earlier := self.streams.get(token)):
            earlier.cancel()
            await asyncio.wait([earlier])
        if session != self._session:  # After a rollback, a pid means another process.
            self._session, self._by_pid = session, {}
        buffer = self._by_pid.pop(pid, None) if type(pid) is int else None
        return buffer.replay(token) if buffer else []
