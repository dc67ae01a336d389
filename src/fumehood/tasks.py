"""Ending asyncio work without leaving any of it behind."""

import asyncio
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
        task.cancel()
        await _outlast(task)
        if not task.cancelled():
            task.exception()


async def unless_it_fails(helper: asyncio.Task[Any], work: Coroutine[Any, Any, T]) -> T:
    """The outcome of `work`, which is cancelled if `helper` fails first."""
    async with background(work) as task:
        await asyncio.wait([task, helper], return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            helper.result()
        return await task


async def in_thread(function: Callable[..., T], *arguments: object) -> T:
    """Run blocking work off the loop. A cancellation waits for it."""
    try:
        work = asyncio.get_running_loop().run_in_executor(None, function, *arguments)
    except RuntimeError:  # The main thread has ended, and executors with it.
        return function(*arguments)
    await _outlast(work)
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
