"""A process's standard streams, and the clients that are attached to them."""

import asyncio
import struct
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import contextmanager, suppress

from fumehood._util import tasks
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.result import Result
from fumehood.sandbox.process import Process
from fumehood.server.docker.http import Connection
from fumehood.server.http.context import ClientDisconnected

STDOUT, STDERR = 1, 2

_MAX_UNREAD, _PIECE_COST = 256 << 10, 128
_DETACH_KEYS = "ctrl-p,ctrl-q"


def frame(stream: int, data: bytes, *, is_terminal: bool) -> bytes:
    """Without a terminal, both streams share the connection, and each piece has a header."""
    return data if is_terminal else struct.pack("!BxxxI", stream, len(data)) + data


class Follower:
    """What one client has not been sent yet."""

    def __init__(self, streams: Collection[int], on_read: Callable[[], None]) -> None:
        self._streams, self._on_read = streams, on_read
        self._pieces: deque[tuple[int, bytes]] = deque()
        self._changed = asyncio.Event()
        self.size, self.has_ended = 0, False

    def add(self, stream: int, data: bytes) -> None:
        if stream in self._streams:
            self._pieces.append((stream, data))
            self.size += len(data) + _PIECE_COST
            self._changed.set()

    def end(self) -> None:
        self.has_ended = True
        self._changed.set()

    async def __aiter__(self) -> AsyncIterator[tuple[int, bytes]]:
        while self._pieces or not self.has_ended:
            if self._pieces:
                yield (piece := self._pieces.popleft())
                self.size -= len(piece[1]) + _PIECE_COST
                self._on_read()
            else:
                self._changed.clear()
                await self._changed.wait()


class Streams:
    """Clients may attach before the process starts. As in Docker, the slowest one sets the process's pace."""

    def __init__(self) -> None:
        self._followers: set[Follower] = set()
        self._has_room = asyncio.Event()
        self._is_ending = self._has_ended = False
        self._started = asyncio.Event()
        self.process: Process | None = None

    @contextmanager
    def followed(self, streams: Collection[int]) -> Iterator[Follower]:
        self._followers.add(follower := Follower(streams, self._has_room.set))
        if self._has_ended:
            follower.end()
        try:
            yield follower
        finally:
            self._followers.discard(follower)
            self._has_room.set()

    def start(self, process: Process) -> None:
        self.process = process
        self._started.set()

    async def started(self) -> Process | None:
        """Wait for the process. Return None if it never started."""
        await self._started.wait()
        return self.process

    async def forward(self, on_output: Callable[[int, bytes], None] = lambda stream, data: None) -> Result:
        """Pass on the process's output until it ends."""
        assert self.process is not None
        async with tasks.background(self.process.wait()) as ending:
            ending.add_done_callback(lambda _: self.stop_backpressure())
            async for output in self.process:
                if output.data:
                    on_output(stream := STDERR if output.stream == "stderr" else STDOUT, output.data)
                    self.add(stream, output.data)
                while not self._is_ending and any(each.size > _MAX_UNREAD for each in self._followers):
                    self._has_room.clear()
                    await self._has_room.wait()
            return await ending

    def add(self, stream: int, data: bytes) -> None:
        for follower in self._followers:
            follower.add(stream, data)

    def stop_backpressure(self) -> None:
        """Wait for no client any more. The process has ended or been killed, so little output is left."""
        self._is_ending = True
        self._has_room.set()

    def end(self) -> None:
        self._has_ended = True
        self._started.set()
        for follower in self._followers:
            follower.end()


class DetachKeys:
    """Finds the keys that detach a client in what it types on a terminal."""

    def __init__(self, given: str) -> None:
        self._keys, self._held = bytes(map(_key, (given or _DETACH_KEYS).split(","))), b""

    def feed(self, data: bytes) -> tuple[bytes, bool]:
        """Return what to pass on, and whether the keys were typed. What may be their start is held back."""
        typed, keys, _ = (self._held + data).partition(self._keys)
        sizes = () if keys else range(len(self._keys) - 1, 0, -1)
        self._held = next((self._keys[:size] for size in sizes if typed.endswith(self._keys[:size])), b"")
        return typed.removesuffix(self._held), bool(keys)


def _key(name: str) -> int:
    if len(name) == 1 and name.isascii():
        return ord(name)
    if len(name) == 6 and name.isascii() and name.startswith("ctrl-") and "@" <= (key := name[5].upper()) <= "_":
        return ord(key) - ord("@")
    raise InvalidInput(f"{name!r:.40} is not a key to detach with", f"Give some such as {_DETACH_KEYS}.")


async def send_output(connection: Connection, follower: Follower, *, is_terminal: bool) -> None:
    is_first = True
    async for stream, data in follower:
        if is_first:  # Docker's Python SDK loses whatever arrives before it has read the response's headers.
            await connection.until_read()
        is_first = False
        await connection.write(frame(stream, data, is_terminal=is_terminal))


async def receive_input(connection: Connection, streams: Streams, keys: DetachKeys | None, *, closes: bool) -> bool:
    """Pass on a client's input until it ends, and then close the process's if it `closes`.

    Return whether the client has detached.
    """
    if process := await streams.started():
        data = connection.take_unparsed()
        while data := data or await connection.read():
            data, is_detaching = keys.feed(data) if keys else (data, False)
            with suppress(FumehoodError):  # It has closed its input, or is paused.
                await process.write(data)
            if is_detaching:
                return True
            data = b""
        if closes:
            with suppress(FumehoodError):
                await process.close_stdin()
    return False


async def serve(
    connection: Connection,
    streams: Streams,
    follower: Follower,
    *,
    is_terminal: bool,
    stdin: DetachKeys | None,
    closes_stdin: bool,
) -> None:
    """Serve an attached client until the process ends, or the client detaches or leaves.

    Its input is read only if `stdin` is given.
    """

    async def inward() -> None:
        keys = stdin if is_terminal else None
        if not (stdin and await receive_input(connection, streams, keys, closes=closes_stdin)):
            await connection.until_closed()

    async def outward() -> None:
        try:
            await send_output(connection, follower, is_terminal=is_terminal)
        except ClientDisconnected:  # Some of its input may still be unread.
            async for _ in follower:
                pass

    await tasks.until_one_ends(inward(), outward())
