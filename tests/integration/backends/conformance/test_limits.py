import time

import pytest

import fumehood
from fumehood.agent_client import calls
from tests import support
from tests.helpers import matrix

HANG_THE_KERNEL = "echo before; sleep 1; echo 0 >/proc/sys/kernel/panic; echo c >/proc/sysrq-trigger"


@pytest.mark.thorough_on("gvisor", "firecracker")
@matrix.on("commands", "max_processes", exhausting=True)
def test_the_process_limit_is_enforced(backend_options):
    if not matrix.is_vm(backend_options):
        result = fumehood.run(support.FORK_UNTIL_REFUSED, max_processes=5, user="7", timeout=200, **backend_options)
        assert result.stdout == "5 EAGAIN\n"
    assert (
        fumehood.run(support.FORK_UNTIL_REFUSED, max_processes=5, timeout=200, **backend_options).stdout == "5 EAGAIN\n"
    )


@pytest.mark.thorough
@pytest.mark.slow
def test_a_vm_has_the_requested_cpus_and_memory():
    script = "nproc; awk '/MemTotal/ {print $2}' /proc/meminfo"
    cpus, memory_kib = map(
        int, fumehood.exec(script, backend="qemu", cpus=2, memory_mib=128, disk_mib=200).stdout.split()
    )
    assert (cpus, 64 << 10 < memory_kib < 128 << 10) == (2, True)


@pytest.mark.thorough
@pytest.mark.slow
@matrix.on("commands", "disk_mib", firecracker=False, exhausting=True)
def test_a_disk_larger_than_the_memory(backend_options):
    script = "head -c 300M /dev/zero >big; stat -c %s big"
    result = fumehood.exec(script, cpus=2, memory_mib=128, disk_mib=200, timeout=400, **backend_options)
    assert 180 << 20 < int(result.stdout) <= 200 << 20
    assert "No space left on device" in result.stderr
    assert not result.out_of_memory


@pytest.mark.thorough_on("gvisor-connect")
@pytest.mark.slow
@matrix.on("commands", "cpus", firecracker=False)
def test_the_cpu_limit_is_enforced(backend_options):
    """The allowance is for gVisor's own half a processor, and for a sandbox's start."""
    result = fumehood.exec("for i in 1 2 3 4; do while :; do :; done & done; wait", timeout=4, **backend_options)
    allowed = (1.5 if backend_options["backend"] == "gvisor" else 1) * result.usage.wall_time + 1
    assert result.usage.cpu_time < allowed or "cpus" in result.unenforced


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands", "disk_mib", exhausting=True)
def test_a_full_disk_gives_its_errno(backend_options):
    source = "import os; os.posix_fallocate(os.open('big', os.O_WRONLY | os.O_CREAT), 0, 1100 << 20)"
    assert "OSError: [Errno 28] No space left on device" in fumehood.run(source, timeout=200, **backend_options).stderr


@pytest.mark.thorough_on("qemu")
@matrix.on("commands", firecracker=False)
def test_each_stream_has_its_own_cap(backend_options):
    result = fumehood.exec("printf 12345 >&2; printf abc", max_output_bytes=3, **backend_options)
    assert (result.stdout, result.stderr, result.truncated) == ("abc", "123", True)


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.on("commands", firecracker=False)
def test_endless_output_ends_at_the_timeout(backend_options):
    result = fumehood.exec(
        ["yes"], timeout=matrix.time_to_start(backend_options), max_output_bytes=1 << 20, **backend_options
    )
    assert (result.timed_out, result.truncated, len(result.stdout_bytes)) == (True, True, 1 << 20)


@pytest.mark.thorough_on("firecracker")
@matrix.on("kernel")
def test_a_timeout_holds_when_the_kernel_hangs(backend_options):
    result = fumehood.exec(HANG_THE_KERNEL, timeout=8, collect=["*"], **backend_options)
    assert (result.timed_out, result.exit_code, result.stdout) == (True, 137, "before\n")


@pytest.mark.thorough_on("firecracker")
@matrix.on("kernel")
def test_a_crashed_kernel_is_an_error_with_the_console_and_the_output(backend_options):
    with pytest.raises(fumehood.SandboxGone, match="Kernel panic") as raised:
        fumehood.exec("echo before; sleep 1; echo c >/proc/sysrq-trigger", timeout=120, **backend_options)
    assert raised.value.result.stdout == "before\n"


def test_a_slow_output_callback_does_not_cause_a_timeout():
    delays = iter([6.2])
    result = fumehood.exec("echo a; sleep 0.2; echo b", timeout=6, on_output=lambda _: time.sleep(next(delays, 0)))
    assert (result.ok, result.stdout) == (True, "a\nb\n")


@pytest.mark.thorough_on("gvisor", "process")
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
@matrix.on("commands", "live", firecracker=False, exhausting=True)
def test_the_agent_survives_a_destructive_command(backend_options, monkeypatch, attack):
    if support.in_the_rig():
        monkeypatch.setattr(calls, "KILL_GRACE", 60)  # All is much slower there.

    async def scenario(sandbox, execute):
        await execute(["bash", "-c", attack], timeout=20 if attack.startswith("f()") else 200)
        return sandbox.agent.connection.failed, await execute(["/no/such/program"], timeout=100)

    failed, after = support.in_one_sandbox({**backend_options, "max_processes": 100}, scenario)
    assert not failed
    assert after.exit_code == 127 or after.out_of_memory
