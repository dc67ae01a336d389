"""A worker on the in-process backend, driven as its handle would drive it. None of this needs Ray."""

import asyncio
import pickle
from contextlib import asynccontextmanager

import pytest

from fumehood import Job, config
from fumehood.backends import in_process, selection
from fumehood.backends.base import IMAGE, RUNTIME
from fumehood.backends.context import Context
from fumehood.backends.in_process.agent import Reply
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster import worker as module
from fumehood.ray_cluster.worker_messages import ImageFiles, JobRequest, Room, Setup, Update
from fumehood.sandbox.lifecycle import launch
from fumehood.sandbox.lifecycle.plan import Plan


@pytest.fixture(autouse=True)
def backend(monkeypatch):
    """A job with the argument `endless` runs until it is killed."""
    declared = in_process.declarations(lambda request: Reply(status=None if "endless" in request["argv"] else 0))
    monkeypatch.setattr(selection, "BUILT_IN", declared[:1])


def request(number, **values):
    return JobRequest(number, "run", [pickle.dumps({}), pickle.dumps(Job("", **values))], is_alone=False)


class Handle:
    def __init__(self, worker, image):
        self._worker, self._image, self._version, self._slots = worker, image, 0, 0
        self.outcomes = {}

    def _update(self, requests, cancelled, slots):
        if slots is not None:
            self._version, self._slots = self._version + 1, slots
        return Update(self._version, self._slots, list(requests), list(cancelled))

    async def send(self, *requests, cancelled=(), slots=None):
        await self._worker.update(self._update(requests, cancelled, slots))

    async def poll_until(self, is_done, cancelled=()):
        while True:
            reply = await self._worker.poll(self._update((), cancelled, None))
            for name in reply.wanted_images:
                await self._worker.add_image(name, self._image)
            for each in reply.outcomes:
                assert self.outcomes.setdefault(each.number, each) is each
            if is_done(reply):
                return reply

    async def wait_for(self, number, cancelled=()):
        await self.poll_until(lambda _: number in self.outcomes, cancelled)
        return self.outcomes[number].pickled and pickle.loads(self.outcomes[number].pickled)


@asynccontextmanager
async def handle():
    host, _, options, _ = config.load()
    await in_process.fill_store(store := Context(host).store)
    spec, cache = await launch.spec_for(Plan.choose(Context(host), options)), blobs.Cache(store.directory(blobs.KIND))
    cache.add(spec.image.disk, blob := blobs.describe(spec.image.disk))
    worker = module.Worker(host, cache, Setup(str(selection.BUILT_IN[0]), options, {}, Room(1, 256)))
    try:
        await worker.open()
        yield Handle(worker, ImageFiles(spec, {IMAGE: blob, RUNTIME: blob}))
    finally:
        await worker.close()
    assert list(host.home.glob("run/*")) == []


def test_a_job_that_has_begun_gets_its_sandbox_although_its_slot_is_leaving():
    async def main():
        async with handle() as worker:
            await worker.send(request(1, memory_mib=128), request(2), slots=1)
            await worker.send(slots=0)
            assert ((await worker.wait_for(1)).ok, worker.outcomes[2].pickled) == (True, None)
            await worker.send(slots=0)
            await worker.poll_until(lambda reply: reply.status == (3, 0, 0))

    asyncio.run(asyncio.wait_for(main(), 60))


def test_a_job_that_is_too_large_for_a_slot_goes_back_with_what_it_needs():
    async def main():
        async with handle() as worker:
            await worker.send(request(1, cpus=2, memory_mib=128), request(2), slots=1)
            assert (await worker.wait_for(2)).ok
            assert worker.outcomes[1] == (1, None, Room(2, 128))

    asyncio.run(main())


def test_jobs_behind_an_endless_one_go_back_and_a_cancellation_may_overtake_its_job(monkeypatch):
    monkeypatch.setattr(module, "_STALL_SECONDS", 0.01)

    async def main():
        async with handle() as worker:
            await worker.send(cancelled=[1], slots=1)
            await worker.send(request(1, args=["endless"], timeout=9999), request(2))
            assert (await worker.wait_for(2), list(worker.outcomes)) == (None, [2])
            assert await worker.wait_for(1, cancelled=[1]) is None
            await worker.send(request(3))
            assert (await worker.wait_for(3)).ok

    asyncio.run(main())
