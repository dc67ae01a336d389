"""Keeps sandboxes started before they are wanted. The library's `Pool` and the server's pools are built on this."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Generic, TypeVar

from fumehood._util import progress, tasks
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput, QuotaExceeded, SandboxGone, ServerBusy
from fumehood.model.values import Volume
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.factory import Factory

C = TypeVar("C", bound=Controller, covariant=True)

_MAX_SIZE = 4096
# A short job has ended by then, without having to share the host with the start of a replacement.
_REFILL_DELAY = 0.05
# For this long after a job has had to wait, no sandbox is warmed up, since that would only make the next wait longer.
_CATCH_UP_TIME = 2.0
# After a quota or a busy server has refused a sandbox, the pool assumes for this long that no more fit. A start that
# takes longer than this may be waiting in a queue for room.
_NO_ROOM_SECONDS = 5.0


def closed() -> SandboxGone:
    return SandboxGone("the pool was closed", "Make another.")


class _Shape(Generic[C]):
    """The sandboxes that one factory starts, and the jobs that wait for them."""

    def __init__(self, factory: Factory[C]) -> None:
        self.factory = factory
        self.places: deque[float] = deque()  # Its share of the pool's size, as the last job's number in each place.
        self.starting: set[asyncio.Task[None]] = set()
        self.ready: deque[C] = deque()
        self.lent: set[C] = set()
        self.closing = 0
        self.failures: deque[Exception] = deque()  # Each waits here until it has been raised to one caller.
        self.waiting, self.waiting_since = 0, 0.0
        self._is_open, self._opening = False, asyncio.Lock()

    @property
    def supply(self) -> int:
        return len(self.starting) + len(self.ready) + len(self.failures)

    @property
    def held(self) -> int:
        return len(self.starting) + len(self.ready) + len(self.lent) + self.closing

    async def open(self) -> None:
        async with self._opening:
            if not self._is_open:
                await self.factory.open()
                self._is_open = True


class WarmPool(Generic[C]):
    """At most `size` sandboxes wait. They are of the pool's own shape until jobs ask for others.

    A job never fails for want of room that the pool holds. It waits, and idle sandboxes make way for it.
    """

    def __init__(self, size: int, factory: Factory[C]) -> None:
        self.size: int = checks.checked("size", checks.integer(1, _MAX_SIZE), size)
        if any(isinstance(each.source, Volume) and not each.read_only for each in factory.options.mounts):
            raise InvalidInput("a pool's sandboxes would share a writable volume", "Mount it read-only.")
        self.factory = factory
        self.is_closed = False
        self.queued = 0  # Jobs that will ask for a sandbox soon.
        self.changed = asyncio.Event()
        self._own = _Shape(factory)
        self._own.places.extend([-math.inf] * self.size)
        self._shapes: dict[Hashable, _Shape[C]] = {None: self._own}
        self._jobs = self._releases = 0
        self._last_wait = -math.inf  # When a job last had to wait for a sandbox.
        self._most = math.inf
        self._room, self._room_until = math.inf, 0.0  # How many sandboxes fit, going by the latest refusals.
        self._refusal: FumehoodError | None = None  # The latest, unless a sandbox has gone since.
        self._filling, self._closing = tasks.BackgroundTasks(), tasks.BackgroundTasks()

    @property
    def ready(self) -> list[C]:
        return [each for shape in list(self._shapes.values()) for each in list(shape.ready) if each.status == "running"]

    @property
    def held(self) -> int:
        """How many sandboxes take up room, from the beginning of their start to the end of their closing."""
        return sum(shape.held for shape in self._shapes.values())

    async def open(self) -> None:
        """Start filling the pool."""
        await self._own.open()
        self._top_up()

    def resize(self, size: int, most: float = math.inf) -> None:
        """Keep another number of sandboxes ready, which may be 0, and hold no more than `most` in all."""
        if (size, most) == (self.size, self._most):
            return
        self._own.places.extendleft([-math.inf] * (size - self.size))
        for _ in range(self.size - size):
            self._stalest().places.popleft()
        self.size, self._most = size, most
        self._top_up()
        self.changed.set()

    def _stalest(self) -> _Shape[C]:
        return min((each for each in self._shapes.values() if each.places), key=lambda each: each.places[0])

    def _count_job(self, shape: _Shape[C]) -> None:
        """A shape takes another's place only if it has none, or that one lies unused. A steady mix wastes no start."""
        self._jobs += 1
        if self.size:
            stalest = self._stalest()
            is_unused = self._jobs - stalest.places[0] > 4 * self.size
            (stalest if is_unused or not shape.places else shape).places.popleft()
            shape.places.append(self._jobs)

    def _targets(self) -> dict[_Shape[C], int]:
        """Return how many sandboxes of each shape to have, with the shape that has waited longest first."""
        shapes = sorted(self._shapes.values(), key=lambda each: each.waiting_since)
        overdue = [
            each for each in shapes if each.waiting and time.monotonic() - each.waiting_since >= _NO_ROOM_SECONDS
        ]
        return {each: max(each.waiting, len(each.places) if each in (overdue or shapes) else 0) for each in shapes}

    def _top_up(self) -> None:
        if self.is_closed:
            return
        if time.monotonic() >= self._room_until:
            self._room = math.inf
        targets = self._trim()
        free = min(self._most, max(1, self._room)) - self.held
        for wanted in ({each: each.waiting for each in targets}, targets):
            for shape, count in wanted.items():
                while shape.supply < count and free > 0:
                    free -= 1
                    shape.starting.add(task := self._filling.start(self._start_one(shape, self._releases)))
                    task.add_done_callback(shape.starting.discard)  # It may be cancelled.
        # Idle sandboxes make way for the jobs that got no room.
        lacking = sum(max(0, each.waiting - each.supply) - each.closing for each in targets)
        lacking += int(max(0, self.held - self._most))
        for shape in targets:
            while lacking > 0 and len(shape.ready) > shape.waiting:
                lacking -= 1
                self._discard(shape, shape.ready.pop())

    def _trim(self) -> dict[_Shape[C], int]:
        """Destroy the sandboxes that are no longer wanted, and return the targets."""
        for key, shape in list(self._shapes.items()):
            if shape is not self._own and not (shape.places or shape.waiting or shape.held):
                self._closing.start(self._shapes.pop(key).factory.stack.aclose())
        for shape, target in (targets := self._targets()).items():
            while len(shape.ready) > target:
                self._discard(shape, shape.ready.pop())
        return targets

    async def _start_one(self, shape: _Shape[C], releases: int) -> None:
        """Add the outcome from inside the task, so that `drain` finds it as soon as the task has ended."""

        def is_idle() -> bool:
            keeps_up = time.monotonic() - self._last_wait > _CATCH_UP_TIME
            return keeps_up and shape.waiting + self.queued <= len(shape.ready)

        try:
            try:
                await shape.open()
                shape.ready.append(await shape.factory.start(is_idle))
            finally:
                shape.starting.discard(asyncio.current_task())
        except (QuotaExceeded, ServerBusy) as error:
            self._on_refusal(shape, error, self._releases - releases)
        except Exception as error:  # No caller may ever wait for this one.
            is_a_bug = not isinstance(error, FumehoodError)
            progress.log.warning("A pool's sandbox did not start: %s", error, exc_info=is_a_bug)
            shape.failures.append(error)
            self._on_release()
        if not self.is_closed:
            self._trim()
        self.changed.set()

    def _on_refusal(self, shape: _Shape[C], error: FumehoodError, released: int) -> None:
        """`released` sandboxes have gone since the start began, and may have been what was in its way."""
        progress.log.info("A pool's sandbox got no room: %s", error)
        self._room, self._room_until = min(self._room, self.held + released), time.monotonic() + _NO_ROOM_SECONDS
        if not released:
            self._refusal = error
            if not self.held and shape.waiting > len(shape.failures):
                shape.failures.append(error)
                self._room_until = 0.0 if len(self._shapes) > 1 else self._room_until  # Smaller ones may fit.

    def _on_release(self) -> None:
        self._releases, self._refusal = self._releases + 1, None
        self.changed.set()

    def _check(self, shape: _Shape[C]) -> None:
        """Drop the sandboxes that died while they waited, and raise a failure to start one, once."""
        for each in [each for each in shape.ready if each.status != "running"]:
            shape.ready.remove(each)
            self._discard(shape, each)
        if shape.failures:
            raise shape.failures.popleft()

    async def _next_change(self) -> None:
        self._top_up()
        self.changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(_NO_ROOM_SECONDS):
                await self.changed.wait()

    async def wait_for(self, count: int | None = None) -> None:
        """Wait until that many are ready, or the pool is full. A failure to start one is raised, or a lack of room."""
        self._refusal, self._room_until = None, 0.0
        while not self.is_closed:
            for shape in (shapes := list(self._shapes.values())):
                self._check(shape)
            if len(self.ready) >= (self.size if count is None else count):
                return
            if self._refusal and not any(each.starting or each.closing for each in shapes):
                raise self._refusal
            await self._next_change()
        raise closed()

    async def _wait_for_one(self, shape: _Shape[C]) -> C:
        if not shape.waiting:
            shape.waiting_since = time.monotonic()
        shape.waiting += 1
        try:
            while not self.is_closed:
                self._check(shape)
                if shape.ready:
                    shape.waiting_since = time.monotonic()
                    return shape.ready.popleft()
                await self._next_change()
                self._last_wait = time.monotonic()
            raise closed()
        finally:
            shape.waiting -= 1

    @asynccontextmanager
    async def borrow(self, key: Hashable = None, make: Callable[[], Factory[C]] | None = None) -> AsyncIterator[C]:
        """Yield a sandbox that nobody has used, and destroy it in the background afterwards.

        A `key` stands for another shape than the pool's own, whose factory `make` returns.
        """
        if self.is_closed:
            raise closed()
        if make and key not in self._shapes:
            self._shapes[key] = _Shape(make())
        self._count_job(shape := self._shapes[key])
        shape.lent.add(controller := await self._wait_for_one(shape))
        refill = asyncio.get_running_loop().call_later(_REFILL_DELAY if shape.ready else 0, self._top_up)
        try:
            yield controller
        finally:
            refill.cancel()
            shape.lent.remove(controller)
            self._discard(shape, controller)

    def take(self) -> C | None:
        """Return a sandbox for the caller to close, if one is ready now."""
        ready = self._own.ready
        asyncio.get_running_loop().call_later(_REFILL_DELAY if len(ready) > 1 else 0, self._top_up)
        self._own.failures.clear()
        while ready:
            if (each := ready.popleft()).status == "running":
                return each
        return None

    def _discard(self, shape: _Shape[C], controller: Controller) -> None:
        async def destroy() -> None:
            try:
                await asyncio.sleep(0.001)  # The caller gets its answer first.
                self._top_up()
                await controller.close()
            finally:
                shape.closing -= 1
                self._on_release()
                self._top_up()

        shape.closing += 1
        self._closing.start(destroy())

    async def drain(self) -> None:
        """Destroy the sandboxes that are ready or starting. The pool fills again when it is next asked for one."""
        await self._filling.end()
        ready: list[C] = []
        for shape in self._shapes.values():
            ready += shape.ready
            shape.ready.clear()
            shape.failures.clear()
        await asyncio.gather(*(each.close() for each in ready))

    async def close(self) -> None:
        async def close() -> None:
            self.is_closed = True
            self.changed.set()
            async with AsyncExitStack() as stack:
                for shape in self._shapes.values():
                    stack.push_async_callback(shape.factory.stack.aclose)
                stack.push_async_callback(self._closing.wait)
                lent = [each for shape in self._shapes.values() for each in shape.lent]
                await asyncio.gather(self.drain(), *(each.close() for each in lent))

        await tasks.uninterrupted(close())
