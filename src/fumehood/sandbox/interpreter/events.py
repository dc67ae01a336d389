"""Passes what a cell writes and displays to a listener, in order and while the cell runs."""

import asyncio
import inspect
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fumehood.model.result import Output
from fumehood.sandbox.exec.outputs import OutputDecoder

_MAX_PENDING = 4096  # Beyond this, a slow listener gets each stream's text in larger pieces.


@dataclass(frozen=True)
class Displayed:
    """Data by media type. The main one is the cell's value, which is among the cell's outputs only if it is rich."""

    data: Mapping[str, Any]
    is_main: bool = False
    is_output: bool = True


@dataclass
class _Written:
    kind: int
    data: bytearray


Listener = Callable[[Output | Displayed], object]


class EventQueue:
    """A slow listener falls behind without holding the cell up. The parser caps what can be waiting here."""

    def __init__(self, listener: Listener, linger: float = 0) -> None:
        """Text that does not end a line waits `linger` seconds for the rest of the line."""
        self._listener, self._linger = listener, linger
        self._pending: deque[_Written | Displayed] = deque()
        self._last: dict[int, _Written] = {}  # Those that are still pending.
        self._decoder = OutputDecoder()
        self._changed, self._has_ended = asyncio.Event(), False

    def write(self, kind: int, data: bytes) -> None:
        """Queue what the cell wrote to `STDOUT` or `STDERR`."""
        last = self._last.get(kind)
        if last and (last is self._pending[-1] or len(self._pending) >= _MAX_PENDING):
            last.data += data
        else:
            self._last[kind] = _Written(kind, bytearray(data))
            self._pending.append(self._last[kind])
        self._changed.set()

    def display(self, displayed: Displayed) -> None:
        self._pending.append(displayed)
        self._changed.set()

    def end(self) -> None:
        self._has_ended = True
        self._changed.set()

    async def forward(self) -> None:
        while self._pending or not self._has_ended:
            await self._until(lambda: bool(self._pending))
            if self._linger and self._is_within_a_line():
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._linger):
                        await self._until(lambda: not self._is_within_a_line())
            if self._pending:
                await self._deliver(self._pending.popleft())
        for rest in self._decoder.flush():
            await self._call(rest)

    async def _until(self, is_ready: Callable[[], bool]) -> None:
        while not (self._has_ended or is_ready()):
            self._changed.clear()
            await self._changed.wait()

    def _is_within_a_line(self) -> bool:
        only = self._pending[0] if len(self._pending) == 1 else None
        return isinstance(only, _Written) and not only.data.endswith(b"\n")

    async def _deliver(self, event: _Written | Displayed) -> None:
        if isinstance(event, Displayed):
            return await self._call(event)
        if self._last[event.kind] is event:
            del self._last[event.kind]
        return await self._call(self._decoder.decode(event.kind, bytes(event.data)))

    async def _call(self, event: Output | Displayed) -> None:
        if inspect.isawaitable(outcome := self._listener(event)):
            await outcome
