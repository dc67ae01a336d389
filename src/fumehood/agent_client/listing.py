"""What a guest says of its files: lines of JSON, and bundles. Each is checked and counted as it arrives."""

import os
import stat
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from fumehood.agent_client.connection import protocol_error
from fumehood.model import text
from fumehood.model.errors import LimitExceeded
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Kind, Message, WireError

_MAX_LINE = 64 << 10
_MAX_NAME = 4096


class Status(NamedTuple):
    mode: int
    size: int
    mtime_ns: int
    ctime_ns: int = 0
    uid: int = 0
    gid: int = 0
    target: str | None = None

    def looks_like(self, other: "Status | None") -> bool:
        """As rsync judges it. No copy from a guest keeps a setuid bit, so those do not count."""
        if other is None or stat.S_IFMT(self.mode) != stat.S_IFMT(other.mode):
            return False
        if stat.S_ISLNK(self.mode):
            return self.target == other.target
        same_size = stat.S_ISDIR(self.mode) or self.size == other.size
        return same_size and (self.mode & 0o777, self.mtime_ns) == (other.mode & 0o777, other.mtime_ns)


def status_of(path: str | os.PathLike[str], *, follow: bool = False, dir_fd: int | None = None) -> Status:
    status = os.stat(path, follow_symlinks=follow, dir_fd=dir_fd)
    target = os.readlink(path, dir_fd=dir_fd) if stat.S_ISLNK(status.st_mode) else None
    return Status(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns, target=target)


def is_safe(name: object) -> bool:
    """Whether it is "." or a plain path below that, which can be written as bytes."""
    try:
        fits = isinstance(name, str) and len(os.fsencode(name)) < _MAX_NAME and "\0" not in name
    except UnicodeEncodeError:
        return False
    return fits and (name == "." or not {"", ".", ".."} & set(str(name).split("/")))


def is_git(name: str) -> bool:
    """Under any spelling that a file system might take for it. git runs what it finds in its hooks and config."""
    visible = name if name.isascii() else "".join(char for char in name if unicodedata.category(char) != "Cf")
    parts = visible.casefold().replace("\\", "/").split("/")
    return any(part.partition(":")[0].rstrip(". ") in (".git", "git~1") for part in parts)


class Lines:
    """A sink that passes each line of JSON to `take`."""

    def __init__(self, take: Callable[[Message], None]) -> None:
        self._take = take
        self._rest = b""

    def __call__(self, kind: int, data: bytes) -> None:
        if kind == Kind.DATA:
            *lines, self._rest = (self._rest + data).split(b"\n")
            try:
                messages = [frames.load_message(line, _MAX_LINE) for line in lines]
            except WireError as error:
                raise protocol_error(error) from None
            if len(self._rest) > _MAX_LINE:
                raise protocol_error("a line has no end")
            for message in messages:
                self._take(message)


class Listing(Lines):
    """The files that a guest describes, by name, less those that `wanted` turns down."""

    def __init__(self, most: int, wanted: Callable[[str, Status], bool] = lambda name, status: True) -> None:
        super().__init__(self._add)
        self._most, self._wanted = most, wanted
        self.files: dict[str, Status] = {}
        self._room = (16 << 20) + 256 * most  # For their names and targets.

    def _add(self, message: Message) -> None:
        match message.get("file"):
            case [name, *numbers, target] if len(numbers) == 6 and _are_sound(name, numbers, target):
                status = Status(*numbers, target)  # type: ignore[call-arg]
            case _:
                raise protocol_error("a file's description is unsound")
        if self._wanted(name, status):
            self.files[name] = status
            self._room -= len(name) + len(target or "")
        if self._room < 0:
            raise LimitExceeded("the files' names are too long, all together", "Name less, or raise max_files.")
        if len(self.files) > self._most:
            raise LimitExceeded(f"there are more than {self._most - 1} files", "Name less, or raise max_files.")


def _are_sound(name: object, numbers: list[object], target: object) -> bool:
    if not is_safe(name) or not all(type(number) is int and abs(number) < 1 << 63 for number in numbers):
        return False
    mode, size = numbers[:2]
    assert isinstance(mode, int) and isinstance(size, int)
    return 0 <= mode < 1 << 16 and size >= 0 and (is_target(target) if stat.S_ISLNK(mode) else target is None)


def is_target(target: object) -> bool:
    return isinstance(target, str) and is_safe(target.replace("/", "_").replace(".", "_"))


class Unbundler:
    """A sink for a bundle of the `expected` names. `begin` gets each entry, and returns what takes its content.

    That is called with each piece, and then with none.
    """

    def __init__(
        self, expected: set[str], max_bytes: int, begin: Callable[[bundle.Entry], Callable[[bytes], None]]
    ) -> None:
        self._expected, self._max_bytes, self._begin = set(expected), max_bytes, begin
        self._buffer = bytearray()
        self._write: Callable[[bytes], None] | None = None
        self._left = self.size = 0

    def __call__(self, kind: int, data: bytes) -> None:
        if kind != Kind.DATA:
            return
        self._buffer += data
        while write := self._write or self._next():
            if self._left and not self._buffer:
                return
            if piece := bytes(self._buffer[: self._left]):
                del self._buffer[: len(piece)]
                self._left -= len(piece)
                write(piece)
            if not self._left:
                self._write = None
                write(b"")

    def end(self) -> None:
        if self._write or self._buffer:
            raise protocol_error("the files end in the middle of one")

    def _next(self) -> Callable[[bytes], None] | None:
        if (entry := bundle.take_entry(self._buffer)) is None:
            return None
        if entry.name not in self._expected or entry.mode >> 16:
            raise protocol_error(f"it sent a file that was not asked for, {entry.name!r:.80}")
        if not stat.S_ISREG(entry.mode) and entry.size >= _MAX_NAME:
            raise protocol_error("a link is too long")
        self._expected.remove(entry.name)
        self.size += entry.size
        check_size(self.size, self._max_bytes)
        self._left, self._write = entry.size, self._begin(entry)
        return self._write


def check_size(size: int, most: int) -> None:
    if size > most:
        raise LimitExceeded(f"the files come to more than {text.format_size(most)}", "Name less, or raise max_bytes.")
