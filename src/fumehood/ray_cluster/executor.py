"""Runs a pool's jobs on workers. What cannot leave this process runs from here, in a machine on some node."""

import asyncio
import heapq
import itertools
import math
import pickle
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any

from fumehood._util import tasks
from fumehood.config.options import DOCKER
from fumehood.images.image import DEFAULT
from fumehood.model.errors import FumehoodError
from fumehood.model.image_spec import Image
from fumehood.ray_cluster import messages
from fumehood.ray_cluster.actors import NodeActor
from fumehood.ray_cluster.machines import NodesBackend
from fumehood.ray_cluster.packing import Packing
from fumehood.ray_cluster.placer import RayPlacer
from fumehood.ray_cluster.serialization import BlobLost, Payload, Unportable
from fumehood.ray_cluster.slots import Slots
from fumehood.ray_cluster.worker_handle import MOST_AHEAD, Attempt, WorkerHandle
from fumehood.ray_cluster.worker_messages import ImageFiles, JobRequest, Outcome, Room, Setup, shared_settings
from fumehood.sandbox.jobs import shapes
from fumehood.sandbox.jobs.executor import Call, Executor
from fumehood.sandbox.jobs.local import LocalExecutor
from fumehood.sandbox.jobs.shapes import Shape
from fumehood.sandbox.lifecycle import launch, warm_pool
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.plan import Plan

FactoryFor = Callable[[Shape], LocalFactory[Any]]

# A batch reads further ahead than a local one does only while its inputs and results fit in this.
_WINDOW_BYTES = 64 << 20
# The slots shrink again if this many jobs in a row, or a whole window of them, needed less.
_JOBS_BEFORE_SHRINKING = 1000
# A sandbox that starts from here gets another slot's room each time that it has waited this long.
_SLOT_WAIT_SECONDS = 5.0


def can_use_workers(plan: Plan) -> bool:
    """Whether the pool's options mean the same on a node, and hold nothing that a node must not see."""
    options, network = plan.options, plan.options.network
    if plan.origin or options.workspace or options.mounts or options.join or options.hostname:
        return False
    if not network:
        return True
    blocks = (each.pattern for each in network._policy.allow if each.is_explicit_address)
    has_loopback = any(not isinstance(each, str) and each.network_address.is_loopback for each in blocks)
    return not (network.secrets or network.ask or has_loopback)


class _DirectExecutor(LocalExecutor):
    """The sandboxes that this process drives itself. `claim` makes room for each one among the slots."""

    claim: Callable[[], AbstractAsyncContextManager[None]]

    @asynccontextmanager
    async def borrow(self, shape: Shape = shapes.OWN) -> AsyncIterator[Controller]:
        async with AsyncExitStack() as stack:
            async with self.claim():
                controller = await stack.enter_async_context(super().borrow(shape))
            yield controller


class ClusterExecutor(Executor):
    """The pool's size is split between the workers and this process, as its last `size` uses were."""

    def __init__(self, size: int, placer: RayPlacer, factory_for: FactoryFor) -> None:
        own = factory_for(shapes.OWN)
        self._direct = _DirectExecutor(size, lambda shape: own if shape == shapes.OWN else factory_for(shape))
        self._direct.claim = self._claim
        self._direct.pool.resize(0)
        self.size, self._placer, self._factory_for = self._direct.size, placer, factory_for
        self._factories: dict[str | None, LocalFactory[Any]] = {None: own}  # They hold the images.
        self._plan = own.plan
        backend = self._plan.backend
        assert isinstance(backend, NodesBackend)
        self._is_suitable = backend.suits
        self._slots = Slots(placer, backend.suits, self._make_worker, self._on_change)
        self._room = self._peak = self._least = Room.of(self._plan.options)
        self._packings: weakref.WeakKeyDictionary[Call, Packing] = weakref.WeakKeyDictionary()
        self._queue: list[Attempt] = []
        self._numbers = itertools.count()
        self._active = self._since_resized = self._direct_uses = self._claims = 0
        self._uses: deque[bool] = deque([False] * self.size)  # Whether each was direct.
        self._most_slots, self._job_bytes = self.size, 0.0
        self._is_scheduled = self._is_closed = self._has_results = False
        self._changed, self._builds = asyncio.Event(), tasks.BackgroundTasks(None, FumehoodError)

    @property
    def is_closed(self) -> bool:
        return self._is_closed

    @property
    def ready(self) -> int:
        return self._direct.ready + sum(each.status.ready for each in list(self._slots.workers))

    @property
    def window(self) -> int:
        fitting = int(_WINDOW_BYTES / max(1, self._job_bytes)) if self._has_results else 0
        return max(super().window, min(fitting, 2 * MOST_AHEAD * self.size))

    async def open(self) -> None:
        await self._direct.open()
        self._builds.start(self._build())

    def _make_worker(self, node: NodeActor, room: Room, has_own_actor: bool) -> WorkerHandle:
        options = self._plan.options
        if isinstance(options.image, Image):  # It is built here, and its steps may hold secrets.
            options = options.replace(image=Image(DOCKER if options.runs_docker else DEFAULT))
        setup = Setup(str(self._plan.choice.declaration), options, shared_settings(self._plan.context.host), room)
        return WorkerHandle(node, setup, self._upload_image, self._on_change, has_own_actor=has_own_actor)

    async def _upload_image(self, node: NodeActor, name: str | None) -> ImageFiles:
        if name not in self._factories:
            self._factories[name] = self._factory_for(Shape(image=name))
        await self._factories[name].image()
        spec = await launch.spec_for(self._factories[name].plan)
        with self._plan.context.store.explaining_errors():
            return ImageFiles(spec, await node.upload(messages.files_of(spec, None)))

    @property
    def _must_build(self) -> bool:
        """A build's steps run in sandboxes, so no slot may take up their room until it has ended."""
        return isinstance(self._plan.options.image, Image) and not self._factories[None].plan.image

    async def _build(self) -> None:
        if self._must_build and not self._is_closed:
            await asyncio.wait([building := self._builds.start(self._factories[None].image())])
            if self._is_closed:
                raise warm_pool.closed()
            building.result()
        self._on_change()

    def _on_change(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            asyncio.get_running_loop().call_soon(self._dispatch)

    def _dispatch(self) -> None:
        self._is_scheduled = False
        self._changed.set()
        if self._is_closed:
            return
        self._balance()
        if self._slots.failure and not self._slots.placed and self._queue:
            error, self._slots.failure = self._slots.failure, None  # The next job tries again.
            while self._queue:
                self._queue.pop().fail(error)
        workers = self._slots.workers
        loads = [(each.load, index) for index, each in enumerate(workers)] if self._queue else []
        heapq.heapify(loads)
        while self._queue and loads and loads[0][0] < math.inf:
            if not (attempt := heapq.heappop(self._queue)).outcome.done():
                (worker := workers[index := loads[0][1]]).assign(attempt)
                heapq.heapreplace(loads, (worker.load, index))

    def _balance(self) -> None:
        direct = self._direct_uses
        if self._active:  # An idle sandbox must not hold the only room that a job could have.
            direct = min(direct, self.size - 1) if self._slots.placed else 0
        self._direct.pool.resize(direct)
        count = 0 if self._must_build else min(self.size - direct, self._most_slots)
        self._slots.want(count, self._room, may_retry=bool(self._active))

    def _count_use(self, *, is_direct: bool) -> None:
        self._uses.append(is_direct)
        self._direct_uses += is_direct - self._uses.popleft()

    @asynccontextmanager
    async def _claim(self) -> AsyncIterator[None]:
        """The cluster may be full of this pool's slots, so give up more of them the longer that the block takes."""

        def give_up_a_slot() -> None:
            self._most_slots = min(self._most_slots, max(0, self._slots.placed - 1))
            self._on_change()

        async def give_up_more() -> None:
            while True:
                await asyncio.sleep(_SLOT_WAIT_SECONDS)
                give_up_a_slot()

        self._count_use(is_direct=True)
        self._claims += 1
        if not self._direct.ready:
            give_up_a_slot()
        giving_up = asyncio.create_task(give_up_more())
        try:
            yield
        finally:
            giving_up.cancel()
            self._claims -= 1
            self._most_slots = self._most_slots if self._claims else self.size
            self._on_change()

    def borrow(self) -> AbstractAsyncContextManager[Controller]:
        return self._direct.borrow()

    async def perform(self, call: Call, item: Any) -> Any:
        if not (packing := self._packings.get(call)):
            packing = self._packings[call] = Packing(call)
        try:
            payloads = await packing.payloads(item)
        except Unportable:
            payloads = None
        if not payloads:
            return await self._direct.perform(call, item)
        await self._build()
        self._count_use(is_direct=False)
        request = JobRequest(
            next(self._numbers), call.function, [each.wire for each in payloads], is_alone=not call.turns
        )
        self._active += 1
        try:
            return await self._run(request, payloads)
        finally:
            self._active -= 1
            if not self._active and self._direct_uses:
                self._on_change()

    async def _run(self, request: JobRequest, payloads: list[Payload]) -> Any:
        while not (outcome := await self._submit(attempt := Attempt(request, payloads, request.number))).pickled:
            if attempt.worker and not attempt.worker.room.holds(outcome.room):
                await self._grow(outcome.room)
        self._note_size(outcome, payloads)
        if isinstance(value := pickle.loads(outcome.pickled), BlobLost) and attempt.worker:
            attempt.worker.forget_blobs()
        if isinstance(value, FumehoodError):
            raise value
        return value

    async def _submit(self, attempt: Attempt) -> Outcome:
        if self._is_closed:
            raise warm_pool.closed()
        heapq.heappush(self._queue, attempt)
        self._on_change()
        try:
            return await attempt.outcome
        except asyncio.CancelledError:
            if attempt.worker:
                attempt.worker.cancel(attempt)
            raise

    async def _grow(self, needed: Room) -> None:
        """Have every slot reserve what the largest jobs need, so that any job can go to any worker."""
        if not self._room.holds(needed):
            await self._placer.check_fits(needed, self._is_suitable)
            both = self._room.with_room_for(needed)
            self._room = needed if self._placer.why_impossible(both, self._is_suitable) else both
            self._peak, self._since_resized = needed, 0

    def _note_size(self, outcome: Outcome, payloads: list[Payload]) -> None:
        size = len(outcome.pickled or b"") + sum(each.bytes_held for each in payloads[1:])
        self._job_bytes, self._has_results = max(size, 0.99 * self._job_bytes), True
        self._peak, self._since_resized = self._peak.with_room_for(outcome.room), self._since_resized + 1
        if self._since_resized >= max(_JOBS_BEFORE_SHRINKING, 2 * MOST_AHEAD * self.size):
            if self._room.holds(peak := self._peak.with_room_for(self._least)):
                self._room = peak
            self._peak, self._since_resized = self._least, 0

    async def wait_ready(self) -> None:
        await self._build()
        self._slots.failure = None
        self._dispatch()
        while not self._is_closed:
            if self.ready >= self.size:
                return
            if self._slots.failure:
                raise self._slots.failure
            self._changed.clear()
            # Only these calls raise the error of a sandbox that did not start.
            async with tasks.group() as group:
                group.create_task(self._direct.wait_ready())
                for each in self._slots.workers:
                    group.create_task(each.wait_ready())
            if self.ready < self.size:
                await self._changed.wait()
        raise warm_pool.closed()

    async def close(self) -> None:
        async def close() -> None:
            self._is_closed = True
            self._changed.set()
            while self._queue:
                self._queue.pop().fail(warm_pool.closed())
            async with AsyncExitStack() as stack:
                for factory in self._factories.values():
                    stack.push_async_callback(factory.stack.aclose)
                stack.push_async_callback(self._direct.close)
                stack.push_async_callback(self._builds.end)
                await self._slots.close()

        await tasks.uninterrupted(close())
