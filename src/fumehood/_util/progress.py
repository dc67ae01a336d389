"""Progress reports for slow work. The command shows them, and the library logs them."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from fumehood._util import tasks
from fumehood.model import text

T = TypeVar("T")

Detail = Callable[[str], None]
Display = Callable[[str], AbstractContextManager[Detail]]

display: ContextVar[Display | None] = ContextVar("display", default=None)
_BAR_WIDTH = 24
log = logging.getLogger("fumehood")


@contextmanager
def step(title: str) -> Iterator[Detail]:
    """Announce a step, and yield a function that reports its progress."""
    log.info("%s", title)
    started = time.monotonic()
    if show := display.get():
        with show(title) as detail:
            yield detail
    else:
        yield log.debug
    log.info("%s took %.1f s", title, time.monotonic() - started)


class Gauge:
    """Counts the bytes that blocking work has processed. If the work was cancelled, `advance` raises."""

    def __init__(self) -> None:
        self.done = self.total = 0
        self._stopped = threading.Event()

    def expect(self, total: int) -> None:
        self.done, self.total = 0, total

    def advance(self, size: int) -> None:
        self.done += size
        if self._stopped.is_set():
            raise asyncio.CancelledError

    def counting(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self.advance(len(piece))
            yield piece

    def pause(self, seconds: float) -> None:
        self._stopped.wait(seconds)
        self.advance(0)

    def stop(self) -> None:
        self._stopped.set()

    def __str__(self) -> str:
        if not self.total:
            return text.format_size(self.done) if self.done else ""
        done = min(self.done, self.total)
        bar = ("█" * (_BAR_WIDTH * done // self.total)).ljust(_BAR_WIDTH, "░")
        return f"{bar} {text.format_size(done)} of {text.format_size(self.total)}"


async def working(title: str, work: Callable[[Gauge], T]) -> T:
    """Run a blocking step in a thread, and report its progress."""
    gauge = Gauge()
    with step(title) as detail:
        async with tasks.background(tasks.in_thread(work, gauge, is_slow=True)) as task:
            try:
                while not (await asyncio.wait([task], timeout=0.2))[0]:
                    detail(str(gauge))
            finally:
                gauge.stop()
            return task.result()
