"""A pool's share of the cluster. Each slot is a placement group that lasts for many jobs, and belongs to a worker."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError
from fumehood.ray_cluster.actors import NodeActor
from fumehood.ray_cluster.placer import RayPlacer
from fumehood.ray_cluster.worker_handle import WorkerHandle
from fumehood.ray_cluster.worker_messages import Room

# One event loop keeps about this many sandboxes busy with short jobs, so a node with more slots gets more workers.
SLOTS_PER_WORKER = 8
_RETRY_SECONDS = 5.0


@dataclass(eq=False)
class _Slot:
    room: Room
    id: str
    task: asyncio.Task[None] | None = None
    worker: WorkerHandle | None = None  # None until Ray has placed it.
    is_leaving: bool = False


class Slots:
    def __init__(
        self,
        placer: RayPlacer,
        is_suitable: Callable[[NodeActor], bool],
        make_worker: Callable[[NodeActor, Room, bool], WorkerHandle],
        on_change: Callable[[], None],
    ) -> None:
        self._placer, self._is_suitable = placer, is_suitable
        self._make_worker, self._on_change = make_worker, on_change
        self._slots: set[_Slot] = set()
        self.workers: list[WorkerHandle] = []
        self.failure: FumehoodError | None = None  # Why the last slot could not be had.
        self._failed_at = 0.0
        self._settled: tuple[int, Room] | None = None
        self._tasks = tasks.BackgroundTasks()

    @property
    def placed(self) -> int:
        return sum(each.slots for each in self.workers if not each.failure)

    def want(self, count: int, room: Room, *, may_retry: bool) -> None:
        """Move towards `count` slots of that size. A slot that has to go is replaced only once its job has ended."""
        for worker in list(self.workers):
            if worker.failure or worker.leaving or not worker.slots:
                self._let_go(worker)
        if self.failure and may_retry and time.monotonic() - self._failed_at > _RETRY_SECONDS:
            self.failure = None
        if self._settled == (count, room):
            return
        staying = [each for each in self._slots if not each.is_leaving]
        staying.sort(
            key=lambda each: (each.room != room, not each.worker, -len(each.worker.attempts) if each.worker else 0)
        )
        for index, slot in enumerate(staying):
            if index >= count or slot.room != room:
                self._retire(slot)
        while len(self._slots) < count and not self.failure:
            self._slots.add(slot := _Slot(room, os.urandom(8).hex()))
            slot.task = self._tasks.start(self._place(slot))
        self._settled = (count, room) if len(self._slots) >= count else None

    async def _place(self, slot: _Slot) -> None:
        try:
            node = await self._placer.reserve(slot.id, slot.room, self._is_suitable)
        except FumehoodError as error:
            self._note(error)
            return self._remove(slot)
        there = [each for each in self.workers if each.node is node and each.room == slot.room and not each.failure]
        if not (worker := next((each for each in there if each.slots < SLOTS_PER_WORKER), None)):
            has_own_actor = any(not each.has_own_actor for each in there)
            self.workers.append(worker := self._make_worker(node, slot.room, has_own_actor))
        slot.worker = worker
        worker.resize(worker.slots + 1)
        return self._on_change()

    def _note(self, error: FumehoodError) -> None:
        if not isinstance(error, NodeLost):
            self.failure, self._failed_at = error, time.monotonic()

    def _retire(self, slot: _Slot) -> None:
        slot.is_leaving = True
        if worker := slot.worker:
            worker.leaving += 1
            worker.resize(worker.slots - 1)
        elif slot.task:
            slot.task.cancel()
            self._tasks.start(self._release([slot]))

    def _let_go(self, worker: WorkerHandle) -> None:
        """Release the slots of a worker that has failed, or those that it has stopped using."""
        own = [each for each in self._slots if each.worker is worker]
        if worker.failure:
            self._note(worker.failure)
        freed, leaving = [], [each for each in own if each.is_leaving]
        while worker.has_spare_reservation:
            worker.leaving -= 1
            freed.append(leaving.pop())
        is_over = worker.failure or not (worker.slots or worker.leaving or worker.attempts)
        if is_over:
            self.workers.remove(worker)
        for slot in (freed := own if is_over else freed):
            slot.worker, slot.is_leaving = None, True
        if freed or is_over:
            self._tasks.start(self._release(freed, worker if is_over else None))

    async def _release(self, slots: list[_Slot], worker: WorkerHandle | None = None) -> None:
        if worker:
            await worker.close()
        for slot in slots:
            if slot.task:
                await tasks.end(slot.task)
            await self._placer.release(slot.id)
            self._remove(slot)

    def _remove(self, slot: _Slot) -> None:
        self._slots.discard(slot)
        self._settled = None
        self._on_change()

    async def close(self) -> None:
        for slot in self._slots:
            if slot.task:
                slot.task.cancel()
        await self._tasks.wait()
        workers, self.workers = self.workers, []
        await asyncio.gather(*(each.close() for each in workers))
        await asyncio.gather(*(self._release([each]) for each in list(self._slots)))
