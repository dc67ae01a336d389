"""Keeps sandboxes started before they are wanted. The library's `Pool` and the server's pools are built on this."""

import asyncio
import dataclasses
import math
import os
import shutil
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Generic, TypeVar

from fumehood._util import progress, tasks
from fumehood.backends.context import BackendInfo
from fumehood.backends.host.resources import temporary_directory
from fumehood.config import SandboxOptions
from fumehood.images.image import StoredImage
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone
from fumehood.model.languages import Language
from fumehood.model.values import Volume
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.local import ImageResolver, LocalController
from fumehood.sandbox.lifecycle.plan import Plan

C = TypeVar("C", bound=Controller, covariant=True)
L = TypeVar("L", bound=LocalController)

_MAX_SIZE = 4096
# A short job has ended by then, without having to share the host with the start of a replacement.
_REFILL_DELAY = 0.05
# For this long after a job has had to wait, no sandbox is warmed up, since that would only make the next wait longer.
_CATCH_UP_TIME = 2.0


class Factory(ABC, Generic[C]):
    """Starts a pool's sandboxes, which all have the same options."""

    knows_backend = True  # Otherwise `backend` and `options` are right only once one sandbox has started.

    def __init__(
        self, backend: BackendInfo, options: SandboxOptions, languages: Sequence[Language], *, has_snapshot: bool
    ) -> None:
        self.backend, self.options, self.languages = backend, options, languages
        self.is_bare = not (has_snapshot or options.workspace or options.mounts)
        self.stack = AsyncExitStack()  # The pool closes this after its last sandbox.

    async def open(self) -> None:
        """Take hold of what the sandboxes start from."""

    @abstractmethod
    async def start(self, is_idle: Callable[[], bool]) -> C:
        """Start one. `is_idle` tells whether no job is waiting for it, so that there is time to warm it up."""


class LocalFactory(Factory[L]):
    """It keeps its own links to the snapshot or the image, which may be removed or replaced while the pool lives."""

    def __init__(
        self, kind: type[L], plan: Plan, resolve_image: ImageResolver = launch.named_image, *, warms_up: bool = True
    ) -> None:
        super().__init__(plan.choice.info, plan.options, plan.context.host.languages, has_snapshot=bool(plan.origin))
        self._kind, self.plan, self._resolve_image = kind, plan, resolve_image
        self._warms_up, self._pinning = warms_up, asyncio.Lock()

    async def open(self) -> None:
        await self.stack.enter_async_context(self.plan.backend.for_pool())
        if origin := self.plan.origin:
            path = await self.stack.enter_async_context(temporary_directory(store := self.plan.context.store)) / "state"
            with store.explaining_errors():
                shutil.copytree(origin.path, path, copy_function=os.link)
            self.plan = self.plan.replace(origin=origin._replace(path=path))

    async def image(self) -> StoredImage:
        async with self._pinning:
            if not (image := self.plan.image):
                image, store = await self._resolve_image(self.plan), self.plan.context.store
                path = await self.stack.enter_async_context(temporary_directory(store)) / "image"
                with store.explaining_errors():
                    os.link(image.disk, path)
                self.plan = self.plan.replace(image=(image := dataclasses.replace(image, disk=path)))
            return image

    async def start(self, is_idle: Callable[[], bool]) -> L:
        if not self.plan.origin:
            await self.image()
        await (controller := self._kind(self.plan)).start()
        try:
            async with controller.use() as guest:
                guest.has_waited = True
                if self._warms_up and self.is_bare and is_idle():
                    await templates.warm_up(guest)
        except BaseException:
            await controller.close()
            raise
        return controller


class WarmPool(Generic[C]):
    def __init__(self, size: int, factory: Factory[C]) -> None:
        self.size: int = checks.checked("size", checks.integer(1, _MAX_SIZE), size)
        if any(isinstance(each.source, Volume) and not each.read_only for each in factory.options.mounts):
            raise InvalidInput("a pool's sandboxes would share a writable volume", "Mount it read-only.")
        self.factory = factory
        self.is_closed = self._is_open = False
        self.queued = 0  # Jobs that will ask for a sandbox soon.
        self._waiting = 0
        self._last_wait = -math.inf  # When a job last had to wait for a sandbox.
        self._starting: set[asyncio.Task[None]] = set()
        self._ready: deque[C | BaseException] = deque()  # A failure waits here until it has been raised to one caller.
        self._lent: set[C] = set()
        self._filling, self._closing = tasks.BackgroundTasks(), tasks.BackgroundTasks()
        self._changed = asyncio.Event()

    @property
    def ready(self) -> list[C]:
        return [each for each in list(self._ready) if isinstance(each, Controller) and each.status == "running"]

    async def open(self) -> None:
        """Start filling the pool."""
        if not self._is_open:
            self._is_open = True
            await self.factory.open()
        self._top_up()

    def _top_up(self) -> None:
        while not self.is_closed and len(self._ready) + len(self._starting) < max(self.size, self._waiting):
            self._starting.add(task := self._filling.start(self._start_one()))
            task.add_done_callback(self._starting.discard)  # It may be cancelled.

    async def _start_one(self) -> None:
        """Add the outcome from inside the task, so that `drain` finds it as soon as the task has ended."""

        def is_idle() -> bool:
            keeps_up = time.monotonic() - self._last_wait > _CATCH_UP_TIME
            return keeps_up and self._waiting + self.queued <= len(self._ready)

        try:
            self._ready.append(await self.factory.start(is_idle))
        except Exception as error:  # No caller may ever wait for this one.
            is_a_bug = not isinstance(error, FumehoodError)
            progress.log.warning("A pool's sandbox did not start: %s", error, exc_info=is_a_bug)
            self._ready.append(error)
        self._starting.discard(asyncio.current_task())
        self._changed.set()

    async def wait_for(self, count: int) -> None:
        """Wait until that many sandboxes are ready. A failure to start one is raised, once."""
        while not self.is_closed:
            for each in list(self._ready):
                if isinstance(each, BaseException) or each.status != "running":
                    self._ready.remove(each)
                    if isinstance(each, BaseException):
                        raise each
            if len(self._ready) >= count:
                return
            self._top_up()
            self._changed.clear()
            await self._changed.wait()
        raise SandboxGone("the pool was closed", "Make another.")

    @asynccontextmanager
    async def borrow(self) -> AsyncIterator[C]:
        """Yield a sandbox that nobody has used, and destroy it in the background afterwards."""
        self._waiting += 1
        must_wait = not self._ready
        try:
            await self.wait_for(1)
        finally:
            self._waiting -= 1
        if must_wait:
            self._last_wait = time.monotonic()
        controller = self._ready.popleft()
        assert not isinstance(controller, BaseException)
        self._lent.add(controller)
        refill = asyncio.get_running_loop().call_later(_REFILL_DELAY if self._ready else 0, self._top_up)
        try:
            yield controller
        finally:
            refill.cancel()
            self._closing.start(self._destroy(controller))

    def take(self) -> C | None:
        """Return a sandbox for the caller to close, if one is ready now."""
        asyncio.get_running_loop().call_later(_REFILL_DELAY if len(self._ready) > 1 else 0, self._top_up)
        while self._ready:
            if not isinstance(each := self._ready.popleft(), BaseException) and each.status == "running":
                return each
        return None

    async def _destroy(self, controller: Controller) -> None:
        await asyncio.sleep(0.001)  # The caller gets its answer first.
        self._top_up()
        await controller.close()
        self._lent.discard(controller)

    async def drain(self) -> None:
        """Destroy the sandboxes that are ready or starting. The pool fills again when it is next asked for one."""
        await self._filling.end()
        ready, self._ready = self._ready, deque()
        await asyncio.gather(*(each.close() for each in ready if isinstance(each, Controller)))

    async def close(self) -> None:
        async def close() -> None:
            self.is_closed = True
            self._changed.set()
            async with self.factory.stack:
                await asyncio.gather(self.drain(), *(each.close() for each in list(self._lent)), self._closing.wait())

        await tasks.uninterrupted(close())
