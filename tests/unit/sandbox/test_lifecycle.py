"""The state machine of a long-lived sandbox, on real controllers and the in-process backend."""

import asyncio
import dataclasses
import itertools
from contextlib import asynccontextmanager
from typing import get_args

import pytest

import fumehood
from fumehood.model.errors import ErrorCode, code_of
from fumehood.sandbox import oneshot
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.states import TRANSITIONS, Event, State
from fumehood.sandbox.sandbox import Sandbox
from fumehood.storage.store import Tenancy

REFUSALS = {
    "starting": (fumehood.InvalidInput, "has not started"),
    "running": (fumehood.InvalidInput, "has already started"),
    "paused": (fumehood.SandboxPaused, "is paused"),
    "closed": (fumehood.SandboxGone, "was closed"),
}


@asynccontextmanager
async def controller_in(state, plan):
    controller = LocalController(plan)
    try:
        if state != "starting":
            await controller.start()
        if state == "paused":
            await controller.pause()
        if state == "closed":
            await controller.close()
        assert controller.status == state
        yield controller
    finally:
        await controller.close()


async def use(controller):
    async with controller.use() as guest:
        await guest.agent.commands()


EVENTS = {
    "start": lambda controller: controller.start(),
    "use": use,
    "save": lambda controller: controller.snapshot("later"),
    "extend": lambda controller: controller.extend(60),
    "pause": lambda controller: controller.pause(),
    "resume": lambda controller: controller.resume(),
    "rollback": lambda controller: controller.rollback("earlier"),
    "close": lambda controller: controller.close(),
}


def test_the_table_and_these_tests_cover_every_state_and_event():
    assert set(TRANSITIONS) == set(REFUSALS) == set(get_args(State))
    assert set().union(*TRANSITIONS.values()) == {*EVENTS, "recover"} == set(get_args(Event))


@pytest.mark.parametrize(("state", "event"), list(itertools.product(TRANSITIONS, EVENTS)))
def test_each_event_in_each_state(plan, state, event):
    async def main():
        if event == "rollback":
            async with controller_in("running", plan()) as source:
                await source.snapshot("earlier")
        async with controller_in(state, plan()) as controller:
            if event in TRANSITIONS[state]:
                await EVENTS[event](controller)
            else:
                with pytest.raises(REFUSALS[state][0], match=REFUSALS[state][1]):
                    await EVENTS[event](controller)
            assert controller.status == TRANSITIONS[state].get(event, state)
            if controller.status == "running":
                await use(controller)

    asyncio.run(main())


@pytest.mark.parametrize("state", TRANSITIONS)
def test_recovery_in_each_state(plan, state):
    async def main():
        earlier = DetachedController(plan())
        async with Sandbox(_controller=earlier) as sandbox:
            await sandbox.files.write("a", "kept")
            await sandbox.pause()
            if state == "starting":
                await (later := DetachedController(plan(), id=earlier.id)).recover(None)
                assert later.status == TRANSITIONS[state]["recover"]
                async with Sandbox(_controller=later) as recovered:
                    await recovered.resume()
                    assert await recovered.files.read("a") == b"kept"
                return
            await {"running": sandbox.resume, "paused": sandbox.pause, "closed": sandbox.close}[state]()
            with pytest.raises(REFUSALS[state][0], match=REFUSALS[state][1]):
                await earlier.recover(None)
            assert sandbox.status == state

    asyncio.run(main())


@pytest.mark.parametrize("events", list(itertools.permutations(["pause", "resume", "close"])), ids=" ".join)
@pytest.mark.parametrize("state", ["running", "paused"])
def test_a_race_between_pause_resume_and_close_ends_closed(plan, state, events):
    async def main():
        async with controller_in(state, plan()) as controller:
            outcomes = await asyncio.gather(*(EVENTS[each](controller) for each in events), return_exceptions=True)
            assert controller.status == "closed"
        served = events.index("close") + 1
        assert outcomes[:served] == [None] * served
        assert all(isinstance(each, fumehood.SandboxGone) for each in outcomes[served:])
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())


def test_a_cancelled_pause_is_completed(plan):
    async def main():
        async with controller_in("running", plan()) as controller:
            pausing = asyncio.create_task(controller.pause())
            await asyncio.sleep(0)
            pausing.cancel()
            await asyncio.wait([pausing])
            assert (pausing.cancelled(), controller.status) == (True, "paused")
            await controller.resume()
            await use(controller)

    asyncio.run(main())


def test_a_process_survives_a_pause_and_fails_with_a_rollback(plan):
    async def main():
        async with Sandbox(_controller=LocalController(plan())) as sandbox:
            killed, lost = await sandbox.spawn(["sleep"]), await sandbox.spawn(["sleep"])
            await sandbox.pause()
            await sandbox.resume()
            await killed.kill("TERM")
            assert (await killed.wait()).signal == 15
            await sandbox.rollback(await sandbox.snapshot())
            with pytest.raises(fumehood.SandboxGone, match="rolled back"):
                await lost.wait()
            assert [each.pid for each in await sandbox.processes()] == [lost.pid]

    asyncio.run(main())


@pytest.mark.parametrize("limit", ["lifetime", "idle_timeout"])
@pytest.mark.parametrize(("action", "state"), [("close", "closed"), ("pause", "paused")])
def test_a_sandbox_expires(plan, limit, action, state):
    async def main():
        controller, changed = LocalController(plan(**{limit: 0.01}, on_expiry=action)), asyncio.Event()
        controller.on_change = changed.set
        async with Sandbox(_controller=controller) as sandbox:
            await changed.wait()
            assert sandbox.status == state
            with pytest.raises(REFUSALS[state][0]) as raised:
                await sandbox.exec(["echo"])
            assert code_of(raised.value) is (ErrorCode.EXPIRED if state == "closed" else None)

    asyncio.run(main())


def test_a_crash_closes_the_sandbox_and_fails_its_calls(plan):
    async def main():
        async with Sandbox(_controller=(controller := LocalController(plan()))) as sandbox:
            process = await sandbox.spawn(["sleep"])
            async with controller.use() as guest:
                await guest.machine.destroy()
            with pytest.raises(fumehood.SandboxGone, match="the machine has stopped"):
                await process.wait()
            assert sandbox.status == "closed"

    asyncio.run(main())


@pytest.mark.parametrize("tasks", ["background", "calls"])
def test_a_background_task_that_dies_is_logged_and_fails_its_sandbox(plan, caplog, tasks):
    async def die():
        raise KeyError("a bug")

    async def main():
        async with Sandbox(_controller=(controller := LocalController(plan()))) as sandbox:
            process = await sandbox.spawn(["sleep"])
            getattr(controller, tasks).start(die())
            with pytest.raises(fumehood.SandboxGone, match=r"a background task .* failed: KeyError\('a bug'\)"):
                await process.wait()
            assert sandbox.status == "closed"

    asyncio.run(main())
    assert [(each.getMessage(), each.exc_info[0]) for each in caplog.records] == [
        ("A background task failed", KeyError)
    ]


@pytest.mark.parametrize("options", [{"workspace": "/no/such"}, {"mounts": [fumehood.Mount("/no/such", "/m")]}])
def test_a_one_shot_run_checks_its_options_before_it_looks_for_the_image(plan, options):
    with pytest.raises(fumehood.NotFound, match="no directory /no/such"):
        asyncio.run(oneshot.session(plan(image="@unheard-of", **options)).__aenter__())


def test_a_pooled_sandbox_takes_the_quota_of_the_request_that_gets_it(plan):
    def plan_with(quota):
        return (made := plan()).replace(context=dataclasses.replace(made.context, tenancy=Tenancy("alice", quota)))

    async def main():
        async with Sandbox(_controller=(controller := DetachedController(plan_with(0)))) as sandbox:
            with pytest.raises(fumehood.QuotaExceeded):
                await sandbox.snapshot()
            await controller.reassign(plan_with(None))
            await sandbox.snapshot()

    asyncio.run(main())
