"""A session with an agent, and its streams. Whatever the guest sends, the host holds a bounded amount of it."""

import asyncio
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fumehood.agent_client.messages import Hello, encode, protocol_error
from fumehood.model.errors import FumehoodError, ProtocolError, SandboxGone
from fumehood.wire.frames import Kind, Message, WireError, new_marker
from fumehood.wire.session import LARGE_CHUNK, WIDE_WINDOW, Event, Session


class Stream:
    """One request to the agent, and everything that passes in either direction because of it."""

    def __init__(self, connection: "Connection", stream_id: int) -> None:
        self.connection, self.id = connection, stream_id
        self.inbox: asyncio.Queue[Event | FumehoodError] = asyncio.Queue()  # Flow control bounds it.
        self.on_failure: Callable[[], object] = lambda: None  # Wakes a reader that is waiting for something else.

    async def receive(self) -> Event:
        event = await self.inbox.get()
        if isinstance(event, FumehoodError):
            raise event
        with self.connection.sending() as session:
            session.consumed(event)
        return event

    async def write(self, data: bytes, *, or_break: bool = False) -> None:
        """Send data as the guest makes room. If the guest closes the stream, this waits for ever, or else breaks."""
        start = 0
        while start < len(data):
            await self.connection.wait_writable(self.id, or_break=or_break)
            with self.connection.sending() as session:
                end = min(len(data), start + session.room(self.id))
                # A short frame may stay unacknowledged, and a view would then keep all of `data` in memory.
                source = memoryview(data) if end - start >= LARGE_CHUNK and type(data) is bytes else data
                session.send(Kind.DATA, self.id, source[start:end])
            start = end

    def room(self) -> int:
        """Return how much data the next frame can carry."""
        return self.connection._session.room(self.id)

    def write_eof(self) -> None:
        with self.connection.sending() as session:
            session.send(Kind.EOF, self.id)

    def send(self, message: Message) -> None:
        with self.connection.sending() as session:
            session.send_message(self.id, message)

    def fail(self, error: FumehoodError) -> None:
        self.inbox.put_nowait(error)
        self.on_failure()


class Connection(ABC):
    """A subclass carries the session's bytes: `pipe.py` to a machine, and `client/wire.py` through a server."""

    slack = 0.0  # Seconds to add to each deadline for an agent's answer.

    def __init__(self, previous_marker: bytes = b"") -> None:
        self.marker = new_marker()
        self.on_failure: Callable[[SandboxGone], None] = lambda error: None
        self.is_durable = False  # Whether the sandbox outlives this process, so that the agent must notice its death.
        self._session = Session(self.marker, previous_marker)
        self._streams: dict[int, Stream] = {}
        self._is_answered = self._flush_due = False
        self._received = asyncio.Event()
        self._failure: SandboxGone | None = None
        self._stopped_at: float | None = time.monotonic()
        self._time_stopped = 0.0

    @abstractmethod
    def _write(self) -> None:
        """Start to write the link's outgoing bytes."""

    def clock(self) -> float:
        """Return seconds on a clock that stops while the sandbox is paused, or is being saved."""
        return (time.monotonic() if self._stopped_at is None else self._stopped_at) - self._time_stopped

    def set_clock_running(self, is_running: bool) -> None:
        if not is_running and self._stopped_at is None:
            self._stopped_at = time.monotonic()
        elif is_running and self._stopped_at is not None:
            self._time_stopped, self._stopped_at = self._time_stopped + time.monotonic() - self._stopped_at, None

    async def wait(self, task: asyncio.Future[Any], seconds: float | None) -> bool:
        """Wait for `task`, and return whether it ended within that many seconds of `clock`."""
        deadline = math.inf if seconds is None else self.clock() + seconds
        while not task.done() and (left := deadline - self.clock()) > 0:
            timeout = left if self._stopped_at is None else max(left, 0.5)
            await asyncio.wait([task], timeout=None if seconds is None else timeout)
        return task.done()

    @contextmanager
    def open(self, request: Message) -> Iterator[Stream]:
        """Send a request. Leaving the block closes its stream, which kills whatever still serves it."""
        if self._failure:
            raise self._failure
        if self.is_durable and request.get("op") in ("exec", "attach"):
            request = request | {"durable": True}
        with self.sending() as session:
            stream = Stream(self, session.open(request))
        self._streams[stream.id] = stream
        try:
            yield stream
        finally:
            del self._streams[stream.id]
            with suppress(ProtocolError), self.sending() as session:
                session.close(stream.id)

    @contextmanager
    def sending(self) -> Iterator[Session]:
        try:
            yield self._session
        except WireError as error:
            raise self.fail(protocol_error(error)) from None
        if len(self._session.link.outgoing) >= LARGE_CHUNK:
            self._write()  # The guest can work on this while the rest is prepared.
        self._flush_soon()

    def _flush_soon(self) -> None:
        """Put everything from one turn of the loop in one write, since each write wakes the guest."""
        if self._session.link.outgoing and not self._flush_due:
            self._flush_due = True
            asyncio.get_running_loop().call_soon(self._flush)

    def agent_has(self, ability: str) -> bool:
        """Return whether the agent's hello names something that the agents of older snapshots cannot do."""
        return (self._session.link.peer or {}).get(ability) is True

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def fail(self, error: SandboxGone) -> SandboxGone:
        """End the session for good, and return the error that ended it first."""
        if self._failure is None:
            self._failure = error
            self.on_failure(error)
        for stream in self._streams.values():
            stream.fail(self._failure)
        self._received.set()
        return self._failure

    async def give_up(self) -> SandboxGone:
        """End the session because the agent has missed a deadline."""
        return self.fail(SandboxGone("the agent stopped answering"))

    async def wait_writable(self, stream_id: int, *, or_break: bool = False) -> None:
        while not self._session.writable(stream_id):
            if or_break and not self._session.is_open(stream_id):
                raise ConnectionResetError("the guest has closed the stream")
            await self._wait_for_data()

    async def _wait_for_data(self) -> None:
        if self._failure is None:
            self._received.clear()
            await self._received.wait()
        if self._failure:
            raise self._failure

    def _send_hello(self, hello: Hello | None) -> None:
        fields = encode(hello) if hello else {}
        fields |= {"max_data": LARGE_CHUNK, "max_credit": WIDE_WINDOW}
        self._session.link.greet(fields | {"entropy": os.urandom(32).hex(), "time_ns": time.time_ns()})
        self._flush()

    def _flush(self) -> None:
        self._flush_due = False
        self._write()

    def _on_data(self, data: bytes) -> None:
        for event in self._session.receive(data):
            if event.kind == Kind.OPEN:
                raise WireError("it opened a stream, which only the host may do")
            if event.kind == Kind.HELLO:
                self._is_answered = True
            elif stream := self._streams.get(event.stream):
                stream.inbox.put_nowait(event)
        self._received.set()
        self._flush_soon()  # The readers run first, so that their credit shares a write with the acknowledgement.
