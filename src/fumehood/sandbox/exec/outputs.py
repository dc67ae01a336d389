"""What comes out of a sandbox: output and files. Both are capped, and every name is checked."""

import asyncio
import codecs
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, TypeVar

from fumehood.agent_client.calls import STDERR, STDOUT
from fumehood.agent_client.sinks import Unbundler, not_asked_for
from fumehood.config import SandboxOptions
from fumehood.model import globs, text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.model.result import Output
from fumehood.model.values import OnOutput
from fumehood.sandbox.fs import inputs
from fumehood.wire import bundle

T = TypeVar("T")

STREAMS: dict[int, Literal["stdout", "stderr"]] = {STDOUT: "stdout", STDERR: "stderr"}


class OutputDecoder:
    """Turns the bytes of both streams into `Output`. A character that is split between pieces comes with the last."""

    def __init__(self) -> None:
        self._decoders = {kind: codecs.getincrementaldecoder("utf-8")("replace") for kind in STREAMS}

    def decode(self, kind: int, data: bytes, *, is_last: bool = False) -> Output:
        return Output(stream=STREAMS[kind], data=data, text=self._decoders[kind].decode(data, is_last))

    def flush(self) -> Iterator[Output]:
        """Yield a replacement character for each stream that has ended in the middle of a character."""
        for kind in STREAMS:
            if (rest := self.decode(kind, b"", is_last=True)).text:
                yield rest


class Capture:
    """Keeps a program's output, up to the cap. A slow listener falls behind without holding the program up."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._kept: dict[int, bytearray] = {kind: bytearray() for kind in STREAMS}
        self._grown: dict[int, None] = {}  # In the order in which they grew.
        self._changed = asyncio.Event()
        self._ended = False
        self.truncated = False
        self.on_growth: Callable[[int], None] = lambda size: None  # Collected files count too.

    def room(self, kind: int) -> int:
        return self._limit - len(self._kept[kind])

    def add(self, kind: int, data: bytes) -> None:
        room = self.room(kind)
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

    async def forward(self, listener: OnOutput) -> None:
        """Pass the output on as it arrives, until it has ended."""
        sent = dict.fromkeys(STREAMS, 0)
        decoder = OutputDecoder()
        ended = False
        while not ended:
            await self._changed.wait()
            self._changed.clear()
            ended, grown, self._grown = self._ended, self._grown, {}
            for kind in grown | dict.fromkeys(STREAMS):
                data = bytes(self._kept[kind][sent[kind] :])
                sent[kind] += len(data)
                piece = decoder.decode(kind, data, is_last=ended)
                if (piece.data or piece.text) and inspect.isawaitable(outcome := listener(piece)):
                    await outcome


def checked_listener(listener: T, name: str = "on_output", takes: str = "an Output") -> T:
    if listener is not None and not callable(listener):
        raise InvalidInput(f"{name} is not callable", f"Give a function that takes {takes}.")
    return listener


def plan_patterns(collect: object) -> list[str]:
    patterns = [collect] if isinstance(collect, str | os.PathLike) else collect
    if not isinstance(patterns, Sequence) or isinstance(patterns, bytes):
        raise InvalidInput(f"collect cannot be a {type(collect).__name__}", 'Give patterns, such as ["out/*.png"].')
    planned = [inputs.guest_path(pattern, "a pattern to collect") for pattern in patterns]
    for pattern in planned:
        if ".." in pattern.split("/"):
            raise InvalidInput(f"the pattern {pattern!r} leaves the working directory", "Give an absolute path.")
    return planned


class Collection(Unbundler):
    """Unpacks the bundle of files that the guest says match the caller's patterns."""

    def __init__(self, patterns: list[str], options: SandboxOptions) -> None:
        super().__init__(self._begin_file)
        self._patterns, self._options, self._claimed = patterns, options, 0
        self._directories: set[str] = set()
        self.files: dict[str, bytes] = {}

    def _begin_file(self, entry: bundle.Entry) -> Callable[[bytes], None]:
        def write(piece: bytes) -> None:
            content.extend(piece)
            if not piece:
                self.files[entry.name] = bytes(content)

        self._check(entry)
        content = bytearray()
        return write

    def _check(self, entry: bundle.Entry) -> None:
        expected = len(entry.name) < 4096 and any(globs.matches(pattern, entry.name) for pattern in self._patterns)
        if entry.name in self.files or not expected:
            raise not_asked_for(entry)
        self._claimed += entry.size
        if len(self.files) == (most := self._options.max_collect_files):
            raise _over_limit(f"more than {most} files match", "max_collect_files")
        parent = entry.name
        while (parent := parent.rpartition("/")[0]) and parent not in self._directories:
            self._directories.add(parent)
        if len(self._directories) > (most := max(most, 100)):
            raise _over_limit(f"the files to collect are in more than {most} directories", "max_collect_files")
        if self._claimed > (most := self._options.max_collect_bytes):
            raise _over_limit(f"the files to collect come to more than {text.format_size(most)}", "max_collect_bytes")


def _over_limit(cause: str, option: str) -> LimitExceeded:
    return LimitExceeded(cause, f"Narrow the patterns, or raise {option}.")
