"""Calls the asyncio core from blocking code: from any thread, and from inside another running loop."""

import asyncio
import concurrent.futures
import contextvars
import inspect
import os
import queue
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from fumehood._util import tasks

T = TypeVar("T")

_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None


def _core_loop() -> asyncio.AbstractEventLoop:
    global _loop
    with _lock:
        if _loop is None:
            _loop = asyncio.new_event_loop() if os.name == "posix" else asyncio.SelectorEventLoop()  # For tunnels.
            threading.Thread(target=_loop.run_forever, name="fumehood", daemon=True).start()
        return _loop


def _reset_after_fork() -> None:
    global _lock, _loop
    _lock, _loop = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


def start(work: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
    """Start `work` without waiting for it."""
    return asyncio.run_coroutine_threadsafe(work, _core_loop())


async def call(work: Coroutine[Any, Any, T]) -> T:
    """Await `work` on the core's loop, from any loop. A cancellation reaches it, and waits for it to clean up."""
    loop = _core_loop()
    if loop is asyncio.get_running_loop():
        return await work
    started: list[asyncio.Task[T]] = []
    finished: concurrent.futures.Future[None] = concurrent.futures.Future()

    def start() -> None:
        started.append(loop.create_task(work))
        started[0].add_done_callback(lambda task: finished.set_result(None))

    async def wait() -> None:
        await asyncio.shield(asyncio.wrap_future(finished))

    loop.call_soon_threadsafe(start, context=contextvars.copy_context())
    try:
        await wait()
    except asyncio.CancelledError:
        loop.call_soon_threadsafe(lambda: started[0].cancel())
        await tasks.uninterrupted(wait())
        if not started[0].cancelled():
            started[0].exception()  # This marks it as seen.
        raise
    return started[0].result()


def on_this_loop(callback: Callable[[T], object]) -> Callable[[T], object]:
    """Wrap a callback, which may be a coroutine function, so that the core's loop can call it on the running one."""
    loop = asyncio.get_running_loop()

    async def run(value: T) -> None:
        if inspect.isawaitable(outcome := callback(value)):
            await outcome

    if loop is _core_loop():
        return callback
    return lambda value: asyncio.wrap_future(asyncio.run_coroutine_threadsafe(run(value), loop))


class Call:
    """One blocking call. Its callbacks run in the caller's thread, where a slow one stalls nothing else."""

    def __init__(self) -> None:
        self._callbacks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()

    def in_this_thread(self, callback: Callable[[T], object]) -> Callable[[T], Awaitable[None]]:
        async def relay(value: T) -> None:
            done: concurrent.futures.Future[None] = concurrent.futures.Future()

            def run() -> None:
                if done.set_running_or_notify_cancel():
                    callback(value)
                    done.set_result(None)

            self._callbacks.put(run)
            await asyncio.wrap_future(done)

        return relay

    def result(self, future: concurrent.futures.Future[T]) -> T:
        """Wait for one of several pieces of work that `start` began, and run the callbacks of all of them meanwhile."""
        if not future.done():  # Otherwise nothing would take the mark out of the queue again.
            future.add_done_callback(lambda _: self._callbacks.put(None))
        while not future.done():
            if callback := self._callbacks.get():
                callback()
        return future.result()

    def wait(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work`. If Ctrl-C or a callback interrupts the wait, cancel it and let it clean up before raising."""
        loop = _core_loop()
        started: list[asyncio.Task[T]] = []
        finished = threading.Event()

        def start() -> None:
            started.append(loop.create_task(work))
            started[0].add_done_callback(finish)

        def finish(task: asyncio.Task[T]) -> None:
            if not task.cancelled():
                task.exception()  # This marks it as seen, in case the caller has left with another error.
            finished.set()
            self._callbacks.put(None)

        try:
            loop.call_soon_threadsafe(start, context=contextvars.copy_context())
            while callback := self._callbacks.get():
                callback()
        except BaseException:
            loop.call_soon_threadsafe(lambda: started[0].cancel() if started else finished.set())
            finished.wait()
            raise
        return started[0].result()
