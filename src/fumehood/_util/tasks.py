"""Helpers for asyncio tasks that leave nothing running when they return or are cancelled."""

import asyncio
import concurrent.futures
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from contextlib import asynccontextmanager
from typing import Any, Self, TypeVar

T = TypeVar("T")


@asynccontextmanager
async def background(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """Run `work` for the length of the block. Its outcome matters only if the block asks for it."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        await end(task)


@asynccontextmanager
async def group() -> AsyncIterator[asyncio.TaskGroup]:
    """Open an `asyncio.TaskGroup` that raises its first error as it is, since callers expect a `FumehoodError`."""
    try:
        async with asyncio.TaskGroup() as started:
            yield started
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from None


class Resource(ABC):
    """Something that is either entered with `async with`, or awaited and later closed."""

    @abstractmethod
    async def __aenter__(self) -> Self: ...

    @abstractmethod
    async def close(self) -> None: ...

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class BackgroundTasks:
    """Tasks that belong to an object rather than to a block, where `group` cannot be used.

    A task that fails is logged, and then `on_failure` is called so that the owner fails too. Errors of the `expected`
    types are left to whoever awaits the task.
    """

    def __init__(
        self, on_failure: Callable[[BaseException], object] | None = None, *expected: type[BaseException]
    ) -> None:
        self._on_failure, self._expected = on_failure, expected
        self._tasks: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.end()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._on_done)
        return task

    def _on_done(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, self._expected):
            logging.getLogger("fumehood").error("A background task failed", exc_info=error)
            if self._on_failure:
                self._on_failure(error)

    async def wait_for_fewer_than(self, most: Callable[[], int]) -> None:
        while len(self._tasks) >= most():
            await asyncio.wait(self._tasks, timeout=1, return_when=asyncio.FIRST_COMPLETED)

    async def wait(self) -> None:
        """Wait for the tasks to end by themselves."""
        if self._tasks:
            await _wait_out(asyncio.gather(*self._tasks, return_exceptions=True))

    async def end(self) -> None:
        """Cancel the tasks and wait for them."""
        for task in self._tasks:
            task.cancel()
        await self.wait()


async def end(task: asyncio.Task[Any]) -> None:
    """Cancel a task and wait for it, whatever its outcome."""
    task.cancel()
    await _wait_out(task)


async def first(*futures: asyncio.Future[Any]) -> None:
    """Wait until one of them is done."""
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


async def until_one_ends(one: Coroutine[Any, Any, object], other: Coroutine[Any, Any, object]) -> None:
    async with background(one) as left, background(other) as right:
        await first(left, right)
        (left if left.done() else right).result()


async def unless_it_fails(helper: asyncio.Task[Any], work: Coroutine[Any, Any, T]) -> T:
    """Await `work`, unless `helper` fails first. Then cancel it, and raise the helper's error."""
    async with background(work) as task:
        await first(task, helper)
        if not task.done():
            helper.result()
        return await task


async def readable(fd: int) -> None:
    loop = asyncio.get_running_loop()
    await _wait_for_descriptor(fd, loop.add_reader, loop.remove_reader)


async def writable(fd: int) -> None:
    loop = asyncio.get_running_loop()
    await _wait_for_descriptor(fd, loop.add_writer, loop.remove_writer)


async def _wait_for_descriptor(fd: int, add: Callable[..., None], remove: Callable[[int], object]) -> None:
    add(fd, (ready := asyncio.Event()).set)
    try:
        await ready.wait()
    finally:
        remove(fd)


async def uninterrupted(work: Coroutine[Any, Any, T]) -> T:
    """Await `work`, and delay any cancellation until it has ended, so that nothing is left half done."""
    await _wait_out(task := asyncio.create_task(work))
    return task.result()


async def in_thread(function: Callable[..., T], *arguments: object, is_slow: bool = False) -> T:
    """Run blocking work in a thread, and delay any cancellation until it ends. Slow work gets its own thread."""
    try:
        own = concurrent.futures.ThreadPoolExecutor(1) if is_slow else None
        work = asyncio.get_running_loop().run_in_executor(own, function, *arguments)
        if own:
            own.shutdown(wait=False)
    except RuntimeError:  # The main thread has ended, and executors with it.
        return function(*arguments)
    await _wait_out(work)
    return work.result()


async def in_daemon_thread(function: Callable[..., T], *arguments: object) -> T:
    """Run a caller's function, which may block for ever. A cancellation, and Python's exit, leave it behind."""
    future: concurrent.futures.Future[T] = concurrent.futures.Future()

    def work() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function(*arguments))
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(future)


async def _wait_out(work: asyncio.Future[Any]) -> None:
    """Wait for `work` to end, and only then raise any cancellation that came meanwhile."""
    cancellation = None
    while not work.done():
        try:
            await asyncio.wait([work])
        except asyncio.CancelledError as error:
            cancellation = error
    if not work.cancelled():
        work.exception()  # This marks it as seen, in case nobody asks for it.
    if cancellation:
        raise cancellation
