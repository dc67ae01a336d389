"""The asyncio loop that serves top-level `await`, and runs background tasks between cells.

It does not run during a cell without `await`, so `asyncio.run` works there, as it does in a script.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
from typing import Any

from .channel import Channel


class EventLoop:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        create_task = asyncio.create_task

        @functools.wraps(create_task)
        def create_task_anywhere(coroutine: Any, **options: Any) -> Any:
            return (asyncio._get_running_loop() or self._open()).create_task(coroutine, **options)

        asyncio.create_task = create_task_anywhere  # type: ignore[assignment]
        asyncio.set_event_loop(self._loop)

    def _open(self) -> asyncio.AbstractEventLoop:
        """Return the loop. A cell may have closed it, and `asyncio.run` leaves no current one."""
        if self._loop.is_closed():
            self._loop = asyncio.new_event_loop()
        with contextlib.suppress(RuntimeError):
            if not asyncio.get_event_loop().is_closed():
                return self._loop
        asyncio.set_event_loop(self._loop)
        return self._loop

    def run(self, coroutine: Any) -> object:
        task = self._open().create_task(coroutine)
        try:
            return self._loop.run_until_complete(task)
        finally:
            task.cancel()

    def run_until_request(self, channel: Channel) -> None:
        loop = self._open()
        loop.add_reader(channel.requests, loop.stop)
        try:
            while not channel.has_request() and not loop.is_closed():
                with contextlib.suppress(KeyboardInterrupt, SystemExit):  # A task that raises these stops the loop.
                    loop.run_forever()
        finally:
            loop.remove_reader(channel.requests)
