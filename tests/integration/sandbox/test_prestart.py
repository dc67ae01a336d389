"""Sandboxes that are started ahead for a process that repeats `run` or `exec`."""

import asyncio
import os
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

import fumehood
from fumehood.sandbox import local_provider, prestart
from tests import support
from tests.helpers import matrix

MARK = "import os, socket; print(socket.gethostname(), os.urandom(8).hex(), os.listdir('/tmp')); open('/tmp/mark', 'w')"


@pytest.fixture(autouse=True)
def _enabled(no_leaks, monkeypatch):
    monkeypatch.delenv("FUMEHOOD_PRESTART")
    monkeypatch.setattr(local_provider, "_recent_shapes", [])
    yield
    prestart.close()


def waiting():
    return [each for spares in list(prestart._prestarter._spares) for each in spares.pool.ready]


def is_sleeping(pid):
    with suppress(OSError):
        return support.status(pid)["Name"] == "sleep"


def warm(**options):
    """Make two calls, and return the ids of the sandboxes that then wait."""
    before = len(waiting())
    for _ in range(2):
        fumehood.exec(["true"], **options).check()
    support.wait_until(lambda: len(waiting()) >= before + 2)
    return {each.id for each in waiting()}


@pytest.mark.thorough_on("qemu")
@matrix.on("live", firecracker=False)
def test_each_call_gets_an_unused_sandbox_that_was_waiting(backend_options):
    ahead = warm(**backend_options)
    lines = [fumehood.run(MARK, **backend_options).check().stdout.split() for _ in range(5)]
    names, random_numbers, listings = map(set, zip(*lines, strict=True))
    assert (ahead < names, len(names), len(random_numbers), listings) == (True, 5, 5, {"[]"})


def test_one_call_or_a_setting_of_zero_starts_nothing_ahead(on_process, monkeypatch):
    fumehood.exec(["true"])
    assert support.descendants(os.getpid()) == []
    monkeypatch.setenv("FUMEHOOD_PRESTART", "0")
    for _ in range(3):
        fumehood.exec(["true"])
    assert support.descendants(os.getpid()) == []


def test_a_call_with_other_limits_or_rights_gets_its_own_sandbox(on_process, tmp_path):
    ahead = warm()
    for options in ({"memory_mib": 128}, {"max_processes": 9}, {"workspace": tmp_path}, {"cold": True}):
        assert fumehood.exec(["hostname"], **options).stdout.strip() not in ahead
    result = fumehood.exec('hostname; id -u; echo "$A"; cat a', user="7", env={"A": "b"}, files={"a": "c"})
    name, *rest = result.stdout.split()
    assert (name in ahead, rest) == (True, ["7", "b", "c"])


def test_what_waits_is_bounded_and_is_released_when_idle(on_process, monkeypatch):
    monkeypatch.setattr(prestart, "MAX_SHAPES", 1)
    first = warm()
    for _ in range(2):
        fumehood.exec(["true"], memory_mib=128)
    support.wait_until(lambda: len(waiting()) == 2)
    assert not first & {each.id for each in waiting()}
    monkeypatch.setattr(prestart, "IDLE_TIMEOUT", 0.1)
    fumehood.exec(["true"], memory_mib=128)
    support.wait_until(lambda: support.descendants(os.getpid()) == [])


def test_a_sandbox_that_died_while_it_waited_is_not_used(on_process):
    ahead = warm()
    for controller in waiting():
        os.kill(controller._guest.machine.resources.pid, 9)
    support.wait_until(lambda: not ahead & {each.id for each in waiting()})
    assert fumehood.exec(["hostname"]).check().stdout.strip() not in ahead


def test_an_asyncio_caller_keeps_its_callbacks_and_its_loop_to_itself(on_process):
    async def main():
        async def on_output(piece):
            seen.append((piece.text.strip() in ahead, threading.get_ident()))
            running.cancel()

        running = asyncio.create_task(fumehood.aio.exec("sleep 99 & sleep 0.1; hostname; wait", on_output=on_output))
        await asyncio.wait([running])
        assert not any(map(is_sleeping, support.descendants(os.getpid())))
        results = await asyncio.gather(*(fumehood.aio.run(f"print({number})") for number in range(6)))
        return running.cancelled(), [int(each.stdout) for each in results], len(asyncio.all_tasks())

    ahead, seen = warm(), []
    assert asyncio.run(main()) == (True, list(range(6)), 1)
    assert seen == [(True, threading.get_ident())]


CALLER = """
import fumehood, os, sys
for number in range(4):
    print(fumehood.run(f"print({number})").stdout, end="", flush=True)
if child := os.fork():
    os.waitpid(child, 0)
print(fumehood.run("print(4)").stdout, end="", flush=True)
if child and sys.argv[1] == "killed":
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("ending", ["exits", "killed"])
def test_nothing_outlives_the_caller_or_its_fork(on_process, home, ending):
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", CALLER, ending], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (list("012344"), "")
    if ending == "killed":
        support.wait_until(lambda: not list(home.glob("run/*")))
    assert list(home.glob("run/*")) == []
