import time

import pytest

import fumehood
from tests import support

FORK_UNTIL_REFUSED = """
import errno, os, time
for count in range(1, 100):
    try:
        if os.fork() == 0:
            time.sleep(99)
    except OSError as error:
        print(count, errno.errorcode[error.errno])
        break
"""
HANG_THE_KERNEL = "echo before; sleep 1; echo 0 >/proc/sys/kernel/panic; echo c >/proc/sysrq-trigger"


def test_processes(clone):
    assert fumehood.run(FORK_UNTIL_REFUSED, max_processes=5, **clone).stdout == "5 EAGAIN\n"


@pytest.mark.slow
def test_cpus_memory_and_a_disk_larger_than_the_memory():
    script = "nproc; awk '/MemTotal/ {print $2}' /proc/meminfo; cat /dev/zero >big; stat -c %s big"
    result = fumehood.exec(script, cpus=2, memory_mib=128, disk_mib=200, timeout=200)
    cpus, memory_kib, written = map(int, result.stdout.split())
    assert cpus == 2
    assert 64 << 10 < memory_kib < 128 << 10
    assert 180 << 20 < written < 200 << 20
    assert "No space left on device" in result.stderr
    assert not result.out_of_memory


def test_a_full_disk_gives_its_errno(clone):
    source = "import os; os.posix_fallocate(os.open('big', os.O_WRONLY | os.O_CREAT), 0, 1100 << 20)"
    assert "OSError: [Errno 28] No space left on device" in fumehood.run(source, **clone).stderr


def test_each_stream_has_its_own_cap():
    result = fumehood.exec("printf 12345 >&2; printf abc", max_output_bytes=3)
    assert (result.stdout, result.stderr, result.truncated) == ("abc", "123", True)


def test_endless_output_ends_at_the_timeout():
    result = fumehood.exec(["yes"], timeout=3, max_output_bytes=1 << 20)
    assert (result.timed_out, result.truncated, len(result.stdout_bytes)) == (True, True, 1 << 20)


def test_a_timeout_holds_when_the_kernel_hangs(clone):
    result = fumehood.exec(HANG_THE_KERNEL, timeout=8, collect=["*"], **clone)
    assert (result.timed_out, result.exit_code, result.stdout) == (True, 137, "before\n")


def test_a_crashed_kernel_is_an_error_with_the_console_and_the_output(clone):
    with pytest.raises(fumehood.SandboxGone, match="Kernel panic") as raised:
        fumehood.exec("echo before; sleep 1; echo c >/proc/sysrq-trigger", timeout=120, **clone)
    assert raised.value.result.stdout == "before\n"


def test_a_slow_listener_does_not_cause_a_timeout():
    result = fumehood.exec("echo a; sleep 0.2; echo b", timeout=3, on_output=lambda _: time.sleep(2.5))
    assert (result.ok, result.stdout) == (True, "a\nb\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "attack",
    [
        "kill -9 -1; kill -9 1; kill -9 $$",
        "rm -rf --no-preserve-root / 2>/dev/null",
        "f() { f | f & }; f 2>/dev/null; sleep 99",
        "cat /dev/zero >/dev/shm/a; cat /dev/zero >/dev/b; tail /dev/zero",
    ],
)
def test_the_agent_outlives(attack):
    async def scenario(sandbox, execute):
        await execute(["bash", "-c", attack], timeout=20 if attack.startswith("f()") else 200)
        return sandbox.connection.failed, await execute(["/no/such/program"], timeout=100)

    failed, after = support.in_one_sandbox({"max_processes": 100}, scenario)
    assert not failed
    assert after.exit_code == 127 or after.out_of_memory
