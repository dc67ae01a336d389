"""The asyncio loop that serves top-level `await`, and runs background tasks between cells.

It does not run during a cell without `await`, so `asyncio.run` works there, as it does in a script.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import os
import sys
import threading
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
        if threading.current_thread() is threading.main_thread():
            asyncio.set_event_loop(self._loop)
        if sys.version_info < (3, 12):  # A forked child would share the loop's descriptors with its parent.
            os.register_at_fork(after_in_child=lambda: asyncio.set_event_loop(asyncio.new_event_loop()))

    def _open(self) -> asyncio.AbstractEventLoop:
        """Return the loop. A cell may have closed it or given it to a thread, and `asyncio.run` unsets it."""
        if self._loop.is_closed() or (self._loop.is_running() and asyncio._get_running_loop() is not self._loop):
            self._loop = asyncio.new_event_loop()
        with contextlib.suppress(RuntimeError):
            if not asyncio.get_event_loop().is_closed():
                return self._loop
        asyncio.set_event_loop(self._loop)
        return self._loop

    def has_tasks(self) -> bool:
        return bool(asyncio.all_tasks(self._loop))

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
