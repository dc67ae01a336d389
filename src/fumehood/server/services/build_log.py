"""Pass a build's log to a client as it comes. A build never waits for its client, and a slow one loses lines."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from fumehood._util import progress, tasks
from fumehood.sandbox.build import output

T = TypeVar("T")

Log = Callable[[str], Awaitable[None]]

_MAX_WAITING, _LINE_COST = 4 << 20, 64


async def following(log: Log, build: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Run a build, and give `log` the title of each step and each line of output."""
    lines = _Lines()

    async def work() -> T:
        progress.display.set(lines.show)
        output.transcript.set(lines.add)
        return await build()

    async with tasks.background(work()) as task:
        task.add_done_callback(lambda _: lines.changed.set())
        while not task.done() or lines.waiting:
            if lines.waiting:
                await log(lines.take())
                await asyncio.sleep(0)  # `log` may never need to wait, and other requests must get their turn.
            else:
                lines.changed.clear()
                await lines.changed.wait()
        return task.result()


class _Lines:
    def __init__(self) -> None:
        self.waiting: deque[str] = deque()
        self.changed = asyncio.Event()
        self._size = self._dropped = 0

    @contextmanager
    def show(self, title: str) -> Iterator[progress.Detail]:
        self.add(title)
        yield lambda detail: None

    def add(self, line: str) -> None:
        self.waiting.append(line)
        self._size += len(line) + _LINE_COST
        while self._size > _MAX_WAITING and len(self.waiting) > 1:
            self._size -= len(self.waiting.popleft()) + _LINE_COST
            self._dropped += 1
        self.changed.set()

    def take(self) -> str:
        if dropped := self._dropped:
            self._dropped = 0
            return f"[{dropped} lines were left out, because they were not read in time.]"
        self._size -= len(self.waiting[0]) + _LINE_COST
        return self.waiting.popleft()
