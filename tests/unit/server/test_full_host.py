"""Requests that wait for room on a full host."""

import asyncio

import pytest

import fumehood
from fumehood.images import image


async def until_queued(server, count):
    async with asyncio.timeout(60):
        while server.services.admission.waiting != count:
            await asyncio.sleep(0.005)


def test_forks_wait_without_holding_any_room(serve):
    async def scenario(server):
        (admission := server.services.admission).machines = 5
        async with await server.connect("alice") as alice, await server.connect("bob") as bob, alice.Sandbox() as sb:

            async def fork_and_close():
                for each in (forks := await sb.fork(3)):
                    await each.close()
                return len(forks)

            others = [await bob.Sandbox() for _ in range(4)]
            forking = asyncio.gather(fork_and_close(), fork_and_close())
            await until_queued(server, 2)
            for closed, each in enumerate(others[:2], 1):
                await each.close()
                assert admission.in_use["machines"] == 5 - closed
            for each in others[2:]:
                await each.close()
            assert await forking == [3, 3]
            for count in (5, 6):  # The sandbox itself takes one of the five.
                with pytest.raises(fumehood.QuotaExceeded, match="more than this whole host has"):
                    await sb.fork(count)
        assert not +admission.in_use

    serve(scenario)


@pytest.mark.parametrize("change", ["replaced", "resized", "removed"])
def test_a_queued_create_gets_the_snapshot_as_it_is_when_there_is_room(serve, change):
    async def scenario(server):
        async with await server.connect("alice") as alice:
            async with alice.Sandbox() as old:
                await old.snapshot("base")
            async with alice.Sandbox(memory_mib=512 if change == "resized" else 256) as new:
                server.services.admission.machines = 1
                await new.files.write("note", "new")
                creating = asyncio.ensure_future(alice.Sandbox(snapshot="base"))
                await until_queued(server, 1)
                await (alice.remove_snapshot("base") if change == "removed" else new.snapshot("base"))
            if change == "removed":
                with pytest.raises(fumehood.NotFound):
                    await creating
            else:
                async with await creating as made:
                    assert await made.files.read("note") == b"new"
                    assert server.services.admission.in_use["memory_mib"] == (512 if change == "resized" else 256)

    serve(scenario)


def test_a_snapshot_can_be_removed_while_a_create_waits_for_its_turn_to_start(serve):
    async def scenario(server):
        async with await server.connect("alice") as alice:
            async with alice.Sandbox() as old:
                await old.files.write("note", "old")
                await old.snapshot("base")
            server.services.tenant_store.named("alice").starts = turn = asyncio.Semaphore(0)
            creating = asyncio.ensure_future(alice.Sandbox(snapshot="base"))
            while not server.services.manager.starting and not creating.done():
                await asyncio.sleep(0.005)
            await alice.remove_snapshot("base")
            turn.release()
            async with await creating as made:
                assert await made.files.read("note") == b"old"

    serve(scenario)


def test_an_image_can_be_removed_while_a_run_waits_for_its_turn_to_start(serve):
    async def scenario(server):
        async with await server.connect("alice") as alice:
            store = server.services.planner.context(tenant := server.services.tenant_store.named("alice")).store
            entry = await image.tag(store, image.of(image.existing(store, image.DEFAULT)), "own:latest", "build")
            tenant.starts = asyncio.Semaphore(0)
            running = asyncio.ensure_future(alice.exec("true", image="own"))
            while not tenant.starts._waiters and not running.done():
                await asyncio.sleep(0.005)
            store.discard(entry)
            tenant.starts.release()
            assert (await running).ok

    serve(scenario)
