"""What comes out of a sandbox: output and files. Both are capped, and every name is checked."""

import asyncio
import codecs
import fnmatch
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Literal

from fumehood.agent_client import jobs
from fumehood.agent_client.connection import protocol_error
from fumehood.config import Settings
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.model.result import Output
from fumehood.model.values import OnOutput
from fumehood.sandbox.fs import inputs
from fumehood.wire import bundle
from fumehood.wire.frames import Kind

_STREAMS: dict[int, Literal["stdout", "stderr"]] = {Kind.DATA: "stdout", Kind.STDERR: "stderr"}


class Capture:
    """A program's output up to the cap. A slow listener falls behind without holding the program up."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._kept: dict[int, bytearray] = {kind: bytearray() for kind in _STREAMS}
        self._grown: dict[int, None] = {}  # In the order in which they grew.
        self._changed = asyncio.Event()
        self._ended = False
        self.truncated = False
        self.on_growth: Callable[[int], None] = lambda size: None  # Collected files are told of too.

    def add(self, kind: int, data: bytes) -> None:
        room = self._limit - len(self._kept[kind])
        self.truncated |= len(data) > room
        self._kept[kind] += data[:room]
        self.on_growth(min(len(data), room))
        self._grown[kind] = None
        self._changed.set()

    def end(self) -> None:
        self._ended = True
        self._changed.set()

    def __getitem__(self, kind: int) -> bytes:
        return bytes(self._kept[kind])

    async def tell(self, listener: OnOutput) -> None:
        """Pass the output on as it arrives, until it has ended."""
        told = dict.fromkeys(_STREAMS, 0)
        decoders = {kind: codecs.getincrementaldecoder("utf-8")("replace") for kind in _STREAMS}
        ended = False
        while not ended:
            await self._changed.wait()
            self._changed.clear()
            ended, grown, self._grown = self._ended, self._grown, {}
            for kind in grown | dict.fromkeys(_STREAMS):
                data = bytes(self._kept[kind][told[kind] :])
                told[kind] += len(data)
                piece = Output(stream=_STREAMS[kind], data=data, text=decoders[kind].decode(data, ended))
                if (piece.data or piece.text) and inspect.isawaitable(outcome := listener(piece)):
                    await outcome


def plan_patterns(collect: object) -> list[str]:
    patterns = [collect] if isinstance(collect, str | os.PathLike) else collect
    if not isinstance(patterns, Sequence) or isinstance(patterns, bytes):
        raise InvalidInput(f"collect cannot be a {type(collect).__name__}", 'Give patterns, such as ["out/*.png"].')
    planned = [inputs.guest_path(pattern, "a pattern to collect") for pattern in patterns]
    for pattern in planned:
        if ".." in pattern.split("/"):
            raise InvalidInput(f"the pattern {pattern!r} leaves the working directory", "Give an absolute path.")
    return planned


def matches(pattern: str, name: str) -> bool:
    """Whether `name` matches, or lies in a directory that does. `**` stands for any number of directories."""
    parts = name.removeprefix("/").split("/")
    if name.startswith("/") != pattern.startswith("/") or "\0" in name or {"", ".", ".."} & set(parts):
        return False

    def step(starts: set[int], wanted: str) -> set[int]:
        if wanted == "**":
            return set(range(min(starts, default=len(parts) + 1), len(parts) + 1))
        return {at + 1 for at in starts if at < len(parts) and fnmatch.fnmatchcase(parts[at], wanted)}

    return bool(functools.reduce(step, (part for part in pattern.split("/") if part not in ("", ".")), {0}))


class Collection:
    """Unpacks the bundle of files that the guest says match the caller's patterns."""

    def __init__(self, patterns: list[str], settings: Settings) -> None:
        self._patterns = patterns
        self._settings = settings
        self._buffer = bytearray()
        self._entry: bundle.Entry | None = None
        self._claimed = 0
        self._directories: set[str] = set()
        self.files: dict[str, bytes] = {}

    @property
    def timeout(self) -> float:
        return jobs.patience(self._settings.max_collect_bytes, self._settings.max_collect_files)

    def add(self, kind: int, data: bytes) -> None:
        if kind != Kind.DATA:
            return
        self._buffer += data
        while entry := self._entry or self._next_entry():
            if len(self._buffer) < entry.size:
                self._entry = entry
                return
            self.files[entry.name] = bytes(self._buffer[: entry.size])
            del self._buffer[: entry.size]
            self._entry = None

    def end(self) -> None:
        if self._entry or self._buffer:
            raise protocol_error("the collected files end in the middle of one")

    def _next_entry(self) -> bundle.Entry | None:
        if (entry := bundle.take_entry(self._buffer)) is None:
            return None
        expected = len(entry.name) < 4096 and any(matches(pattern, entry.name) for pattern in self._patterns)
        if entry.name in self.files or not expected:
            raise protocol_error(f"it sent a file that was not asked for, {entry.name!r:.80}")
        self._claimed += entry.size
        if len(self.files) == (most := self._settings.max_collect_files):
            raise LimitExceeded(f"more than {most} files match", "Narrow the patterns, or raise max_collect_files.")
        parent = entry.name
        while (parent := parent.rpartition("/")[0]) and parent not in self._directories:
            self._directories.add(parent)
        if len(self._directories) > (most := max(most, 100)):
            raise LimitExceeded(
                f"the files to collect are in more than {most} directories",
                "Narrow the patterns, or raise max_collect_files.",
            )
        if self._claimed > (most := self._settings.max_collect_bytes):
            raise LimitExceeded(
                f"the files to collect come to more than {text.format_size(most)}",
                "Narrow the patterns, or raise max_collect_bytes.",
            )
        return entry
