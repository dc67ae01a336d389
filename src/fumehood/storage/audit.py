"""The audit log: lines of JSON, each with the hash of the one before, in files that are named for their first entry.

Any number of processes may write it at once. `docs/reference/audit.md` has the format.
"""

import contextvars
import functools
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fumehood._util import locks
from fumehood.model.errors import StoreError
from fumehood.storage.store import Record, Store

FORMAT = 1
FILE_BYTES = 16 << 20

_NO_HASH = "0" * 64
_LINE = re.compile(rb'(\{.*), "hash": "([0-9a-f]{64})"\}\n', re.DOTALL)
_START = re.compile(rb'\{"format": \d+, "number": (\d+), "time": ([^,]+),')
_MAX_LINE, _BLOCK = 1 << 20, 256 << 10

# The caller. On a server, this has the tenant, the key and the request.
actor: contextvars.ContextVar[Mapping[str, Any] | None] = contextvars.ContextVar("actor", default=None)


class Verification(NamedTuple):
    """The result of `verify`. `fault` describes the first problem, and the rest describes the entries before it."""

    entries: int
    first: int | None
    last_hash: str | None
    fault: str | None


class AuditLog:
    def __init__(self, home: Path) -> None:
        self._store = Store(home)
        self._directory = home / "audit"
        self._cached_end: tuple[Path, int, int, str] | None = None  # The last file, its size, and its last entry.

    def add(self, event: str, fields: Mapping[str, Any]) -> None:
        who = {"uid": os.getuid()} if (known := actor.get()) is None else known
        with self._store.explaining_errors(), locks.lockable(self._store.directory("audit")) as lock:
            locks.take(lock)
            self._append({"time": time.time(), "event": event, **who, **fields})

    def _append(self, fields: Record) -> None:
        path, size, number, previous = self._end()
        if size >= FILE_BYTES:
            path, size = self._file_for(number + 1), 0
        start = json.dumps({"format": FORMAT, "number": number + 1, **fields, "previous": previous})[:-1]
        digest = hashlib.sha256(start.encode()).hexdigest()
        line = f'{start}, "hash": "{digest}"}}\n'.encode()
        self._cached_end = None
        with open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "ab") as file:
            file.write(line)
        self._cached_end = path, size + len(line), number + 1, digest

    def _file_for(self, number: int) -> Path:
        return self._directory / f"{number:012}.jsonl"

    def files(self) -> list[Path]:
        return sorted(self._directory.glob("[0-9]" * 12 + ".jsonl"))

    def _end(self) -> tuple[Path, int, int, str]:
        with suppress(FileNotFoundError):
            if self._cached_end and self._cached_end[0].stat().st_size == self._cached_end[1] < FILE_BYTES:
                return self._cached_end
        for path in reversed(self.files()):
            with path.open("r+b") as file:
                start = file.seek(max(0, file.seek(0, os.SEEK_END) - 2 * _MAX_LINE))
                complete = (tail := file.read())[: tail.rfind(b"\n") + 1]
                file.truncate(start + len(complete))  # A full disk or a crash may have left half a line.
            if not complete:
                path.unlink()
                continue
            try:
                last = json.loads(complete.splitlines()[-1])
                if last["format"] > FORMAT:
                    raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
                return path, start + len(complete), int(last["number"]), last["hash"]
            except (ValueError, KeyError, TypeError):
                hint = "Run `fumehood audit --verify`, then move the directory aside to start a new log."
                raise StoreError(f"the last entry of {path} is damaged", hint) from None
        return self._file_for(1), 0, 0, _NO_HASH

    def search(
        self,
        wanted: Mapping[str, object],
        *,
        since: float | None = None,
        until: float | None = None,
        before: int | None = None,
        only: Sequence[Callable[[bytes], bool]] = (),
    ) -> Iterator[Record]:
        """Yield the entries with the `wanted` fields, newest first, between two times and below a number.

        A line is parsed only if it passes each test in `only`.
        """
        fragments = [json.dumps({name: value})[1:-1].encode() for name, value in wanted.items()]
        for path in reversed(self.files()):
            if before is not None and int(path.stem) >= before:
                continue
            for line in _lines_backwards(path):
                try:
                    if not all(each in line for each in fragments) or not (start := _START.match(line)):
                        continue
                    number, when = int(start[1]), float(start[2])
                    if since is not None and when < since:
                        return
                    if (before is not None and number >= before) or (until is not None and when > until):
                        continue
                    entry = json.loads(line) if all(test(line) for test in only) else None
                except ValueError:  # `verify` reports a damaged line.
                    continue
                if entry and all(entry.get(name) == value for name, value in wanted.items()):
                    yield entry

    def verify(self, expected: str | None = None) -> Verification:
        """Check the hash chain. Only with an `expected` hash from earlier can the loss of the latest entries show."""
        count, first, previous, fault = 0, None, None, None
        files = self.files()
        for path in files:
            with path.open("rb") as lines:
                for at, line in enumerate(lines, 1):
                    if not line.endswith(b"\n") and path == files[-1]:
                        break  # It is being written.
                    entry, fault = _checked(line, previous)
                    if fault:
                        return Verification(count, first, previous, f"line {at} of {path.name} {fault}")
                    count, first, previous = count + 1, first or entry["number"], entry["hash"]
                    expected = None if expected == previous else expected
        return Verification(count, first, previous, expected and f"no entry has the hash {expected}")


def _lines_backwards(path: Path) -> Iterator[bytes]:
    """Yield a file's lines from the last, with one block in memory and no descriptor open in between."""
    with suppress(FileNotFoundError):  # The operator may archive a file at any time.
        end, rest = path.stat().st_size, b""
        while end:
            with path.open("rb") as file:
                start = file.seek(max(0, end - _BLOCK))
                rest, *lines = (file.read(end - start) + rest).split(b"\n")
            end = start
            yield from reversed(lines)
        yield rest


def _checked(line: bytes, previous: str | None) -> tuple[Record, str | None]:
    with suppress(ValueError, KeyError):
        if (parts := _LINE.fullmatch(line)) and hashlib.sha256(parts[1]).hexdigest() == parts[2].decode():
            entry = json.loads(line)
            follows = entry["previous"] == previous or (previous is None and type(entry["number"]) is int)
            return entry, None if follows else "does not follow the entry before it"
    return {}, "has been changed"


log_for = functools.cache(AuditLog)
