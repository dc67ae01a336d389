"""`Pool`: sandboxes that are started before they are wanted."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, Self, Unpack

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.config.arguments import CallArguments, LiveArguments
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput, StillRunning
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.warm_pool import WarmPool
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
        self._factory = (_provider or providers[-1]).factory(snapshot, options)
        self._pool = WarmPool(size, self._factory)
        self.size: int = self._pool.size

    async def __aenter__(self) -> Self:
        try:
            await self._pool.open()
            if not self._factory.knows_backend:
                await self._pool.wait_for(1)
        except BaseException:
            await self.close()
            raise
        return self

    @property
    def ready(self) -> int:
        """How many sandboxes are waiting now."""
        return len(self._pool.ready)

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait until the pool is full. Raises the error of a sandbox that did not start, or `StillRunning`."""
        try:
            async with asyncio.timeout(checks.optional_seconds("timeout", timeout)):
                await self._pool.wait_for(self.size)
        except TimeoutError:
            raise StillRunning(f"{self.ready} of {self.size} are ready after {timeout} s", "Wait again.") from None

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[Sandbox]:
        """Borrow a sandbox that nobody has used. It is destroyed at the end of the block."""
        async with self._pool.borrow() as controller, Sandbox._started(controller) as sandbox:
            yield sandbox

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Guest]:
        async with self._pool.borrow() as controller, controller.use() as guest:
            yield guest

    async def _run(self, what: Program, given: Mapping[str, Any]) -> Result:
        factory = self._factory
        request = ExecRequest.in_sandbox(factory.backend, factory.options, what, given, is_alone=factory.is_bare)
        return await runner.execute(self._session(), request)

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[CallArguments],
    ) -> Result:
        """Run source code in one of the pool's sandboxes, as `fumehood.run` does."""
        return await self._run(program.from_source(code, language, args, self._factory.languages), options)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[CallArguments]) -> Result:
        """Run a command in one of the pool's sandboxes, as `fumehood.exec` does."""
        return await self._run(program.from_command(command, entrypoint=entrypoint), options)

    async def map(self, sources: Iterable[Source], **options: Any) -> AsyncIterator[Result | FumehoodError]:
        """Run each source, `size` at a time, and yield the results in order. An error takes its job's place."""
        batch = Batch(self, sources, options)
        pending: deque[asyncio.Task[Result | FumehoodError]] = deque()
        try:
            for code in sources:
                pending.append(asyncio.create_task(batch.run(code)))
                if len(pending) >= batch.window:
                    yield await pending[0]
                    pending.popleft()
            while pending:
                yield await pending[0]
                pending.popleft()
        finally:
            await asyncio.gather(*map(tasks.end, pending))

    async def close(self) -> None:
        """Destroy the pool's sandboxes, including those in use. Closing again does nothing."""
        await self._pool.close()


class Batch:
    """The jobs of one `Pool.map`."""

    def __init__(self, pool: Pool, sources: object, options: Mapping[str, Any]) -> None:
        if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
            raise InvalidInput(f"sources cannot be a {type(sources).__name__}", "Give a list or an iterator of them.")
        checks.check_names(options.keys() - {"language", "args"}, CallArguments)
        self._pool, self._options, self._slots = pool, options, asyncio.Semaphore(pool.size)
        self.window = 4 * pool.size  # Results may be held back, so that one slow job does not idle the others.

    async def run(self, code: Source) -> Result | FumehoodError:
        pool = self._pool
        pool._pool.queued += 1
        try:
            await self._slots.acquire()
        finally:
            pool._pool.queued -= 1
        try:
            for _ in range(pool.size + 2):  # Every sandbox that was ready may have been on the lost node.
                with suppress(NodeLost):
                    return await pool.run(code, **self._options)
            return await pool.run(code, **self._options)
        except FumehoodError as error:
            if pool._pool.is_closed:
                raise
            return error
        finally:
            self._slots.release()
