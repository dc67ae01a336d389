"""The client of the guest's helper for a synced workspace, which `guest/sync_helper.py` implements.

The host sends one batch of steps at a time. The reply has their results, and then the names that have changed.
"""

import asyncio
import errno
import os
import stat
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, NoReturn, Protocol

from fumehood._util import tasks
from fumehood.agent_client import calls, messages
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus, protocol_error
from fumehood.agent_client.sinks import Tree, Wanted
from fumehood.model.errors import FumehoodError, LimitExceeded
from fumehood.wire import frames
from fumehood.wire.frames import Message, WireError
from fumehood.wire.session import LARGE_CHUNK

_MAX_LINE = 64 << 10
_STALL = 30.0
# Past these, the changes are dropped and the whole tree is listed again.
_MAX_CHANGES, _MAX_CHANGED_BYTES = 50_000, 16 << 20
_EVERYTHING = 2  # `IS_NEW_DIRECTORY` in guest/directory_watch.py.


class HelperLost(FumehoodError):
    """The helper was killed or does not answer. A new one can take over."""


class Step(NamedTuple):
    """A change to make in the guest, if the file still has the status that it `was` last seen with."""

    do: Literal["write", "mkdir", "link", "remove", "move"]
    name: str
    was: FileStatus | None = None
    new: FileStatus | None = None
    target: str | None = None
    content: Iterator[bytes] | None = None  # Up to `new.size` bytes. The write is abandoned if there are fewer.


class Download(Protocol):
    def write(self, data: bytes) -> None: ...

    def finish(self, *, is_whole: bool) -> None: ...


@dataclass
class Reply:
    files: Tree = field(default_factory=dict)
    removed: set[str] = field(default_factory=set)
    failed: dict[str, int] = field(default_factory=dict)  # Each name's errno.


@dataclass
class _Batch:
    names: set[str]  # What the steps were about.
    done: asyncio.Future[None]
    on_file: Callable[[str, FileStatus], Download | None]
    reply: Reply = field(default_factory=Reply)
    is_at_changes: bool = False


class SyncClient:
    """`changes` gathers each changed name's flags and status. `on_pending` is called when there is more to ask for."""

    def __init__(self, call: calls.Call, token: str, on_pending: Callable[[], None]) -> None:
        self.token, self.changes = token, dict[str, tuple[int, FileStatus | None]]()
        self.watches_everything = True
        self._call, self._on_pending = call, on_pending
        self._batch: _Batch | None = None
        self._buffer, self._download, self._left = bytearray(), list[Download](), 0
        self._moved = self._changed_bytes = 0
        self._following: asyncio.Task[messages.Exit]

    @classmethod
    @asynccontextmanager
    async def open(cls, files: FileClient, top: str, on_pending: Callable[[], None]) -> AsyncIterator["SyncClient"]:
        token = os.urandom(8).hex()
        with files.connection.open(files.request("workspace", {"path": top, "token": token})) as stream:
            client = cls(calls.Call(stream), token, on_pending)
            async with tasks.background(client._call.follow(client._receive)) as client._following:
                client._following.add_done_callback(lambda _: on_pending())
                yield client

    @property
    def has_ended(self) -> bool:
        return self._following.done()

    async def poll(self) -> None:
        await self._exchange(set(), [], _not_asked_for)

    async def list_directories(self, names: Iterable[str], wanted: Wanted, max_files: int) -> Reply:
        """Watch these directories, and describe their children that are `wanted`."""
        parents, found, room = set(names), Tree(), (16 << 20) + 256 * max_files

        def add(name: str, status: FileStatus) -> None:
            nonlocal room
            if name == "." or (name.rpartition("/")[0] or ".") not in parents:
                _not_asked_for(name, status)
            if wanted(name, status):
                found[name] = status
                room -= len(name) + len(status.target or "")
            if len(found) > max_files or room < 0:
                raise LimitExceeded("the workspace has too many files", "Ignore more, or call sync(max_files=...).")

        reply = await self._exchange(parents, [_line({"do": "list", "name": name}) for name in parents], add, max_files)
        return Reply(found, failed=reply.failed)

    async def read(self, sizes: Mapping[str, int], begin: Callable[[str, FileStatus], Download]) -> Reply:
        """Fetch files, each up to its size in `sizes`. One that shrinks meanwhile is not whole."""
        left = dict(sizes)

        def add(name: str, status: FileStatus) -> Download:
            if not stat.S_ISREG(status.mode) or status.size > left.pop(name, -1):
                _not_asked_for(name, status)
            return begin(name, status)

        steps = [_line({"do": "read", "name": name, "most": size}) for name, size in sizes.items()]
        return await self._exchange(set(sizes), steps, add, size=sum(sizes.values()))

    async def apply(self, steps: list[Step]) -> Reply:
        found, names = Tree(), {step.name for step in steps}

        def add(name: str, status: FileStatus) -> None:
            found[name] = status if name in names else _not_asked_for(name, status)

        size = sum(step.new.size for step in steps if step.new)
        reply = await self._exchange(names, (piece for step in steps for piece in _encoded(step)), add, size=size)
        return Reply(found, reply.removed, reply.failed)

    async def _exchange(
        self,
        names: set[str],
        pieces: Iterable[bytes],
        on_file: Callable[[str, FileStatus], Download | None],
        count: int = 0,
        size: int = 0,
    ) -> Reply:
        connection = self._call.stream.connection
        self._batch = batch = _Batch(names, asyncio.get_running_loop().create_future(), on_file)
        deadline = connection.clock() + calls.transfer_timeout(size, count + len(names) + _MAX_CHANGES)

        def wake(task: asyncio.Future[object]) -> None:
            if not batch.done.done() and (task is self._following or task.cancelled() or task.exception()):
                batch.done.set_result(None)

        self._following.add_done_callback(wake)  # type: ignore[arg-type]
        try:
            async with tasks.background(self._send(pieces)) as sending:
                sending.add_done_callback(wake)  # type: ignore[arg-type]
                moved = -1
                while not await connection.wait(batch.done, _STALL):
                    if moved == (moved := self._moved) or connection.clock() > deadline:
                        raise HelperLost("the sandbox's helper for the workspace does not answer")
                for task in (sending, self._following):
                    if task.done():
                        task.result()
            if self._batch:
                raise HelperLost("the sandbox's helper for the workspace was killed", "Raise memory_mib.")
        finally:
            self._following.remove_done_callback(wake)  # type: ignore[arg-type]
            if self._batch:  # The rest of its reply could be taken for the next batch's.
                self._following.cancel()
                for download in self._download:
                    download.finish(is_whole=False)
        return batch.reply

    async def _send(self, pieces: Iterable[bytes]) -> None:
        pending = bytearray()
        for piece in pieces:
            pending += piece
            if len(pending) >= LARGE_CHUNK:
                await self._call.stream.write(bytes(pending))
                self._moved += len(pending)
                pending.clear()
        await self._call.stream.write(bytes(pending) + _line({"do": "end"}))

    def _receive(self, kind: int, data: bytes) -> None:
        if kind != calls.STDOUT:
            return
        self._moved += len(data)
        self._buffer += data
        while self._buffer and (self._take_content() if self._download else self._take_line()):
            pass

    def _take_content(self) -> bool:
        piece = bytes(self._buffer[: self._left or 1])
        del self._buffer[: len(piece)]
        if self._left:
            self._left -= len(piece)
            self._download[0].write(piece)
        else:
            self._download.pop().finish(is_whole=piece == b"+")
        return True

    def _take_line(self) -> bool:
        if (end := self._buffer.find(b"\n", 0, _MAX_LINE)) < 0:
            if len(self._buffer) >= _MAX_LINE:
                raise protocol_error("a line has no end")
            return False
        try:
            message = frames.load_message(bytes(self._buffer[:end]), _MAX_LINE)
        except WireError as error:
            raise protocol_error(error) from None
        del self._buffer[: end + 1]
        if "pending" in message:
            self._on_pending()
        elif not self._batch:
            raise protocol_error("the helper for the workspace spoke out of turn")
        elif self._batch.is_at_changes:
            self._on_change(self._batch, message)
        else:
            self._on_result(self._batch, message)
        return True

    def _on_result(self, batch: _Batch, message: Message) -> None:
        match message:
            case {"file": _}:
                name, status = messages.file_of(message)
                if download := batch.on_file(name, status):
                    self._download, self._left = [download], status.size
            case {"removed": str(name)} if name in batch.names:
                batch.reply.removed.add(name)
            case {"failed": str(name), "errno": number} if name in batch.names:
                batch.reply.failed[name] = number if type(number) is int and number in errno.errorcode else errno.EIO
            case {"unwatched": _}:
                self.watches_everything = False
            case {"changes": _}:
                batch.is_at_changes = True
            case _:
                raise protocol_error("a reply about the workspace is malformed")

    def _on_change(self, batch: _Batch, message: Message) -> None:
        if not self.changes:
            self._changed_bytes = 0
        match message:
            case {"changed": str(name), "flags": int(flags)} if messages.is_safe(name):
                self.changes[name] = flags | self.changes.get(name, (0,))[0] & _EVERYTHING, None
                self._changed_bytes += len(name)
            case {"file": _}:
                name, status = messages.file_of(message)
                if name in self.changes:
                    self.changes[name] = self.changes[name][0], status
                    self._changed_bytes += len(status.target or "")
            case {"end": _}:
                self._batch = None
                batch.done.set_result(None)
            case _:
                raise protocol_error("a change in the workspace is malformed")
        if len(self.changes) > _MAX_CHANGES or self._changed_bytes > _MAX_CHANGED_BYTES:
            self.changes.clear()
            self.changes["."], self._changed_bytes = (_EVERYTHING, None), 0


def _not_asked_for(name: str, _: FileStatus) -> NoReturn:
    raise protocol_error(f"it described a file that was not asked for, {name!r:.80}")


def _line(message: Message) -> bytes:
    return frames.dump_message(message) + b"\n"


def _encoded(step: Step) -> Iterator[bytes]:
    fields: Message = {"do": step.do, "name": step.name, "was": step.was and step.was[:4], "target": step.target}
    if step.content is None or step.new is None:
        yield _line(fields)
        return
    yield _line(fields | {"mode": step.new.mode & 0o777, "mtime_ns": step.new.mtime_ns, "size": step.new.size})
    left = step.new.size
    for piece in step.content:
        left -= len(piece)
        yield piece
    is_whole = not left
    while left:
        left -= len(padding := bytes(min(left, LARGE_CHUNK)))
        yield padding
    yield b"+" if is_whole else b"-"
