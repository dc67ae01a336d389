"""Parsers for what the agent streams: lines of JSON, bundles of files, and output. Each is bounded."""

import stat
from collections.abc import Callable

from fumehood.agent_client import messages
from fumehood.agent_client.calls import STDOUT
from fumehood.agent_client.messages import FileStatus, protocol_error
from fumehood.model import text
from fumehood.model.errors import LimitExceeded
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Message, WireError

_MAX_LINE = 64 << 10
_TAIL_BYTES, _TAIL_LINES = 8192, 30

Tree = dict[str, FileStatus]
Wanted = Callable[[str, FileStatus], bool]
# Gets an entry of a bundle, and returns a function that is called with each piece of its content and then with none.
Begin = Callable[[bundle.Entry], Callable[[bytes], None]]


class Tail:
    """Keeps the end of a command's output, to show in an error. `on_line` gets each line as it arrives."""

    def __init__(self, on_line: Callable[[str], None] = lambda line: None) -> None:
        self._data, self._on_line = b"", on_line

    def add(self, kind: int, data: bytes) -> None:
        self._data = (self._data + data)[-_TAIL_BYTES:]
        for line in filter(None, data[-_TAIL_BYTES:].splitlines()):
            self._on_line(text.printable(line.decode(errors="replace")))

    def __str__(self) -> str:
        lines = text.printable(self._data.decode(errors="replace")).strip().splitlines()[-_TAIL_LINES:]
        return "".join([":" if lines else "", *(f"\n  {line}" for line in lines)])


class Lines:
    """Passes each line of JSON to `take`."""

    def __init__(self, take: Callable[[Message], None]) -> None:
        self._take, self._rest, self.size = take, b"", 0

    def __call__(self, kind: int, data: bytes) -> None:
        if kind == STDOUT:
            self.size += len(data)
            *lines, self._rest = (self._rest + data).split(b"\n")
            try:
                parsed = [frames.load_message(line, _MAX_LINE) for line in lines]
            except WireError as error:
                raise protocol_error(error) from None
            if len(self._rest) > _MAX_LINE:
                raise protocol_error("a line has no end")
            for message in parsed:
                self._take(message)


class Listing(Lines):
    """Collects the files that a guest describes, apart from those that are not `wanted`."""

    def __init__(self, max_files: int, wanted: Wanted | None = None) -> None:
        super().__init__(self._add)
        self._max_files, self._wanted = max_files, wanted
        self.files: Tree = {}
        self._room = (16 << 20) + 256 * (max_files + 1)  # For their names and targets.

    def _add(self, message: Message) -> None:
        name, status = messages.file_of(message)
        if not self._wanted or self._wanted(name, status):
            self.files[name] = status
            self._room -= len(name) + len(status.target or "")
        if self._room < 0:
            raise LimitExceeded("the files' names are too long in total", "Name less, or raise max_files.")
        if len(self.files) > self._max_files + 1:  # The top directory is listed too.
            raise LimitExceeded(f"there are more than {self._max_files} files", "Name less, or raise max_files.")


class Hole(bytes):
    """A piece of a sparse file that stands for `size` zeros. It is never empty, since that would end the file."""

    size: int


class Unbundler:
    """Splits a bundle into files. `begin` may raise to refuse an entry. With `sparse`, its files must take a `Hole`."""

    def __init__(self, begin: Begin, *, sparse: bool = False) -> None:
        self._begin, self._buffer, self._may_be_sparse = begin, bytearray(), sparse
        self._left = self._left_in_run = 0
        self._write: Callable[[bytes], None] | None = None

    def __call__(self, kind: int, data: bytes) -> None:
        if kind != STDOUT:
            return
        self._buffer += data
        while write := self._write or self._next():
            if self._left and not self._left_in_run:
                if len(self._buffer) < bundle.RUN.size:
                    return
                self._start_run(write)
            elif self._left and not self._buffer:
                return
            elif piece := bytes(self._buffer[: self._left_in_run]):
                del self._buffer[: len(piece)]
                self._left -= len(piece)
                self._left_in_run -= len(piece)
                write(piece)
            if not self._left:
                self._write = None
                write(b"")

    def _start_run(self, write: Callable[[bytes], None]) -> None:
        (length,) = bundle.RUN.unpack_from(self._buffer)
        del self._buffer[: bundle.RUN.size]
        if not 0 < abs(length) <= self._left:
            raise protocol_error("a sparse file has a run of the wrong length")
        if length > 0:
            self._left_in_run = length
        else:
            (hole := Hole(1)).size = -length
            self._left += length
            write(hole)

    def end(self) -> None:
        if self._write or self._buffer:
            raise protocol_error("the files end in the middle of one")

    def _next(self) -> Callable[[bytes], None] | None:
        if entry := bundle.take_entry(self._buffer):
            self._left = self._left_in_run = entry.size
            if self._may_be_sparse and entry.mode & 0o170000 == bundle.SPARSE_TYPE:
                entry, self._left_in_run = entry._replace(mode=entry.mode ^ bundle.SPARSE_TYPE | stat.S_IFREG), 0
            self._write = self._begin(entry)
        return self._write


def only(names: set[str], max_bytes: int, begin: Begin) -> Begin:
    """Wrap `begin` so that it gets each of `names` at most once, nothing else, and at most `max_bytes` in all."""
    expected, size = set(names), 0

    def checked(entry: bundle.Entry) -> Callable[[bytes], None]:
        nonlocal size
        if entry.name not in expected or entry.mode >> 16:
            raise not_asked_for(entry)
        if not stat.S_ISREG(entry.mode) and entry.size >= messages.MAX_NAME:
            raise protocol_error("a link is too long")
        expected.remove(entry.name)
        check_size(size := size + entry.size, max_bytes)
        return begin(entry)

    return checked


def not_asked_for(entry: bundle.Entry) -> Exception:
    return protocol_error(f"it sent a file that was not asked for, {entry.name!r:.80}")


def check_size(size: int, most: int) -> None:
    if size > most:
        raise LimitExceeded(f"the files come to more than {text.format_size(most)}", "Name less, or raise max_bytes.")
