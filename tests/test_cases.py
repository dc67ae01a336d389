"""Faults that users of other sandboxes have hit, on restored and on booted VMs."""

import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood.store import Store
from tests import support


def test_a_character_split_between_two_reads(vm):
    pieces = []
    source = 'import os,time; [(os.write(1,bytes([b])), time.sleep(.05)) for b in "ж語🙂".encode()]'
    result = fumehood.run(source, on_output=pieces.append, **vm)
    assert len(pieces) > 3, "the characters were never split"
    assert "".join(piece.text for piece in pieces) == result.stdout == "ж語🙂"
    assert b"".join(piece.data for piece in pieces) == result.stdout_bytes


def test_output_that_is_not_utf8(vm):
    async def scenario(_, execute):
        return await execute(r"printf 'a\377\000b'; printf '\376' >&2; exit 3"), await execute("echo next")

    result, following = support.in_one_sandbox(vm, scenario)
    assert (result.exit_code, result.stdout_bytes, result.stderr_bytes) == (3, b"a\xff\0b", b"\xfe")
    assert (result.stdout, result.stderr) == ("a\ufffd\0b", "\ufffd")
    assert following.stdout == "next\n"


@pytest.mark.slow
def test_the_end_of_the_output_survives_the_exit(qemu):
    expected = "".join(f"{number}\n" for number in range(1, 30001)) + "FIN"

    async def scenario(_, execute):
        return [(await execute("seq 1 30000; printf FIN")).stdout == expected for _ in range(200)]

    assert len(expected) == 168897
    assert support.in_one_sandbox(qemu, scenario) == [True] * 200


def test_the_start_of_the_output_is_kept(vm):
    result = fumehood.exec("printf xyz; printf uv >&2; exit 9", **vm)
    assert (result.stdout, result.stderr, result.exit_code, result.ok) == ("xyz", "uv", 9, False)


def test_hitting_the_output_cap_is_flagged(vm):
    async def scenario(_, execute):
        return [await execute(f"head -c {size} /dev/zero") for size in (1999, 2000, 2001, 5_000_000)]

    results = support.in_one_sandbox({**vm, "max_output_bytes": 2000}, scenario)
    assert [(len(result.stdout_bytes), result.truncated, result.exit_code) for result in results] == [
        (1999, False, 0),
        (2000, False, 0),
        (2000, True, 0),
        (2000, True, 0),
    ]


@pytest.mark.slow
def test_input_larger_than_a_pipe_buffer(qemu):
    data = random.Random(8).randbytes(60 << 20)

    async def scenario(_, execute):
        for size in (0, 65535, 65536, 65537, len(data)):
            result = await execute(["cat"], stdin=data[:size], timeout=300)
            assert (result.ok, result.truncated, result.stdout_bytes == data[:size]) == (True, False, True)
        return await execute(["head", "-c", "1"], stdin=data)

    head = support.in_one_sandbox({**qemu, "max_output_bytes": 64 << 20}, scenario)
    assert (head.stdout_bytes, head.exit_code) == (data[:1], 0)


def test_stdin_is_closed_when_none_was_given(vm):
    assert fumehood.run("import sys; print(len(sys.stdin.read()))", **vm).stdout == "0\n"


def test_a_timeout_ends_all_the_work(qemu):
    async def scenario(_, execute):
        beating = "trap '' TERM; setsid sh -c 'while :; do echo . >>/tmp/beat; sleep 0.2; done' & wait"
        return await execute(beating, timeout=2), await execute("wc -c </tmp/beat; sleep 1; wc -c </tmp/beat")

    result, sizes = support.in_one_sandbox(qemu, scenario)
    assert (result.timed_out, result.exit_code, result.signal) == (True, 137, signal.SIGKILL)
    first, second = map(int, sizes.stdout.split())
    assert first == second > 0


def test_output_from_before_a_timeout_is_kept(vm):
    timeout = 10 if vm["backend"] == "firecracker" else 2  # The rig is slow to reach the print.
    result = fumehood.run('import time; print("step 1"); time.sleep(99)', timeout=timeout, **vm)
    assert (result.timed_out, result.stdout) == (True, "step 1\n")


@pytest.mark.slow
def test_no_hidden_default_overrides_the_timeout():
    command = "sleep 70; echo made-it"
    ways = [{"backend": "qemu"}, {"backend": "qemu", "cold": True}]
    with ThreadPoolExecutor(4) as pool:
        calls = [pool.submit(fumehood.exec, command, timeout=100, **way) for way in ways]
        commands = [
            pool.submit(support.cli, "run", *support.flags(way), "--timeout", "100", "--", "sh", "-c", command)
            for way in ways
        ]
    assert [(call.result().stdout, call.result().exit_code) for call in calls] == [("made-it\n", 0)] * 2
    assert [(each.result().stdout, each.result().returncode) for each in commands] == [(b"made-it\n", 0)] * 2
    # The guest's clock must run at the host's rate.
    assert all(call.result().usage.wall_time > 69.5 for call in calls)


def test_death_by_signal_differs_from_an_exit(vm):
    async def scenario(_, execute):
        return [await execute(f"exit {code}") for code in (134, 124)]

    results = [fumehood.run("import os; os.abort()", **vm), *support.in_one_sandbox(vm, scenario)]
    assert [(result.exit_code, result.signal, result.timed_out, result.ok) for result in results] == [
        (134, signal.SIGABRT, False, False),
        (134, None, False, False),
        (124, None, False, False),
    ]


def test_out_of_memory_is_named(vm):
    hog = 'k=[b"m"*(8<<20) for _ in range(128)]'

    async def scenario(_, execute):
        return await execute(["python3", "-c", hog], timeout=200), await execute("exit 137")

    killed, plain = support.in_one_sandbox(vm, scenario)
    assert (killed.out_of_memory, killed.exit_code) == (True, 137)
    assert (plain.out_of_memory, plain.exit_code, plain.signal) == (False, 137, None)


def test_out_of_memory_is_named_in_the_waiting_python():
    result = fumehood.run('k=[b"m"*(8<<20) for _ in range(128)]', backend="qemu")
    assert (result.out_of_memory, result.timed_out) == (True, False)


def test_dev_fd_and_dev_stdin(vm):
    result = fumehood.exec(["bash", "-c", "paste <(echo L) <(echo R); echo in | cat /dev/stdin"], **vm)
    assert result.stdout == "L\tR\nin\n"


@pytest.mark.parametrize("user", ["root", "1000"])
def test_dev_shm(qemu, user):
    result = fumehood.run("import multiprocessing as m; print(m.Pool(2).map(abs,[-4,-5]))", user=user, **qemu)
    assert result.stdout == "[4, 5]\n"


def test_loopback_is_up_and_localhost_is_known(vm):
    source = (
        'import socket as s; a=s.create_server(("127.0.0.1",0)); '
        's.create_connection(("localhost",a.getsockname()[1]),2); print("ok")'
    )
    assert fumehood.run(source, **vm).stdout == "ok\n"


@pytest.mark.parametrize(("user", "expected"), [(None, "0:0 /root\n"), ("4242:4243", "4242:4243 /\n")])
def test_home_is_set_and_a_numeric_user_is_accepted(qemu, user, expected):
    assert fumehood.exec('echo "$(id -u):$(id -g) ${HOME:?}"', user=user, **qemu).stdout == expected


def test_clones_produce_different_random_numbers(vm):
    source = "import os,random; print(os.urandom(8).hex(), random.getrandbits(64), os.uname().nodename)"
    source += "; print(open('/proc/sys/kernel/random/boot_id').read())"
    rows = [fumehood.run(source, **vm).check().stdout.split() for _ in range(4)]
    assert [len(set(column)) for column in zip(*rows, strict=True)] == [4, 4, 4, 4]


@pytest.mark.slow
def test_the_clock_is_right_long_after_the_snapshot(vm, home):
    fumehood.exec(["true"], backend=vm["backend"])
    ages = [entry.age for entry in Store(home).entries("templates") if entry.record["backend"] == vm["backend"]]
    time.sleep(max(0, 30 - min(ages)))

    async def scenario(_, execute):
        return time.time(), float((await execute(["date", "+%s.%N"])).stdout), time.time()

    before, inside, after = support.in_one_sandbox(vm, scenario)
    assert before - 2 < inside < after + 2
