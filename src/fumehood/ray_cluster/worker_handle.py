"""A pool's handle to one of its workers, which sends it jobs in batches and takes in their outcomes."""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError
from fumehood.ray_cluster.actors import NodeActor
from fumehood.ray_cluster.blobs import Blob
from fumehood.ray_cluster.serialization import Payload
from fumehood.ray_cluster.worker_messages import (
    AHEAD_SECONDS,
    POLL_SECONDS,
    ImageFiles,
    JobRequest,
    Outcome,
    Reply,
    Setup,
    Status,
    Update,
)
from fumehood.sandbox.lifecycle import warm_pool

MOST_AHEAD = 32  # Jobs for each slot.
_TRUST_BLOBS_SECONDS = 60  # Far less than the time for which a node keeps a blob that was asked about.


@dataclass(order=True)
class Attempt:
    """One attempt to have a worker run a job. Attempts sort by the jobs' numbers."""

    request: JobRequest = field(compare=False)
    payloads: list[Payload] = field(compare=False)
    number: int
    outcome: asyncio.Future[Outcome] = field(default_factory=asyncio.Future, compare=False)
    worker: "WorkerHandle | None" = field(default=None, compare=False)

    def fail(self, error: FumehoodError) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(type(error)(*error.args))  # One error would gather every job's traceback.


class WorkerHandle:
    def __init__(
        self,
        node: NodeActor,
        setup: Setup,
        upload_image: Callable[[NodeActor, str | None], Awaitable[ImageFiles]],
        on_change: Callable[[], None],
        *,
        has_own_actor: bool,
    ) -> None:
        """The worker lives in the node's actor, unless it `has_own_actor`."""
        self.node, self.room, self.has_own_actor = node, setup.room, has_own_actor
        self._setup, self._upload_image, self._on_change = setup, upload_image, on_change
        self._actor, self._id = None if has_own_actor else node, os.urandom(8).hex()
        self.slots = self.leaving = self._version = 0
        self.status, self._job_seconds = Status(), math.inf
        self.failure: FumehoodError | None = None
        self.attempts: dict[int, Attempt] = {}
        self._outbox: list[JobRequest] = []
        self._cancelled: set[int] = set()
        self._is_polling = self._is_urgent = False
        self._opened = asyncio.Event()
        self._blobs: set[Blob] = set()
        self._blobs_since, self._upload_lock = 0.0, asyncio.Lock()
        self._uploading: set[int] = set()  # The jobs that wait for their blobs to arrive.
        self._closing: asyncio.Task[None] | None = None
        self._tasks = tasks.BackgroundTasks(self._on_failure, FumehoodError)
        self._start(self._serve)

    def _start(self, work: Callable[..., Awaitable[object]], *arguments: object) -> None:
        async def run() -> None:
            try:
                await work(*arguments)
            except FumehoodError as error:
                self._on_failure(error)

        if not self.failure:
            self._tasks.start(run())

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, FumehoodError):
            error = FumehoodError(f"a pool's worker failed: {error!r}", "This is a bug in fumehood.")
        self.failure, self.status = self.failure or error, Status()
        while self.attempts:
            self.attempts.popitem()[1].fail(self.failure)
        self._opened.set()
        self._on_change()

    async def _call(self, method: str, *arguments: object) -> Any:
        await self._opened.wait()
        if self.failure:
            raise self.failure
        assert self._actor is not None
        return await self._actor.call("call_worker", self._id, method, *arguments)

    async def _serve(self) -> None:
        async def open_worker() -> None:
            self._actor = self._actor or await tasks.in_thread(self.node.another)
            await self._actor.call("open_worker", self._id, self._setup)

        await tasks.uninterrupted(open_worker())  # Or else `close` could come before it.
        self._opened.set()
        while not self.failure:
            self._take(await self._poll())
            self._on_change()
            await asyncio.sleep(0)  # The pool hands out the next jobs now, and they go with the next poll.

    async def _poll(self) -> Reply:
        assert self._actor is not None
        self._is_polling = True
        try:
            async with tasks.background(self._call("poll", self._update())) as polling:
                while not (await asyncio.wait([polling], timeout=2 * POLL_SECONDS))[0]:
                    await self._actor.ping()
                reply: Reply = polling.result()
                return reply
        finally:
            self._is_polling = False

    def _take(self, reply: Reply) -> None:
        if self.failure:
            return
        self.status, self._job_seconds = reply.status, reply.job_seconds
        for outcome in reply.outcomes:
            self._cancelled.discard(outcome.number)
            if not (attempt := self.attempts.pop(outcome.number)).outcome.done():
                attempt.outcome.set_result(outcome)
        for name in reply.wanted_images:
            self._start(self._send_image, name)

    def _update(self) -> Update:
        requests, self._outbox, self._is_urgent = self._outbox, [], False
        return Update(self._version, self.slots, requests, list(self._cancelled))

    def _hurry(self) -> None:
        """Send an update without waiting for the next poll."""

        def send() -> None:
            if self._is_urgent and self._is_polling:
                self._start(self._call, "update", self._update())

        if not self._is_urgent:
            self._is_urgent = True
            asyncio.get_running_loop().call_soon(send)

    def resize(self, slots: int) -> None:
        self.slots, self._version = slots, self._version + 1
        self._hurry()

    @property
    def has_spare_reservation(self) -> bool:
        """Whether one of the slots that are `leaving` is no longer in use."""
        return self.status.version == self._version and self.status.excess < self.leaving

    @property
    def load(self) -> float:
        """The jobs for each slot, or infinity if it is to get no more now."""
        ahead = int(self.slots * min(MOST_AHEAD, AHEAD_SECONDS / max(self._job_seconds, 1e-6)))
        return (
            len(self.attempts) / self.slots
            if len(self.attempts) < self.slots + ahead and not self.failure
            else math.inf
        )

    def assign(self, attempt: Attempt) -> None:
        attempt.worker, self.attempts[attempt.number] = self, attempt
        if time.monotonic() - self._blobs_since > _TRUST_BLOBS_SECONDS:
            self.forget_blobs()
        if all(each.contents.keys() <= self._blobs for each in attempt.payloads):
            self._send(attempt)
        else:
            self._uploading.add(attempt.number)
            self._start(self._send_with_blobs, attempt)

    def forget_blobs(self) -> None:
        self._blobs, self._blobs_since = set(), time.monotonic()

    def _send(self, attempt: Attempt) -> None:
        self._outbox.append(attempt.request)
        # Otherwise it has work, and answers the poll as soon as that runs low.
        if len(self.attempts) - len(self._outbox) - len(self._uploading) < self.slots:
            self._hurry()

    async def _send_with_blobs(self, attempt: Attempt) -> None:
        try:
            async with self._upload_lock:  # The jobs behind this one may need the same blobs.
                for payload in attempt.payloads:
                    lacking = {blob: each for blob, each in payload.contents.items() if blob not in self._blobs}
                    if lacking and not attempt.outcome.done():
                        await self.node.send(lacking)
                        self._blobs.update(lacking)
        except NodeLost:
            raise
        except FumehoodError as error:
            attempt.fail(error)
        finally:
            self._uploading.discard(attempt.number)
        if attempt.outcome.done():
            self.attempts.pop(attempt.number, None)
            self._cancelled.discard(attempt.number)
            self._on_change()
        else:
            self._send(attempt)

    def cancel(self, attempt: Attempt) -> None:
        if attempt.number in self.attempts:
            self._cancelled.add(attempt.number)
            self._hurry()

    async def _send_image(self, name: str | None) -> None:
        try:
            await self._call("add_image", name, await self._upload_image(self.node, name))
        except NodeLost:
            if self.node.is_lost:
                raise
            await self._call("add_image", name, NodeLost("the node that built its image was lost", "Try again."))
        except FumehoodError as error:
            await self._call("add_image", name, error)

    async def wait_ready(self) -> None:
        """Raise the error of a sandbox that did not start. If the worker itself ends, its slots are replaced."""
        try:
            await self._call("wait_ready", Update(self._version, self.slots, [], []))
        except FumehoodError as error:
            if not (self.failure or isinstance(error, NodeLost)):
                raise

    async def close(self) -> None:
        async def close() -> None:
            self._on_failure(warm_pool.closed())
            await self._tasks.end()
            if self._actor:
                with suppress(FumehoodError):
                    await self._actor.call("close_worker", self._id)
                if self.has_own_actor:
                    await tasks.in_thread(self._actor.kill)

        self._closing = self._closing or asyncio.create_task(close())
        await tasks.uninterrupted(asyncio.wait([self._closing]))
        self._closing.result()
