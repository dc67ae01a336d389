"""Ending asyncio work without leaving any of it behind."""

import asyncio
import concurrent.futures
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")


@asynccontextmanager
async def background(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """Runs `work` for the length of the block. Its outcome matters only if the block asks for it."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        await end(task)


class BackgroundTasks:
    """Tasks that come and go, and end with the context. A failure in one is logged, and stops no other."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "BackgroundTasks":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.end()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            task.get_loop().call_exception_handler({"message": "A task of fumehood's failed", "exception": error})

    async def wait_for_fewer_than(self, most: Callable[[], int]) -> None:
        while len(self._tasks) >= most():
            await asyncio.wait(self._tasks, timeout=1, return_when=asyncio.FIRST_COMPLETED)

    async def end(self) -> None:
        if running := list(self._tasks):
            for task in running:
                task.cancel()
            await _outlast(asyncio.gather(*running, return_exceptions=True))


async def end(task: asyncio.Task[Any]) -> None:
    """Cancel it and wait for it, whatever its outcome."""
    task.cancel()
    await _outlast(task)
    if not task.cancelled():
        task.exception()


async def first(*futures: asyncio.Future[Any]) -> None:
    """Wait until one of them is done."""
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


async def until_one_ends(one: Coroutine[Any, Any, object], other: Coroutine[Any, Any, object]) -> None:
    async with background(one) as ours, background(other) as theirs:
        await first(ours, theirs)
        (ours if ours.done() else theirs).result()


async def unless_it_fails(helper: asyncio.Task[Any], work: Coroutine[Any, Any, T]) -> T:
    """The outcome of `work`, which is cancelled if `helper` fails first."""
    async with background(work) as task:
        await first(task, helper)
        if not task.done():
            helper.result()
        return await task


async def uninterrupted(work: Coroutine[Any, Any, T]) -> T:
    """A cancellation waits for `work` to end, so that it leaves nothing half done."""
    task = asyncio.create_task(work)
    try:
        await _outlast(task)
    finally:
        if task.done() and not task.cancelled():
            task.exception()
    return task.result()


async def in_thread(function: Callable[..., T], *arguments: object, is_slow: bool = False) -> T:
    """Run blocking work off the loop. A cancellation waits for it. What `is_slow` takes none of the loop's threads."""
    try:
        own = concurrent.futures.ThreadPoolExecutor(1) if is_slow else None
        work = asyncio.get_running_loop().run_in_executor(own, function, *arguments)
        if own:
            own.shutdown(wait=False)
    except RuntimeError:  # The main thread has ended, and executors with it.
        return function(*arguments)
    try:
        await _outlast(work)
    finally:
        if work.done() and not work.cancelled():
            work.exception()
    return work.result()


async def _outlast(work: asyncio.Future[Any]) -> None:
    cancellation = None
    while not work.done():
        try:
            await asyncio.wait([work])
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation:
        raise cancellation
