"""Failures in the background are reported, and a blocking call's callbacks run in its caller's thread."""

import asyncio
import threading

import pytest

import fumehood
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.warm_pool import WarmPool


def test_a_failed_start_is_logged_though_nobody_waits(plan, caplog):
    class Failing(LocalController):
        async def start(self):
            raise fumehood.BootFailed("no room")

    async def main():
        await (pool := WarmPool(1, LocalFactory(Failing, plan()))).open()
        await pool._filling.wait()
        await pool.close()

    asyncio.run(main())
    assert "A pool's sandbox did not start: no room" in caplog.text


def test_on_output_runs_in_the_callers_thread(fake):
    threads = []

    def note(output):
        threads.append(threading.current_thread())
        sandbox.files.write("seen", output.data)  # On the event loop's thread, this would never return.

    fake.reply(stdout="hello", repeat=True)
    with fumehood.Pool(2) as pool, fumehood.Sandbox() as sandbox:
        assert [each.stdout for each in pool.map(["1"] * 10, on_output=note)] == ["hello"] * 10
        for call in (pool.run, pool.exec, sandbox.run, sandbox.exec, fumehood.run, fumehood.exec):
            call("1", on_output=note)
    assert threads == [threading.current_thread()] * 16


def test_an_error_in_on_output_ends_the_map(fake):
    fake.reply(stdout="hello", repeat=True)
    with fumehood.Pool(1) as pool:
        with pytest.raises(ZeroDivisionError):
            list(pool.map(["1"] * 3, on_output=lambda output: 1 / 0))
        assert pool.run("1").ok
