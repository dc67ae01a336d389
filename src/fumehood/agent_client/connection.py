"""The host's side of the wire. Whatever the guest sends, this holds a bounded amount and fails with a typed error."""

import asyncio
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fumehood._util import tasks
from fumehood.backends.base import Machine
from fumehood.backends.host import sockets
from fumehood.model.errors import FumehoodError, ProtocolError, SandboxGone
from fumehood.wire.frames import Kind, Message, WireError, new_marker
from fumehood.wire.session import CHUNK, Event, Session

_MAX_REDIALS = 20
_STEADY = 5.0  # A pipe that lasted this long starts the count again.
_NUDGE_INTERVAL = 0.5
_STALE = 0.25


def protocol_error(reason: object) -> ProtocolError:
    return ProtocolError(
        f"the guest broke the protocol: {reason}",
        "The sandbox was destroyed. Treat the code that it ran as hostile.",
    )


class Stream:
    """One request to the agent, and all that passes in either direction because of it."""

    def __init__(self, connection: "Connection", stream_id: int) -> None:
        self._connection = connection
        self.id = stream_id
        self.inbox: asyncio.Queue[Event | FumehoodError] = asyncio.Queue()  # Flow control bounds it.
        self.on_failure: Callable[[], object] = lambda: None  # For a reader that is waiting on something else.

    async def receive(self) -> Event:
        event = await self.inbox.get()
        if isinstance(event, FumehoodError):
            raise event
        with self._connection.sending() as session:
            session.consumed(event)
        return event

    async def write(self, data: bytes, *, chunk: int = CHUNK, or_break: bool = False) -> None:
        """Returns once the guest has had room for all of it. If the guest has closed it, that is never, `or_break`."""
        for start in range(0, len(data), chunk):
            await self._connection.wait_writable(self.id, or_break=or_break)
            with self._connection.sending() as session:
                session.send(Kind.DATA, self.id, data[start : start + chunk])

    def write_eof(self) -> None:
        with self._connection.sending() as session:
            session.send(Kind.EOF, self.id)

    def send(self, message: Message) -> None:
        with self._connection.sending() as session:
            session.send_message(self.id, message)


class Connection:
    """A session with one agent. If the pipe is cut while the machine lives, it dials again and loses nothing."""

    slack = 0.0  # Seconds to add to what an agent has for an answer.

    def __init__(self, hello: Message, previous_marker: bytes = b"") -> None:
        self._hello = hello
        self.marker = new_marker()
        self._session = Session(self.marker, previous_marker)
        self._streams: dict[int, Stream] = {}
        self._machine: Machine | None = None
        self._serving: asyncio.Task[None] | None = None
        self._writer: asyncio.StreamWriter | None = None
        self._greeted_at = 0.0
        self._is_answered = self._flush_due = False
        self._heard = asyncio.Event()
        self._failure: SandboxGone | None = None
        self._is_on_trial = False
        self._refusal: SandboxGone | None = None
        self._cut_at: float | None = time.monotonic()
        self._time_cut = 0.0
        self.on_failure: Callable[[SandboxGone], None] = lambda error: None

    def plug(self, machine: Machine, *, on_trial: bool = False) -> None:
        """Serve the session on this machine. One `on_trial` that never answers leaves the session for another."""
        if self._cut_at is not None:
            self._machine, self._is_on_trial, self._refusal = machine, on_trial, None
            self._time_cut += time.monotonic() - self._cut_at
            self._cut_at, self._is_answered = None, False
            self._serving = asyncio.create_task(self._serve(machine))

    async def unplug(self) -> None:
        """Hear nothing more, so that a snapshot holds an agent that has sent all that the host has had."""
        if serving := self._serving:
            self._serving, self._cut_at = None, time.monotonic()
            await tasks.end(serving)

    def clock(self) -> float:
        """Seconds that stand still while the session is unplugged."""
        return (time.monotonic() if self._cut_at is None else self._cut_at) - self._time_cut

    async def wait(self, task: asyncio.Future[Any], seconds: float | None) -> bool:
        """Whether `task` has ended within that many seconds of `clock`."""
        deadline = math.inf if seconds is None else self.clock() + seconds
        while not task.done() and (left := deadline - self.clock()) > 0:
            await asyncio.wait(
                [task], timeout=None if seconds is None else left if self._cut_at is None else max(left, 0.5)
            )
        return task.done()

    @contextmanager
    def open(self, request: Message) -> Iterator[Stream]:
        """Leaving the context closes the stream, which kills whatever still serves it."""
        if self._failure:
            raise self._failure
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
        # One write for all that this turn of the loop sends, since each one wakes the guest.
        if self._session.link.outgoing and not self._flush_due:
            self._flush_due = True
            asyncio.get_running_loop().call_soon(self._flush)

    @property
    def failed(self) -> bool:
        return self._failure is not None

    async def give_up(self) -> SandboxGone:
        """End the session because of a silence, for which the machine's host may be to blame and not the guest."""
        try:
            if self._machine:
                await self._machine.check_its_host()
        except SandboxGone as error:
            return self.fail(error)
        return self.fail(SandboxGone("the agent stopped answering"))

    async def wait_greeted(self) -> None:
        await self._wait_for_hello()
        if time.monotonic() - self._greeted_at > _STALE:
            self._greet()  # The first hello waited through a boot, so the time that it told is past.

    async def _wait_for_hello(self) -> None:
        while not self._is_answered:
            if self._refusal:
                raise self._refusal
            try:
                async with asyncio.timeout(_NUDGE_INTERVAL):
                    await self._hear()
            except TimeoutError:
                # Just after a restore, Firecracker can lose a connection and say so only when it is written to.
                with self.sending() as session:
                    session.link.acknowledge()

    async def wait_writable(self, stream_id: int, *, or_break: bool = False) -> None:
        while not self._session.writable(stream_id):
            if or_break and not self._session.is_open(stream_id):
                raise ConnectionResetError("the guest has closed the stream")
            await self._hear()

    async def _hear(self) -> None:
        if self._failure is None:
            self._heard.clear()
            await self._heard.wait()
        if self._failure:
            raise self._failure

    def _greet(self) -> None:
        self._greeted_at = time.monotonic()
        self._session.link.greet({**self._hello, "entropy": os.urandom(32).hex(), "time_ns": time.time_ns()})
        self._flush()

    def _flush(self) -> None:
        self._flush_due = False
        link = self._session.link
        outgoing, link.outgoing = link.outgoing, bytearray()  # With no pipe, the next hello sends it all again.
        if self._writer and not self._writer.is_closing():
            self._writer.write(outgoing)

    def fail(self, error: SandboxGone) -> SandboxGone:
        """End the session for good. The first error stands."""
        if self._failure is None:
            self._failure = error
            self.on_failure(error)
        for stream in self._streams.values():
            stream.inbox.put_nowait(self._failure)
            stream.on_failure()
        self._heard.set()
        return self._failure

    async def _serve(self, machine: Machine) -> None:
        try:
            redials = 0
            while redials < _MAX_REDIALS:
                dialled = time.monotonic()
                with suppress(OSError):
                    await self._serve_one_pipe(machine)
                redials = 0 if time.monotonic() - dialled > _STEADY else redials + 1
                await asyncio.sleep(0.005 * redials)
            raise SandboxGone("the agent keeps hanging up")
        except WireError as error:
            self.fail(protocol_error(error))
        except SandboxGone as error:
            if self._is_on_trial and not self._is_answered:
                self._refusal = error
                self._heard.set()
            else:
                self.fail(error)

    async def _serve_one_pipe(self, machine: Machine) -> None:
        async with sockets.streams(await machine.dial()) as (reader, self._writer):
            self._session.link.reopen()
            self._greet()
            while data := await reader.read(4 * CHUNK):
                self._take(data)
                # A guest that does not read is not heard either, so nothing piles up on the way to it.
                await self._writer.drain()
                self._heard.set()

    def _take(self, data: bytes) -> None:
        for event in self._session.receive(data):
            if event.kind == Kind.OPEN:
                raise WireError("it opened a stream that nobody asked for")
            if event.kind == Kind.HELLO:
                self._is_answered = True
            elif stream := self._streams.get(event.stream):
                stream.inbox.put_nowait(event)
        self._flush()
