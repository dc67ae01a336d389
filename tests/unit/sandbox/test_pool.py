"""The warm pool, on the in-process backend."""

import asyncio
from contextlib import asynccontextmanager

import pytest

import fumehood
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.warm_pool import LocalFactory, WarmPool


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
