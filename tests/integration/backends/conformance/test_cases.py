"""Faults that users of other sandboxes have hit, on every Linux backend, restored and booted."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood.storage.store import Store
from tests import support
from tests.helpers import matrix, probe


def test_gvisor_also_starts_cold():
    assert fumehood.run("print(6 * 7)", backend="gvisor", cold=True).stdout == "42\n"


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands", booted=True)
def test_a_character_split_between_two_reads(backend_options):
    pieces, (readable, writable) = [], os.pipe()
    source = """import os
for byte in "ж語🙂".encode():
    os.write(1, bytes([byte]))
    os.read(0, 1)  # Until the caller has it."""

    def acknowledge(piece):
        pieces.append(piece)
        os.write(writable, b".")

    with open(readable, "rb", buffering=0) as pipe:
        result = fumehood.run(source, stdin=pipe, on_output=acknowledge, **backend_options)
        os.close(writable)
    assert [len(piece.data) for piece in pieces] == [1] * 9, "the characters were not split"
    assert "".join(piece.text for piece in pieces) == result.stdout == "ж語🙂"
    assert b"".join(piece.data for piece in pieces) == result.stdout_bytes


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands", "live", booted=True)
def test_output_that_is_not_utf8(backend_options):
    async def scenario(_, execute):
        return await execute(r"printf 'a\377\000b'; printf '\376' >&2; exit 3"), await execute("echo next")

    result, following = support.in_one_sandbox(backend_options, scenario)
    assert (result.exit_code, result.stdout_bytes, result.stderr_bytes) == (3, b"a\xff\0b", b"\xfe")
    assert (result.stdout, result.stderr) == ("a\ufffd\0b", "\ufffd")
    assert following.stdout == "next\n"


@pytest.mark.slow
@matrix.on("commands", "live", booted=True, firecracker=False)
@pytest.mark.thorough_on("qemu", "gvisor-connect", "gvisor")
def test_the_end_of_the_output_survives_the_exit(backend_options):
    expected = "".join(f"{number}\n" for number in range(1, 30001)) + "FIN"

    async def scenario(_, execute):
        return [(await execute("seq 1 30000; printf FIN")).stdout == expected for _ in range(200)]

    assert len(expected) == 168897
    assert support.in_one_sandbox(backend_options, scenario) == [True] * 200


@pytest.mark.thorough_on("firecracker", "qemu")
@matrix.on("commands", booted=True)
def test_the_start_of_the_output_is_kept(backend_options):
    result = fumehood.exec("printf xyz; printf uv >&2; exit 9", **backend_options)
    assert (result.stdout, result.stderr, result.exit_code, result.ok) == ("xyz", "uv", 9, False)


@pytest.mark.thorough_on("firecracker", "qemu")
@matrix.on("commands", "live", booted=True)
def test_hitting_the_output_cap_is_flagged(backend_options):
    async def scenario(_, execute):
        return [await execute(f"head -c {size} /dev/zero") for size in (1999, 2000, 2001, 5_000_000)]

    results = support.in_one_sandbox({**backend_options, "max_output_bytes": 2000}, scenario)
    assert [(len(result.stdout_bytes), result.truncated, result.exit_code) for result in results] == [
        (1999, False, 0),
        (2000, False, 0),
        (2000, True, 0),
        (2000, True, 0),
    ]


@pytest.mark.thorough_on("qemu")
@pytest.mark.slow
@matrix.on("commands", "live", booted=True, firecracker=False)
def test_input_larger_than_a_pipe_buffer(backend_options):
    data = random.Random(8).randbytes(60 << 20)

    async def scenario(_, execute):
        for size in (0, 65535, 65536, 65537, len(data)):
            result = await execute(["cat"], stdin=data[:size], timeout=300)
            assert (result.ok, result.truncated, result.stdout_bytes == data[:size]) == (True, False, True)
        return await execute(["head", "-c", "1"], stdin=data)

    head = support.in_one_sandbox({**backend_options, "max_output_bytes": 64 << 20}, scenario)
    assert (head.stdout_bytes, head.exit_code) == (data[:1], 0)


@pytest.mark.thorough_on("firecracker", "qemu")
@matrix.on("commands", booted=True)
def test_stdin_is_closed_when_none_was_given(backend_options):
    assert fumehood.run("import sys; print(len(sys.stdin.read()))", **backend_options).stdout == "0\n"


@pytest.mark.thorough_on("gvisor-connect")
@matrix.on("commands", "live", booted=True, firecracker=False)
def test_a_timeout_kills_every_process_of_the_command(backend_options):

    async def scenario(_, execute):
        beating = "trap '' TERM; setsid sh -c 'while :; do echo . >>/tmp/beat; sleep 0.2; done' & wait"
        result = await execute(beating, timeout=matrix.time_to_start(backend_options))
        return result, await execute("wc -c </tmp/beat; sleep 1; wc -c </tmp/beat")

    result, sizes = support.in_one_sandbox(backend_options, scenario)
    assert (result.timed_out, result.exit_code, result.signal) == (True, 137, signal.SIGKILL)
    first, second = map(int, sizes.stdout.split())
    assert first == second > 0


@pytest.mark.thorough_on("firecracker", "qemu")
@matrix.on("commands", booted=True)
def test_output_from_before_a_timeout_is_kept(backend_options):
    result = fumehood.run(
        'import time; print("step 1"); time.sleep(99)', timeout=matrix.time_to_start(backend_options), **backend_options
    )
    assert (result.timed_out, result.stdout) == (True, "step 1\n")


@pytest.mark.slow
@pytest.mark.parametrize("booted", matrix.some_thorough([False, True], True))
def test_no_hidden_default_overrides_the_timeout(shared_tenant, booted):
    command = "sleep 70; echo made-it"
    every = [
        each.values[0]
        for each in matrix.cases("commands", booted=booted, firecracker=False)
        if "connect" not in each.id
    ]
    sandbox_path = shared_tenant.create()
    with shared_tenant.connect() as remote, ThreadPoolExecutor(2 * len(every) + 4) as pool:
        module = pool.submit(probe.run, {"backend": "wasm"}, "sleep", 70, timeout=100)
        calls = [pool.submit(fumehood.exec, command, timeout=100, **backend_options) for backend_options in every]
        commands = [
            pool.submit(
                support.cli, "run", *support.flags(backend_options), "--timeout", "100", "--", "sh", "-c", command
            )
            for backend_options in every
        ]
        calls.append(pool.submit(remote.exec, command, timeout=100))
        words = ("exec", "--timeout", "100", sandbox_path.rpartition("/")[2], "sh", "-c", command)
        commands.append(pool.submit(support.cli, *words, env=shared_tenant.variables))
        over_http = pool.submit(shared_tenant.ok, "POST", "/run", {"command": command, "timeout": 100})
    shared_tenant.ok("DELETE", sandbox_path)
    assert (over_http.result()["stdout"], over_http.result()["exit_code"]) == ("made-it\n", 0)
    assert [(call.result().stdout, call.result().exit_code) for call in calls] == [("made-it\n", 0)] * len(calls)
    assert [(each.result().stdout, each.result().returncode) for each in commands] == [(b"made-it\n", 0)] * len(
        commands
    )
    # The guest's clock must run at the host's rate.
    assert all(call.result().usage.wall_time > 69.5 for call in (*calls, module))
    assert module.result().ok


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands", "live", booted=True)
def test_death_by_signal_differs_from_an_exit(backend_options):
    async def scenario(_, execute):
        return [await execute(f"exit {code}") for code in (134, 124)]

    results = [
        fumehood.run("import os; os.abort()", **backend_options),
        *support.in_one_sandbox(backend_options, scenario),
    ]
    assert [(result.exit_code, result.signal, result.timed_out, result.ok) for result in results] == [
        (134, signal.SIGABRT, False, False),
        (134, None, False, False),
        (124, None, False, False),
    ]


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands", "live", booted=True, exhausting=True)
def test_out_of_memory_is_named(backend_options):
    hog = 'k=[b"m"*(8<<20) for _ in range(128)]'

    async def scenario(_, execute):
        return await execute(["python3", "-c", hog], timeout=200), await execute("exit 137")

    killed, plain = support.in_one_sandbox(backend_options, scenario)
    assert (killed.out_of_memory, killed.exit_code) == (True, 137)
    assert (plain.out_of_memory, plain.exit_code, plain.signal) == (False, 137, None)


@pytest.mark.thorough_on("gvisor", "process")
@matrix.on("commands", "templates", firecracker=False, exhausting=True)
def test_out_of_memory_is_reported_in_the_standby_python(backend_options):
    result = fumehood.run('k=[b"m"*(8<<20) for _ in range(128)]', timeout=200, **backend_options)
    assert (result.out_of_memory, result.timed_out) == (True, False)


@pytest.mark.thorough_on("firecracker", "gvisor-connect")
@matrix.on("commands", booted=True)
def test_dev_fd_and_dev_stdin(backend_options):
    result = fumehood.exec(["bash", "-c", "paste <(echo L) <(echo R); echo in | cat /dev/stdin"], **backend_options)
    assert result.stdout == "L\tR\nin\n"


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.parametrize("user", ["root", "1000"])
@matrix.on("commands", "user", booted=True, firecracker=False)
def test_dev_shm(backend_options, user):
    result = fumehood.run(
        "import multiprocessing as m; print(m.Pool(2).map(abs,[-4,-5]))", user=user, **backend_options
    )
    assert result.stdout == "[4, 5]\n"


@pytest.mark.thorough_on("firecracker", "gvisor-connect")
@matrix.on("commands", booted=True)
def test_loopback_is_up_and_localhost_is_known(backend_options):
    source = (
        'import socket as s; a=s.create_server(("127.0.0.1",0)); '
        's.create_connection(("localhost",a.getsockname()[1])); print("ok")'
    )
    assert fumehood.run(source, **backend_options).stdout == "ok\n"


@pytest.mark.thorough_on("gvisor-connect")
@pytest.mark.parametrize(("user", "expected"), [(None, "0:0 /root\n"), ("4242:4243", "4242:4243 /home/4242\n")])
@matrix.on("commands", "user", booted=True, firecracker=False)
def test_home_is_set_and_a_numeric_user_is_accepted(backend_options, user, expected):
    assert fumehood.exec('echo "$(id -u):$(id -g) ${HOME:?}"', user=user, **backend_options).stdout == expected


@pytest.mark.thorough_on("gvisor-connect")
@matrix.on("commands", booted=True)
def test_clones_produce_different_random_numbers(backend_options):
    source = "import os,random; print(os.urandom(8).hex(), random.getrandbits(64), os.uname().nodename)"
    if matrix.is_vm(backend_options):
        source += "; print(open('/proc/sys/kernel/random/boot_id').read())"
    rows = [fumehood.run(source, timeout=200, **backend_options).check().stdout.split() for _ in range(4)]
    assert [len(set(column)) for column in zip(*rows, strict=True)] == [4] * (4 if matrix.is_vm(backend_options) else 3)


@pytest.mark.thorough_on("gvisor-connect")
@pytest.mark.slow
@matrix.on("commands", "live", booted=True)
def test_the_clock_is_right_long_after_the_snapshot(backend_options, home):
    fumehood.exec(["true"], backend=backend_options["backend"])
    ages = [
        entry.age for entry in Store(home).entries("templates") if entry.record["backend"] == backend_options["backend"]
    ]
    time.sleep(max(0, 30 - min(ages, default=30)))

    async def scenario(_, execute):
        return float((await execute(["date", "+%s.%N"])).stdout), time.time()

    before = time.time()  # The guest's clock is behind by as long as the hello took to reach it.
    inside, after = support.in_one_sandbox(backend_options, scenario)
    assert before - 2 < inside < after + 2
