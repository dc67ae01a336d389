"""`Pool`: sandboxes that are started before they are wanted."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Sequence
from contextlib import aclosing, asynccontextmanager
from typing import Any, Self, Unpack

from fumehood._util import tasks
from fumehood.config.arguments import CallArguments, LiveArguments
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, StillRunning
from fumehood.model.grading import GradingArguments, Report, Submission
from fumehood.model.job import Job
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.sandbox.jobs.batch import Batch
from fumehood.sandbox.jobs.executor import Call
from fumehood.sandbox.local_provider import providers
from fumehood.sandbox.provider import Provider
from fumehood.sandbox.sandbox import Sandbox


class Pool(tasks.Resource):
    """Keeps `size` sandboxes ready, and hands each one out once. It takes the same options as `Sandbox`.

    With asyncio, enter it with `async with`, or await it and later `close` it.
    """

    def __init__(
        self,
        size: int = 4,
        *,
        snapshot: Snapshot | str | None = None,
        _provider: Provider | None = None,
        **options: Unpack[LiveArguments],
    ) -> None:
        self._executor = (_provider or providers[-1]).executor(size, snapshot, options)
        self.size: int = self._executor.size

    async def __aenter__(self) -> Self:
        try:
            await self._executor.open()
        except BaseException:
            await self.close()
            raise
        return self

    @property
    def ready(self) -> int:
        """How many sandboxes are waiting now."""
        return self._executor.ready

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait until the pool is full. Raises the error of a sandbox that did not start, or `StillRunning`."""
        try:
            async with asyncio.timeout(checks.optional_seconds("timeout", timeout)):
                await self._executor.wait_ready()
        except TimeoutError:
            raise StillRunning(f"{self.ready} of {self.size} are ready after {timeout} s", "Wait again.") from None

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[Sandbox]:
        """Borrow a sandbox that nobody has used. It is destroyed at the end of the block."""
        async with self._executor.borrow() as controller, Sandbox._started(controller) as sandbox:
            yield sandbox

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[CallArguments],
    ) -> Result:
        """Run source code in one of the pool's sandboxes, as `fumehood.run` does."""
        checks.check_names(options, CallArguments)
        result: Result = await self._executor.perform(Call("run", dict(options, language=language, args=args)), code)
        return result

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[CallArguments]) -> Result:
        """Run a command in one of the pool's sandboxes, as `fumehood.exec` does."""
        checks.check_names(options, CallArguments)
        result: Result = await self._executor.perform(Call("exec", dict(options, entrypoint=entrypoint)), command)
        return result

    async def map(
        self, sources: Iterable[Source | Job] | AsyncIterable[Source | Job], **options: Any
    ) -> AsyncIterator[Result | FumehoodError]:
        """Run each source or `Job`, `size` at a time, and yield the results in order. An error takes its job's place.

        The keyword arguments are those of a `Job`, and `on_output`.
        """
        async with aclosing(Batch.of_jobs(self._executor, sources, options).outcomes(sources)) as outcomes:
            async for outcome in outcomes:
                yield outcome

    async def judge(self, source: Source, **options: Unpack[GradingArguments]) -> Report:
        """Judge a submission in one of the pool's sandboxes, as `fumehood.judge` does."""
        report: Report = await Batch(self._executor, Call("judge", options)).retrying(source)
        return report

    async def judge_many(
        self,
        submissions: Iterable[Source | Submission] | AsyncIterable[Source | Submission],
        **options: Unpack[GradingArguments],
    ) -> AsyncGenerator[Report | FumehoodError, None]:
        """Judge each source or `Submission`, `size` at a time, and yield the reports in order, as `map` does."""
        batch = Batch.of_submissions(self._executor, submissions, options)
        async with aclosing(batch.outcomes(submissions)) as outcomes:
            async for outcome in outcomes:
                yield outcome

    async def close(self) -> None:
        """Destroy the pool's sandboxes, including those in use. Closing again does nothing."""
        await self._executor.close()
