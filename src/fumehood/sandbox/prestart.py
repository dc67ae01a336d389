"""Starts the sandboxes of one-shot calls ahead, in a process that repeats such calls.

Each shape of sandbox gets a small pool, which also destroys used sandboxes after their callers have returned. The pools
live on the library's own event loop, so that none of their tasks is left on a loop that the caller is about to close.
"""

import asyncio
import atexit
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fumehood._util import portal, progress, tasks
from fumehood.model.errors import FumehoodError
from fumehood.model.result import Result
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.lifecycle.warm_pool import WarmPool

IDLE_TIMEOUT = 30.0
MAX_SHAPES = 4


class _Spares:
    """The pool for one shape and one version of its image."""

    def __init__(self, plan: Plan, key: object) -> None:
        self.key, self.callers = key, 0
        self.pool = WarmPool(plan.context.host.prestart, LocalFactory(LocalController, plan))
        self.timer: asyncio.TimerHandle | None = None


class Prestarter:
    def __init__(self) -> None:
        self._spares: list[_Spares] = []  # The one that was used last is at the end.
        self._closing = tasks.BackgroundTasks()

    @asynccontextmanager
    async def session(self, plan: Plan) -> AsyncIterator[LocalGuest]:
        """Yield a guest that nobody has used, as `oneshot.session` does."""
        plan = plan.replace(image=(image := await oneshot.resolve_image(plan)))
        key = plan.shape, image.id
        if spares := self._find(key):
            async with self._in_use(spares), AsyncExitStack() as stack:
                try:
                    controller = await stack.enter_async_context(spares.pool.borrow())
                except FumehoodError as error:  # It may have failed long ago, so the call gets a try of its own.
                    progress.log.info("A sandbox that was started ahead failed: %s", error)
                    yield await stack.enter_async_context(oneshot.session(plan))
                else:
                    try:
                        yield await stack.enter_async_context(controller.use())
                    except BaseException:
                        await controller.close()  # The program must be gone when a cancellation reaches its caller.
                        raise
        else:
            async with oneshot.session(plan) as guest:
                yield guest
            await self._add(plan, key)

    def _find(self, key: object) -> _Spares | None:
        return next((each for each in self._spares if each.key == key), None)

    async def _add(self, plan: Plan, key: object) -> None:
        if len(self._spares) == MAX_SHAPES and (unused := [each for each in self._spares if not each.callers]):
            self._remove(unused[0])
        if len(self._spares) < MAX_SHAPES and not self._find(key):
            self._spares.append(spares := _Spares(plan, key))
            async with self._in_use(spares):
                await spares.pool.open()

    @asynccontextmanager
    async def _in_use(self, spares: _Spares) -> AsyncIterator[None]:
        self._spares.sort(key=lambda each: each is spares)
        if spares.timer:
            spares.timer.cancel()
        spares.callers += 1
        try:
            yield
        finally:
            spares.callers -= 1
            if not spares.callers and spares in self._spares:
                spares.timer = asyncio.get_running_loop().call_later(IDLE_TIMEOUT, self._remove, spares)

    def _remove(self, spares: _Spares) -> None:
        if spares.timer:
            spares.timer.cancel()
        self._spares.remove(spares)
        self._closing.start(spares.pool.close())

    async def close(self) -> None:
        while self._spares:
            self._remove(self._spares[0])
        await self._closing.wait()


_prestarter = Prestarter()
os.register_at_fork(after_in_child=lambda: Prestarter.__init__(_prestarter))


session = _prestarter.session


async def run(plan: Plan, request: ExecRequest) -> Result:
    if request.listener:
        request.listener = portal.on_this_loop(request.listener)
    return await portal.call(runner.execute(_prestarter.session(plan), request))


@atexit.register
def close() -> None:
    """Destroy every sandbox that waits, and wait for those that are being destroyed."""
    portal.Call().wait(_prestarter.close())
