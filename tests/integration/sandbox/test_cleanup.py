"""Nothing of a sandbox is left, however its caller ends. `conftest.py` checks the ordinary ends after each test."""

import asyncio
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

import fumehood
from tests import support
from tests.helpers import matrix
from tests.support import COMMAND, descendants, is_running, wait_until

FOR_EVER = ["sh", "-c", "echo up; sleep 999"]


@contextmanager
def caller(command):
    """Start a process with a running sandbox, and find its descendants."""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, process_group=0) as process:
        try:
            assert process.stdout.readline() == b"up\n"
            yield process, descendants(process.pid)
        finally:
            process.kill()


def command_line(options):
    return [*COMMAND, "run", *support.flags(options), "--timeout", "none", "--", *FOR_EVER]


def leftovers(home, run_dir, processes):
    return [*home.glob("run/*"), *support.cgroups(run_dir.name), *filter(is_running, processes)]


@pytest.mark.thorough_on("firecracker")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
@matrix.on("commands")
def test_an_interrupted_command_has_cleaned_up_when_it_exits(backend_options, home, number):
    with caller(command_line(backend_options)) as (process, processes):
        (run_dir,) = home.glob("run/*")
        assert len(processes) >= 2
        os.killpg(process.pid, number)
        assert process.wait() == 128 + number
        assert leftovers(home, run_dir, processes) == []


def test_ctrl_c_in_the_library_cleans_up_before_it_is_raised(home):
    with pytest.raises(KeyboardInterrupt):
        fumehood.exec(FOR_EVER, timeout=None, on_output=lambda _: signal.raise_signal(signal.SIGINT))
    assert (descendants(os.getpid()), list(home.glob("run/*"))) == ([], [])


@matrix.on("commands", booted=True)
def test_nothing_is_left_after_the_caller_is_killed(backend_options, home):
    with caller(command_line(backend_options)) as (process, processes):
        (run_dir,) = home.glob("run/*")
        os.killpg(process.pid, signal.SIGKILL)
        wait_until(lambda: leftovers(home, run_dir, processes) == [])


def test_nothing_is_left_after_a_caller_with_a_forked_child_is_killed(home):
    source = f"""
import os, fumehood
def fork(_):
    if os.fork() == 0:
        os.read(0, 1)
        os._exit(0)
    print("up", flush=True)
fumehood.exec({FOR_EVER}, timeout=None, on_output=fork)"""
    with subprocess.Popen([sys.executable, "-c", source], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"up\n"
        processes = descendants(process.pid)
        process.kill()
        wait_until(lambda: not list(home.glob("run/*")) and len(list(filter(is_running, processes))) == 1)


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands")
def test_the_next_run_clears_up_if_the_watchdog_was_killed_too(backend_options, home):
    with caller(command_line(backend_options)) as (process, processes):
        (run_dir,) = home.glob("run/*")
        os.kill(next(pid for pid in processes if support.status(pid)["Name"] == "sh"), signal.SIGKILL)
        process.kill()
        process.wait()
    assert run_dir.exists()
    assert support.cli("run", *support.flags(backend_options), "--", "true").returncode == 0
    wait_until(lambda: leftovers(home, run_dir, processes) == [])


def test_another_process_leaves_a_live_sandbox_alone(home):
    with caller(command_line({"backend": "qemu"})) as (process, processes):
        (run_dir,) = home.glob("run/*")
        assert support.cli("run", "--", "true").returncode == 0
        assert run_dir.exists() and all(map(is_running, processes))
        process.terminate()
        process.wait()


def test_cancelling_a_run_at_any_moment_leaks_nothing(home):
    async def main():
        await fumehood.aio.exec(["true"])
        descriptors = os.listdir("/proc/self/fd")
        for delay in (0, 0.001, 0.003, 0.01, 0.03, 0.05, 0.1, 0.2, 0.5):
            task = asyncio.create_task(fumehood.aio.exec(FOR_EVER))
            await asyncio.sleep(delay)
            while not task.done():  # Again and again, so that the clean-up is cancelled too.
                task.cancel()
                await asyncio.sleep(0.001)
            assert task.cancelled()
            assert (descendants(os.getpid()), list(home.glob("run/*"))) == ([], [])
        assert len(os.listdir("/proc/self/fd")) <= len(descriptors)  # One from before may have been closed since.

    asyncio.run(main())


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands")
def test_a_killed_vmm_is_an_error_and_never_an_exit_code(backend_options):
    async def scenario(sandbox, execute):
        asyncio.get_running_loop().call_later(1, os.kill, sandbox.machine.resources.pid, signal.SIGKILL)
        return await execute(FOR_EVER, timeout=100)

    with pytest.raises(fumehood.SandboxGone, match="has stopped"):
        support.in_one_sandbox(backend_options, scenario)
