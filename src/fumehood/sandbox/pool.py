"""Sandboxes that are started before they are wanted."""

import asyncio
import dataclasses
import os
import shutil
from collections import deque
from collections.abc import AsyncIterator, Coroutine, Generator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Self, Unpack

from fumehood._util import platforms, tasks
from fumehood.backends import Choice
from fumehood.backends.base import NodeLost
from fumehood.config import Settings
from fumehood.config.options import CallArguments, LiveArguments
from fumehood.images.image import StoredImage
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone, StillRunning
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source, Volume
from fumehood.sandbox import sandbox
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.lifecycle import launch, snapshots, templates
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.sandbox import Sandbox
from fumehood.storage.store import Store

_MAX_SIZE = 4096
# A short job is over by then, and has not had to share the host with its sandbox's successor.
_REFILL_DELAY = 0.05


class Pool:
    """Keeps `size` sandboxes ready, and gives each out once. It takes a `Sandbox`'s options.

    Enter it with `async with`, or await it and later `close` it.
    """

    _kind = LocalController

    def __init__(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **given: Unpack[LiveArguments]
    ) -> None:
        platforms.check()
        self._origin, settings, choice = sandbox.plan(snapshot, given)
        self._set_up(size, settings, choice, is_bare=not self._origin)

    def _set_up(self, size: int, settings: Settings, choice: Choice, *, is_bare: bool) -> None:
        self.size: int = checks.checked("size", checks.whole_number(1, _MAX_SIZE), size)
        self._settings, self._choice = settings, choice
        if any(isinstance(each.source, Volume) and not each.read_only for each in settings.mounts):
            raise InvalidInput("a pool's sandboxes would share a writable volume", "Mount it read-only.")
        self._is_bare = is_bare and not (settings.workspace or settings.mounts)
        self._ready: deque[Controller | Exception] = deque()
        self._lent: set[Controller] = set()
        self._filling: set[asyncio.Task[None]] = set()
        self._closing: set[asyncio.Task[None]] = set()
        self._changed = asyncio.Condition()
        self._waiting = self._queued = 0  # For a sandbox, and for their turn in a `map`.
        self._is_closed = self._is_pinned = False
        self._lasting = AsyncExitStack()
        self._image: StoredImage | None = None
        self._pinning = asyncio.Lock()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if self._origin and not self._is_pinned:  # The snapshot may be removed or replaced while the pool lives.
            self._is_pinned = True
            own = await self._lasting.enter_async_context(snapshots.temporary_directory(self._settings)) / "snapshot"
            with Store.of(self._settings).explaining_errors():
                shutil.copytree(self._origin.path, own, copy_function=os.link)
            self._origin = self._origin._replace(path=own)
        self._top_up()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def ready(self) -> int:
        """How many sandboxes are waiting now."""
        return sum(isinstance(each, Controller) and each.status == "running" for each in list(self._ready))

    def _top_up(self) -> None:
        while not self._is_closed and len(self._ready) + len(self._filling) < max(self.size, self._waiting):
            _track(self._filling, self._fill())

    async def _own_image(self) -> StoredImage:
        """The one in the store may be removed or replaced while the pool lives."""
        async with self._pinning:
            if not self._image:
                image = await launch.image_for(store := Store.of(self._settings), self._settings)
                own = await self._lasting.enter_async_context(snapshots.temporary_directory(self._settings)) / "image"
                with store.explaining_errors():
                    os.link(image.disk, own)
                self._image = dataclasses.replace(image, disk=own)
            return self._image

    async def _start_one(self) -> Controller:
        controller = self._kind(
            self._choice, self._settings, None if self._origin else await self._own_image(), self._origin
        )
        await controller.start()
        try:
            # With a job waiting, the rehearsal would only delay it.
            if self._is_bare and self._waiting + self._queued <= len(self._ready):
                async with controller.use() as guest:
                    await templates.warm(guest)
        except BaseException:
            await controller.close()
            raise
        return controller

    async def _fill(self) -> None:
        outcome: Controller | Exception
        try:
            outcome = await self._start_one()
        except Exception as error:
            outcome = error
        self._ready.append(outcome)
        self._filling.discard(asyncio.current_task())
        async with self._changed:
            self._changed.notify_all()

    async def _until(self, count: int) -> None:
        """Until that many are ready. A failure to start one is raised once."""
        async with self._changed:
            while True:
                if self._is_closed:
                    raise SandboxGone("the pool was closed", "Make another.")
                for each in list(self._ready):
                    if isinstance(each, Exception) or each.status != "running":
                        self._ready.remove(each)
                        if isinstance(each, Exception):
                            raise each
                if len(self._ready) >= count:
                    return
                self._top_up()
                await self._changed.wait()

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait until it is full. Raises what stopped a sandbox from starting, or `StillRunning` after `timeout`."""
        try:
            async with asyncio.timeout(checks.optional_seconds("timeout", timeout)):
                await self._until(self.size)
        except TimeoutError:
            raise StillRunning(f"{self.ready} of {self.size} are ready after {timeout} s", "Wait again.") from None

    @asynccontextmanager
    async def _borrowed(self) -> AsyncIterator[Controller]:
        self._waiting += 1
        try:
            await self._until(1)
        finally:
            self._waiting -= 1
        controller = self._ready.popleft()
        assert isinstance(controller, Controller)
        self._lent.add(controller)
        refill = asyncio.get_running_loop().call_later(_REFILL_DELAY if self._ready else 0, self._top_up)
        try:
            yield controller
        finally:
            refill.cancel()
            _track(self._closing, self._destroy(controller))

    def _take(self) -> Controller | None:
        """One that is ready now, for the caller to close. That, or a little time, starts its successor."""
        asyncio.get_running_loop().call_later(_REFILL_DELAY if len(self._ready) > 1 else 0, self._top_up)
        while self._ready:
            if isinstance(controller := self._ready.popleft(), Controller) and controller.status == "running":
                return controller
        return None

    async def _destroy(self, controller: Controller) -> None:
        await asyncio.sleep(0.001)  # The caller has its answer first.
        self._top_up()
        await controller.close()
        self._lent.discard(controller)

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[Sandbox]:
        """One that nobody has used. It is destroyed at the end of the block."""
        async with self._borrowed() as controller, Sandbox._of(controller) as sandbox:
            yield sandbox

    async def _run(self, what: Program, given: Mapping[str, Any]) -> Result:
        order = sandbox.order_for(self._choice, self._settings, what, given, is_alone=self._is_bare)

        async def work() -> Result:
            async with self._borrowed() as controller, controller.use() as guest:
                return await runner.run(guest, order)

        return await runner.telling(order, work)

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[CallArguments],
    ) -> Result:
        """`fumehood.run`, in one of its sandboxes."""
        return await self._run(program.from_source(code, language, args, self._settings.languages), options)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[CallArguments]) -> Result:
        """`fumehood.exec`, in one of its sandboxes."""
        return await self._run(program.from_command(command, entrypoint=entrypoint), options)

    async def _attempt(
        self, turns: asyncio.Semaphore, code: Source, given: Mapping[str, Any]
    ) -> Result | FumehoodError:
        self._queued += 1
        try:
            await turns.acquire()
        finally:
            self._queued -= 1
        try:
            for _ in range(self.size + 2):  # Each of those that were ready may have been on that node.
                with suppress(NodeLost):
                    return await self.run(code, **given)
            return await self.run(code, **given)
        except FumehoodError as error:
            if self._is_closed:
                raise
            return error
        finally:
            turns.release()

    def _check_for_map(self, sources: object, given: Mapping[str, Any]) -> None:
        if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
            raise InvalidInput(f"sources cannot be a {type(sources).__name__}", "Give a list or an iterator of them.")
        checks.check_names(given.keys() - {"language", "args"}, CallArguments)

    async def map(self, sources: Iterable[Source], **options: Any) -> AsyncIterator[Result | FumehoodError]:
        """`run` each, `size` at a time, and give the results in order. Where one raises, the error takes its place."""
        self._check_for_map(sources, options)
        turns = asyncio.Semaphore(self.size)
        pending: deque[asyncio.Task[Result | FumehoodError]] = deque()
        try:
            for code in sources:
                pending.append(asyncio.create_task(self._attempt(turns, code, options)))
                if len(pending) >= self._look_ahead:
                    yield await pending[0]
                    pending.popleft()
            while pending:
                yield await pending[0]
                pending.popleft()
        finally:
            await asyncio.gather(*map(tasks.end, pending))

    @property
    def _look_ahead(self) -> int:
        """Results that `map` may hold, so that one slow job does not idle the rest."""
        return 4 * self.size

    async def close(self) -> None:
        """Destroy its sandboxes, those in use too. Closing again does nothing."""

        async def close() -> None:
            self._is_closed = True
            await asyncio.gather(*map(tasks.end, list(self._filling)))
            async with self._changed:
                self._changed.notify_all()
            controllers = [*self._lent, *(each for each in self._ready if isinstance(each, Controller))]
            self._ready.clear()
            await asyncio.gather(*(controller.close() for controller in controllers), *self._closing)
            await self._lasting.aclose()

        await tasks.uninterrupted(close())


def _track(running: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> None:
    running.add(task := asyncio.create_task(work))
    task.add_done_callback(running.discard)
