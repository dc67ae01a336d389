"""The jobs of one `Pool.map` or `Pool.judge_many`."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Protocol, Self, TypeVar

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.config.arguments import CallArguments
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.grading import GradingArguments
from fumehood.sandbox.jobs import shapes
from fumehood.sandbox.jobs.executor import Call, Executor


class _Future(Protocol):
    def done(self) -> bool: ...


F = TypeVar("F", bound=_Future)


class Batch:
    def __init__(self, executor: Executor, call: Call) -> None:
        self._executor, self._call = executor, call

    @classmethod
    def of_jobs(cls, executor: Executor, sources: object, options: Mapping[str, Any]) -> Self:
        _check_is_many("sources", sources)
        checks.check_names(options.keys() - {"language", "args", *shapes.OPTIONS}, CallArguments)
        return cls(executor, Call("run", options, asyncio.Semaphore(executor.size)))

    @classmethod
    def of_submissions(cls, executor: Executor, submissions: object, options: Mapping[str, Any]) -> Self:
        _check_is_many("submissions", submissions)
        checks.check_names(options, GradingArguments)
        return cls(executor, Call("judge", options, asyncio.Semaphore(executor.size)))

    async def retrying(self, item: object) -> Any:
        for _ in range(self._executor.size + 2):  # Every sandbox that was ready may have been on the lost node.
            with suppress(NodeLost):
                return await self._executor.perform(self._call, item)
        return await self._executor.perform(self._call, item)

    async def outcome(self, item: object) -> Any:
        """Return the item's result, or the error that takes its place."""
        try:
            return await self.retrying(item)
        except FumehoodError as error:
            if self._executor.is_closed:
                raise
            return error

    def due(self, pending: deque[F]) -> Iterator[F]:
        """Yield the jobs whose results are to go out before the next item is read, and remove each afterwards.

        To hand out two for each item read catches up with a slow producer, and keeps jobs running for a slow consumer.
        """
        given = 0
        while pending and (len(pending) >= self._executor.window or (given < 2 and pending[0].done())):
            yield pending[0]
            pending.popleft()
            given += 1

    async def outcomes(self, items: Iterable[object] | AsyncIterable[object]) -> AsyncGenerator[Any, None]:
        pending: deque[asyncio.Task[Any]] = deque()
        try:
            async for item in items if isinstance(items, AsyncIterable) else _taking_turns(items):
                pending.append(asyncio.create_task(self.outcome(item)))
                for task in self.due(pending):
                    yield await task
            while pending:
                yield await pending[0]
                pending.popleft()
        finally:
            await asyncio.gather(*map(tasks.end, pending))


def _check_is_many(name: str, items: object) -> None:
    if isinstance(items, str | bytes) or not isinstance(items, Iterable | AsyncIterable):
        raise InvalidInput(f"{name} cannot be a {type(items).__name__}", "Give a list or an iterator of them.")


async def _taking_turns(items: Iterable[object]) -> AsyncIterator[object]:
    for item in items:
        yield item
        await asyncio.sleep(0)  # Its job starts before the next item is made, which may be slow.
