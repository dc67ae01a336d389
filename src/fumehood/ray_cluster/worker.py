"""A pool's worker on a node. It runs whole jobs, with a warm pool and gateways of its own, and returns only results."""

import asyncio
import contextvars
import dataclasses
import functools
import math
import os
import pickle
import time
from collections import deque
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any

from fumehood._util import progress, tasks
from fumehood.backends import selection
from fumehood.backends.base import Spec
from fumehood.backends.context import Context
from fumehood.backends.host.resources import temporary_directory
from fumehood.config import HostConfig, SandboxOptions
from fumehood.images.image import StoredImage
from fumehood.model.errors import FumehoodError
from fumehood.ray_cluster import blobs, messages
from fumehood.ray_cluster.serialization import Unpacker, WouldBlock
from fumehood.ray_cluster.worker_messages import (
    AHEAD_SECONDS,
    POLL_SECONDS,
    ImageFiles,
    JobRequest,
    Outcome,
    Reply,
    Room,
    Setup,
    Status,
    Update,
)
from fumehood.sandbox.jobs.executor import Call
from fumehood.sandbox.jobs.local import LocalExecutor
from fumehood.sandbox.jobs.shapes import Shape
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.plan import LIVE, Plan

# While more jobs wait, results are held back for up to this long or this size, so that they go in batches.
_LINGER_SECONDS, _LINGER_BYTES = AHEAD_SECONDS / 2, 4 << 20
# Jobs that have waited this long go back, since another worker may be idle.
_STALL_SECONDS = 2 * AHEAD_SECONDS

_rooms_needed: contextvars.ContextVar[list[Room]] = contextvars.ContextVar("rooms_needed")  # By the task's job.


class _TooLarge(Exception):
    """The job needs more room than a slot has."""


class Worker:
    def __init__(self, host: HostConfig, cache: blobs.Cache, setup: Setup) -> None:
        self._context, self._cache, self._setup = Context(dataclasses.replace(host, **setup.settings)), cache, setup
        self._executor = LocalExecutor(1, self._factory_for, self._check_room)
        self._pool = self._executor.pool
        self._pool.resize(0, 0)
        self._changed = self._pool.changed
        self._version = self._slots = 0
        self._queue: deque[tuple[float, JobRequest]] = deque()  # With the time at which each came.
        self._running: dict[int, asyncio.Task[None]] = {}
        self._outcomes: list[Outcome] = []
        self._reply_by, self._outcome_bytes, self._job_seconds = math.inf, 0, math.inf
        self._reported = Status()
        self._images: dict[str | None, asyncio.Future[Spec | FumehoodError]] = {}
        self._wanted_images: list[str | None] = []
        self._stack, self._directory = AsyncExitStack(), Path()

    async def open(self) -> None:
        self._directory = await self._stack.enter_async_context(temporary_directory(self._context.store))
        self._stack.push_async_callback(self._executor.close)
        await self._executor.open()

    def _options_for(self, shape: Shape) -> SandboxOptions:
        return self._setup.options.with_arguments(shape.arguments)

    def _factory_for(self, shape: Shape) -> LocalFactory[LocalController]:
        async def resolve_image(_: Plan) -> StoredImage:
            assert shape.image is None or isinstance(shape.image, str)
            spec = await self._image(shape.image)
            factory.plan = factory.plan.replace(runtime=spec.runtime)
            return spec.image

        options = self._options_for(shape)
        only = tuple(each for each in selection.BUILT_IN if str(each) == self._setup.declaration)
        choice = selection.choose(dataclasses.replace(self._context, backends=only), options, LIVE)
        factory = LocalFactory(LocalController, Plan(self._context, options, choice), resolve_image)
        return factory

    def _check_room(self, shapes: Sequence[Shape]) -> None:
        own = self._setup.options
        rooms = [Room.of(self._options_for(each) if each.arguments else own) for each in shapes]
        _rooms_needed.get().extend(rooms)
        if not all(map(self._setup.room.holds, rooms)):
            raise _TooLarge

    async def _image(self, name: str | None) -> Spec:
        """Ask the caller for an image, which it has or can build."""
        if name not in self._images:
            self._images[name] = asyncio.get_running_loop().create_future()
            self._wanted_images.append(name)
            self._changed.set()
        if isinstance(found := await asyncio.shield(self._images[name]), FumehoodError):
            raise found
        return found

    async def add_image(self, name: str | None, given: ImageFiles | FumehoodError) -> None:
        if isinstance(given, FumehoodError):
            return self._images.pop(name).set_result(given)  # The next start asks again.
        root = self._directory / os.urandom(8).hex()
        self._cache.link_all(given.files, root)
        return self._images[name].set_result(messages.relocate(given.spec, root))

    async def update(self, update: Update) -> None:
        if update.version > self._version:
            self._version, self._slots = update.version, update.slots
        self._queue.extend((time.monotonic(), each) for each in update.requests)
        if cancelled := set(update.cancelled):
            self._give_back(cancelled)
            for number in cancelled & self._running.keys():
                if not self._running[number].cancelling():
                    self._running[number].cancel()
        if not self._slots:
            self._give_back()
        self._start_jobs()
        self._changed.set()

    def _give_back(self, numbers: set[int] | None = None) -> None:
        queue, self._queue = self._queue, deque()
        for came, request in queue:
            if numbers is None or request.number in numbers:
                self._add(Outcome(request.number, None, self._setup.room))
            else:
                self._queue.append((came, request))

    def _start_jobs(self) -> None:
        while self._queue and len(self._running) < self._slots and not self._pool.is_closed:
            _, request = self._queue.popleft()
            self._running[request.number] = task = asyncio.create_task(self._run(request))
            task.add_done_callback(functools.partial(self._on_ended, request.number))
        self._pool.queued = len(self._queue)
        # A job that has begun keeps its slot, and may still need a sandbox.
        self._pool.resize(self._slots, max(self._slots, len(self._running)))

    def _on_ended(self, number: int, task: asyncio.Task[None]) -> None:
        del self._running[number]
        if task.cancelled():
            self._add(Outcome(number, None, self._setup.room))
        self._start_jobs()
        self._changed.set()

    async def _run(self, request: JobRequest) -> None:
        started = time.monotonic()
        _rooms_needed.set(rooms := [Room(0, 0)])
        try:
            pickled = pickle.dumps(await self._perform(request), pickle.HIGHEST_PROTOCOL)
            seconds = time.monotonic() - started
            self._job_seconds = seconds if self._job_seconds == math.inf else 0.8 * self._job_seconds + 0.2 * seconds
        except _TooLarge:
            pickled = None
        except FumehoodError as error:
            pickled = pickle.dumps(error)
        except Exception as error:  # Every job must get an outcome.
            progress.log.error("A job failed", exc_info=error)
            pickled = pickle.dumps(FumehoodError(f"a node failed: {error!r}", "See Ray's log of that node."))
        self._add(Outcome(request.number, pickled, functools.reduce(Room.with_room_for, rooms)))
        if request.is_alone:
            self._reply_by = 0

    async def _perform(self, request: JobRequest) -> Any:
        def unpack(unpacker: Unpacker) -> list[Any]:
            with self._context.store.explaining_errors():
                return [unpacker.unpack(each) for each in request.payloads]

        async with AsyncExitStack() as stack:
            try:
                options, item, *cases = unpack(Unpacker(self._cache, self._directory, may_block=False))
            except WouldBlock:
                unpacker = Unpacker(self._cache, self._directory, may_block=True)
                stack.push_async_callback(tasks.in_thread, unpacker.close)
                options, item, *cases = await tasks.in_thread(unpack, unpacker)
            item = dataclasses.replace(item, cases=cases[0]) if cases else item
            return await self._executor.perform(Call(request.function, options), item)

    def _add(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)
        self._outcome_bytes += len(outcome.pickled or b"")
        self._reply_by = min(self._reply_by, time.monotonic() + _LINGER_SECONDS)

    def _status(self) -> Status:
        excess = max(0, max(len(self._running), self._pool.held) - self._slots)
        return Status(self._version, excess, self._executor.ready)

    def _has_news(self) -> bool:
        if self._wanted_images or self._pool.is_closed or self._outcome_bytes >= _LINGER_BYTES:
            return True
        if self._outcomes and len(self._outcomes) >= len(self._queue):
            return True
        status = self._status()
        return status[:2] != self._reported[:2] or (status != self._reported and not self._running)

    async def poll(self, update: Update) -> Reply:
        """Take an update, and wait until there is something to say. The caller always has one such call waiting."""
        await self.update(update)
        last = time.monotonic() + POLL_SECONDS
        while not self._has_news() and (now := time.monotonic()) < min(last, self._reply_by):
            stalls = self._queue[0][0] + _STALL_SECONDS if self._queue else math.inf
            if now >= stalls:
                self._give_back()
                self._job_seconds = _STALL_SECONDS
                break
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(last, self._reply_by, stalls) - now):
                    await self._changed.wait()
        self._reported = self._status()
        reply = Reply(self._outcomes, self._wanted_images, self._reported, self._job_seconds)
        self._outcomes, self._wanted_images, self._outcome_bytes, self._reply_by = [], [], 0, math.inf
        return reply

    async def wait_ready(self, update: Update) -> None:
        await self.update(update)
        await self._executor.wait_ready()

    async def close(self) -> None:
        self._queue.clear()
        await asyncio.gather(*map(tasks.end, list(self._running.values())))
        await self._stack.aclose()
