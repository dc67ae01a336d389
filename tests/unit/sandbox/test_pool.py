"""The warm pool, on the in-process backend."""

import asyncio
from contextlib import asynccontextmanager

import pytest

import fumehood
from fumehood.sandbox.exec import program
from fumehood.sandbox.jobs import shapes
from fumehood.sandbox.jobs.batch import Batch
from fumehood.sandbox.jobs.local import LocalExecutor
from fumehood.sandbox.jobs.shapes import Shape
from fumehood.sandbox.judge.request import Needs
from fumehood.sandbox.lifecycle import warm_pool
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.warm_pool import WarmPool


@asynccontextmanager
async def full_pool(plan, size=2, kind=LocalController):
    pool = WarmPool(size, LocalFactory(kind, plan))
    try:
        await pool.open()
        await pool.wait_for(size)
        yield pool
    finally:
        await pool.close()


def test_each_sandbox_is_lent_once_and_replaced(plan):
    async def main():
        lent = []
        async with full_pool(plan()) as pool:
            for _ in range(5):
                async with pool.borrow() as controller:
                    lent.append(controller)
                    assert controller.status == "running"
            await pool.wait_for(2)
            assert len({*lent, *pool.ready}) == 7
        assert {each.status for each in lent} == {"closed"}

    asyncio.run(main())


def test_more_callers_than_the_size_do_not_wait_for_each_other(plan):
    async def borrow(pool, everyone):
        async with pool.borrow():
            await everyone.wait()

    async def main():
        async with full_pool(plan(), size=1) as pool:
            everyone = asyncio.Barrier(3)
            await asyncio.gather(*(borrow(pool, everyone) for _ in range(3)))

    asyncio.run(main())


def test_a_sandbox_that_died_while_it_waited_is_not_lent(plan):
    async def main():
        async with full_pool(plan()) as pool:
            (dead := pool.ready[0]).fail(fumehood.SandboxGone("it crashed"))
            async with pool.borrow() as controller:
                assert (controller is not dead, controller.status) == (True, "running")
            await dead.close()

    asyncio.run(main())


def test_a_failure_to_start_is_raised_once(plan):
    failures = []

    class Failing(LocalController):
        async def start(self):
            if failures:
                raise failures.pop()
            await super().start()

    async def main():
        async with full_pool(plan(), size=1, kind=Failing) as pool:
            await pool.drain()
            failures.append(fumehood.BootFailed("no room"))
            with pytest.raises(fumehood.BootFailed, match="no room"):
                await pool.wait_for(1)
            await pool.wait_for(1)

    asyncio.run(main())


def test_closing_destroys_lent_sandboxes_but_not_those_that_were_taken(plan):
    async def main():
        async with full_pool(plan()) as pool, pool.borrow() as lent:
            taken = pool.take()
            waiting = asyncio.create_task(pool.wait_for(3))
            await pool.close()
            assert (lent.status, taken.status, pool.take()) == ("closed", "running", None)
            with pytest.raises(fumehood.SandboxGone, match="the pool was closed"):
                await waiting
            await taken.close()

    asyncio.run(main())


def test_map_keeps_the_order_and_puts_an_error_in_its_jobs_place(fake):
    fake.fail(error := fumehood.LimitExceeded("too much"), when="second")
    fake.reply(stdout="1", when="first")
    fake.reply(stdout="3", when="third")

    async def main():
        async with fumehood.aio.Pool(2) as pool:
            return [each async for each in pool.map(["first", "second", "third"])]

    first, second, third = asyncio.run(main())
    assert (first.stdout, second, third.stdout) == ("1", error, "3")


def test_a_writable_volume_is_refused(fake):
    with pytest.raises(fumehood.InvalidInput, match="share a writable volume"):
        fumehood.Pool(mounts=[fumehood.Mount(fumehood.Volume("notes"), "/notes", read_only=False)])


def test_a_failure_to_close_is_logged_and_reaches_no_other_job(plan, caplog):
    failures = [fumehood.StoreError("cannot clean up")]

    class Failing(LocalController):
        async def close(self):
            await super().close()
            if failures:
                raise failures.pop()

    async def main():
        async with full_pool(plan(), size=1, kind=Failing) as pool:
            while not caplog.records:
                async with pool.borrow():
                    pass
            await pool.wait_for(1)

    asyncio.run(main())
    assert [each.exc_info[0] for each in caplog.records] == [fumehood.StoreError]


def test_draining_finds_a_sandbox_whose_start_has_only_just_ended(plan):
    async def main():
        started, has_started = [], asyncio.Event()

        class Announcing(LocalController):
            async def start(self):
                await super().start()
                started.append(self)
                has_started.set()

        await (pool := WarmPool(1, LocalFactory(Announcing, plan(), warms_up=False))).open()
        await has_started.wait()  # This wakes before the callbacks of the task that has just ended.
        assert pool.ready == started
        await pool.drain()
        assert started[0].status == "closed"
        await pool.close()

    asyncio.run(main())


def test_a_jobs_own_values_go_over_the_calls(fake):
    fake.reply(repeat=True)
    jobs = ["plain", fumehood.Job("own", args=["b"], env={"B": "job", "C": "job"}, user=7), fumehood.Job("x", cpus=0)]
    with fumehood.Pool(1) as pool:
        *_, wrong = pool.map(jobs, args=["a"], env={"A": "call", "B": "call"})
        with pytest.raises(fumehood.InvalidInput, match="no option named 'memory'"):
            next(pool.map(jobs, memory=512))
    assert [(each.program, each.options["args"], each.options["env"], each.options["user"]) for each in fake.calls] == [
        ("plain", ["a"], {"A": "call", "B": "call"}, "0"),
        ("own", ["b"], {"A": "call", "B": "job", "C": "job"}, "7"),
    ]
    assert "cpus cannot be 0" in wrong.cause


def test_results_come_out_while_a_slow_producer_is_still_far_from_the_window(fake):
    fake.reply(repeat=True)

    async def main():
        results = []

        async def sources():
            while not results:
                yield "1"
                await pool.run("2")  # The pool is idle, so the job before this one ends first, or nearly.

        async with fumehood.aio.Pool(16) as pool:
            async for each in pool.map(sources()):
                results.append(each)
        return len(results)

    assert 0 < asyncio.run(main()) < 16


class Host:
    """Room for some memory. It refuses what does not fit, or with `queues` makes it wait."""

    def __init__(self, plan, memory_mib, *, queues=False):
        self.plan, self.free, self.started = plan, memory_mib, []
        host, has_freed = self, asyncio.Event()

        class Counted(LocalController):
            charge = 0

            async def start(self):
                await asyncio.sleep(0)
                while self.options.memory_mib > host.free:
                    if not queues:
                        raise fumehood.QuotaExceeded("no room")
                    has_freed.clear()
                    await has_freed.wait()
                self.charge = self.options.memory_mib
                host.free -= self.charge
                host.started.append(self.charge)
                await super().start()

            async def close(self, **options):
                await super().close(**options)
                host.free, self.charge = host.free + self.charge, 0
                has_freed.set()

        self.kind = Counted

    @asynccontextmanager
    async def executor(self, size):
        made = LocalExecutor(size, lambda shape: LocalFactory(self.kind, self.plan(**shape.arguments), warms_up=False))
        try:
            await made.open()
            yield made
        finally:
            await made.close()


async def outcomes(executor, sizes):
    jobs = [fumehood.Job("", memory_mib=each) for each in sizes]
    return [each async for each in Batch.of_jobs(executor, jobs, {}).outcomes(jobs)]


def test_the_waiting_sandboxes_follow_the_jobs_and_a_steady_mix_wastes_no_start(plan):
    async def ready_after(executor, sizes):
        for size in sizes:
            assert (await outcomes(executor, [size]))[0].ok
            await executor.wait_ready()
        return sorted(each.options.memory_mib for each in executor.pool.ready)

    async def main():
        async with (host := Host(plan, 1 << 20)).executor(3) as executor:
            assert await ready_after(executor, [256, 300, 400]) == [256, 300, 400]
            host.started.clear()
            await ready_after(executor, mix := [300, 300, 256, 400, 400, 256] * 3)
            assert host.started == mix
            assert await ready_after(executor, [500] * 15) == [500] * 3
        assert host.free == 1 << 20

    asyncio.run(main())


@pytest.mark.parametrize("size", [1, 2, 8])
def test_no_job_fails_for_room_that_the_pool_holds(plan, size):
    async def main():
        async with Host(plan, 512).executor(size) as executor:
            *fitting, too_large, last = await outcomes(executor, [256, 256, 512, 128, 256, 384] * 5 + [1024, 256])
        assert [each for each in (*fitting, last) if not each.ok] == []
        assert isinstance(too_large, fumehood.QuotaExceeded)

    asyncio.run(main())


def test_wait_ready_raises_only_if_the_pool_does_not_fit(plan):
    async def main():
        async with Host(plan, 512).executor(2) as executor:
            for _ in range(5):
                await outcomes(executor, [256] * 3)
                await executor.wait_ready()
        async with Host(plan, 512).executor(3) as executor:
            for _ in range(2):
                with pytest.raises(fumehood.QuotaExceeded):
                    await executor.wait_ready()
                assert executor.ready == 2

    asyncio.run(main())


def test_idle_sandboxes_make_way_for_a_start_that_is_queued(plan, monkeypatch):
    monkeypatch.setattr(warm_pool, "_NO_ROOM_SECONDS", 0.05)

    async def main():
        async with Host(plan, 512, queues=True).executor(4) as executor:
            assert [each.ok for each in await outcomes(executor, [256, 512, 256, 512])] == [True] * 4

    asyncio.run(main())


@pytest.mark.parametrize(
    ("pool_options", "language", "job_options", "expected"),
    [
        ({}, "ruby", {}, {}),
        ({}, "cpp", {}, {"image": "@cpp", "memory_mib": 512}),
        ({}, "cpp", {"memory_mib": 256}, {"image": "@cpp"}),
        ({"image": "@python"}, "cpp", {}, {"memory_mib": 512}),
        ({"memory_mib": 300}, "cpp", {}, {"image": "@cpp"}),
        ({}, "python", {"image": "@python", "cpus": "2"}, {"cpus": 2}),
    ],
)
def test_a_languages_shape_gives_way_to_the_pools_and_the_jobs(plan, pool_options, language, job_options, expected):
    own = LocalFactory(LocalController, plan(**pool_options))
    assert shapes.for_program(own, program.from_source("", language, []), job_options).arguments == expected


@pytest.mark.parametrize(
    ("pool_options", "has_snapshot", "needs", "expected"),
    [
        ({}, False, Needs("@node", 384), Shape("@node", memory_mib=384)),
        ({"memory_mib": 512}, False, Needs("@python", 384), Shape()),
        ({"image": "mine"}, False, Needs("@cpp", 256), Shape()),
        ({"image": "mine"}, False, Needs("@cpp", 256, is_checker=True), Shape("@cpp")),
        ({}, True, Needs("@cpp", 256), Shape()),
        ({}, True, Needs("@python", 640, is_checker=True), Shape("@python", memory_mib=640, keeps_snapshot=False)),
    ],
)
def test_the_judges_sandbox_keeps_what_the_pool_names(plan, pool_options, has_snapshot, needs, expected):
    (own := LocalFactory(LocalController, plan(**pool_options))).has_snapshot = has_snapshot
    assert shapes.for_needs(own, needs) == expected
