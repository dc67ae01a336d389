"""A container's log. It has two files, and the older is dropped when the newer is full."""

import asyncio
import os
import struct
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fumehood._util import progress, tasks

MAX_BYTES = 64 << 20

# Each record has a stream's number, the time in nanoseconds, a size, and that many bytes of whole lines.
_HEADER = struct.Struct("!BqI")
_MAX_LINE = 16 << 10  # As in Docker, a longer line is stored in parts.
_MAX_RECORD = 2 << 20
_BATCH = 64 << 10


class Line(NamedTuple):
    stream: int
    time_ns: int
    data: bytes


class Log:
    def __init__(self, path: Path, max_bytes: int) -> None:
        self._newer, self._older, self._max_bytes = path, path.with_suffix(".1"), max_bytes
        self._file: BinaryIO | None = None
        self._partial: dict[int, bytes] = {}
        self._changed = asyncio.Event()
        self._rotations = 0

    def write(self, stream: int, data: bytes) -> None:
        data = self._partial.pop(stream, b"") + data
        end = data.rfind(b"\n") + 1
        end = len(data) if len(data) - end >= _MAX_LINE else end
        self._partial[stream] = data[end:]
        self._append(stream, data[:end])

    def unfinished_lines(self) -> list[tuple[int, bytes]]:
        return [(stream, data) for stream, data in self._partial.items() if data]

    def close(self) -> None:
        """Write any unfinished line. A later `write` opens the log again."""
        while self._partial:
            self._append(*self._partial.popitem())
        if self._file:
            self._file.close()
            self._file = None
        self.wake_readers()

    def remove(self) -> None:
        self.close()
        for path in (self._newer, self._older):
            path.unlink(missing_ok=True)

    def wake_readers(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _append(self, stream: int, data: bytes) -> None:
        if not data or not self._max_bytes:
            return
        record = _HEADER.pack(stream, time.time_ns(), len(data)) + data
        try:
            if self._file and self._file.tell() >= self._max_bytes // 2:
                self._file.close()
                self._file, self._rotations = None, self._rotations + 1
                self._newer.replace(self._older)
            self._file = file = self._file or self._newer.open("ab", buffering=0)
            if (written := file.write(record)) < len(record):
                file.truncate(file.seek(-written, os.SEEK_END))
        except OSError as error:  # A full disk must not stop the container.
            progress.log.debug("A container's output was not logged: %s", error)
        self.wake_readers()

    async def read(
        self, wanted: Callable[[Line], bool], tail: int | None, follows: Callable[[], bool]
    ) -> AsyncGenerator[list[Line], None]:
        """Yield the last `tail` of the wanted lines or else all, and then new ones for as long as `follows`."""
        with ExitStack() as stack:
            files, rotations = self._open(stack, self._older, self._newer), self._rotations
            start = _Start(0, 0, 0) if tail is None else await tasks.in_thread(_find_tail, files, wanted, tail)
            files, skipped = files[start.file :], start.skipped
            if files:
                files[0].seek(start.offset)
            while True:
                changed, is_last, is_rotated = self._changed, not follows(), self._rotations - rotations
                for file in files:
                    while batch := _batch(file):
                        lines = list(filter(wanted, batch))
                        yield lines[skipped:]
                        skipped = max(0, skipped - len(lines))
                        await asyncio.sleep(0)
                if is_rotated or (not files and self._newer.exists()):
                    stack.close()
                    missed = [self._older] * (self._rotations - rotations > bool(files))
                    files, rotations = self._open(stack, *missed, self._newer), self._rotations
                    continue
                if is_last:
                    return
                files = files[-1:]
                await changed.wait()

    @staticmethod
    def _open(stack: ExitStack, *paths: Path) -> list[BinaryIO]:
        files: list[BinaryIO] = []
        for path in paths:
            with suppress(FileNotFoundError):
                files.append(stack.enter_context(path.open("rb")))
        return files


def _records(file: BinaryIO) -> Iterator[tuple[int, list[Line]]]:
    """Yield each record's offset and its lines. One that is damaged or unfinished ends the file."""
    while True:
        offset = file.tell()
        if len(header := file.read(_HEADER.size)) == _HEADER.size:
            stream, time_ns, size = _HEADER.unpack(header)
            if stream in (1, 2) and size <= _MAX_RECORD and len(data := file.read(size)) == size:
                *whole, rest = data.split(b"\n")
                lines = [Line(stream, time_ns, each + b"\n") for each in whole]
                yield offset, [*lines, Line(stream, time_ns, rest)] if rest else lines
                continue
        file.seek(offset)
        return


def _batch(file: BinaryIO) -> list[Line]:
    lines, start = list[Line](), file.tell()
    for _, more in _records(file):
        lines += more
        if file.tell() - start >= _BATCH:
            break
    return lines


class _Start(NamedTuple):
    """Where a tail starts: a record, and how many of its wanted lines come before the tail."""

    file: int
    offset: int
    skipped: int


def _find_tail(files: list[BinaryIO], wanted: Callable[[Line], bool], tail: int) -> _Start:
    """This keeps positions and not lines, so it holds little however long the tail is. It blocks."""
    kept: deque[tuple[int, int, int]] = deque()
    total = 0
    for index, file in enumerate(files):
        last = -_BATCH
        for offset, lines in _records(file):
            count = sum(map(wanted, lines))
            if offset - last < _BATCH:
                kept[-1] = (index, last, kept[-1][2] + count)
            else:
                kept.append((index, last := offset, count))
            total += count
            while len(kept) > 1 and total - kept[0][2] >= tail:
                total -= kept.popleft()[2]
        file.seek(0)
    return _Start(*kept[0][:2], max(0, total - tail)) if kept else _Start(0, 0, 0)
