"""Each verdict, and what is measured for it. A case's input is the Python that the submission executes."""

import os
import subprocess
import sys
import tracemalloc

import pytest

import fumehood
from fumehood import Case
from tests.helpers import matrix

MIB = 1 << 20
EXECUTE = "import os, signal, sys, time\nexec(sys.stdin.read())"
SPIN = "def spin():\n    while True: pass\n"
# It overfills a pipe, so it returns only after several turns of the agent's loop, which takes any sample that is due.
WAIT_FOR_THE_AGENT = "assert os.write(2, bytes(1 << 18)) == 1 << 18"

on_each = matrix.on("live", firecracker=False)


def verdicts(report):
    return [each.verdict for each in report.cases]


@pytest.mark.thorough_on("qemu")
@on_each
def test_each_verdict(judge, language):
    scripts = {
        "print(3)": "accepted",
        "print(4)": "wrong_answer",
        "os._exit(0)": "wrong_answer",
        "print('passed')": "wrong_answer",
        "print(3); sys.exit(2)": "runtime_error",
        "print(3, flush=True); os.abort()": "runtime_error",
        "1 / 0": "runtime_error",
        "while True: print(3, ' ' * 999)": "output_limit",
        "x = b'x' * (100 << 20); print(3)": "memory_limit",
        "bytes(1 << 60)": "memory_limit",
        "os.memfd_create('unmeasured'); print(3)": "runtime_error",
        "print(3); print('x' * 200_000, file=sys.stderr)": "accepted",
    }
    cases = [Case(script, "3") for script in scripts]
    report = judge(EXECUTE, language=language, cases=cases, memory_mib=64, output_limit=100_000)
    assert dict(zip(scripts, verdicts(report), strict=True)) == scripts
    assert (report.verdict, report.ok, report.times_comparable) == (
        "wrong_answer",
        False,
        report.isolation != "emulated",
    )
    assert report.cases[1].message == "token 1: expected '3', got '4'"
    assert [(each.exit_code, each.signal) for each in report.cases[4:6]] == [(2, None), (134, 6)]
    assert report.cases[6].stderr.startswith('Traceback (most recent call last):\n  File "/submission/main.py", line 2')
    assert (len(report.cases[-1].stderr), report.cases[-1].truncated) == (4096, True)


@matrix.on("live")
def test_a_short_run_of_verdicts_on_every_backend(judge):
    scripts = ["open('left', 'x'); print(3)", "print(3, *os.listdir())", "x = b'x' * (100 << 20)", "print(4)"]
    report = judge(EXECUTE, cases=[Case(script, "3") for script in scripts], memory_mib=64, cpu_time=120)
    assert verdicts(report) == ["accepted", "accepted", "memory_limit", "wrong_answer"]


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@on_each
def test_time_is_cpu_time_with_children_and_threads(judge, language, backend_options):
    limit = 3 if matrix.is_vm(backend_options) else 0.8
    scripts = [
        "import threading; threading.Thread(target=spin).start()",
        # Linux does not charge a parent for the children that it ignores.
        "signal.signal(signal.SIGCHLD, signal.SIG_IGN)\n"
        "while True:\n"
        "    if os.fork() == 0: sum(range(10**6)); os._exit(0)\n"
        "    try: os.wait()\n"
        "    except OSError: pass",
    ]
    cases = [Case(SPIN + script, "") for script in scripts]
    report = judge(EXECUTE, language=language, cases=cases, cpu_time=limit, wall_time=600)
    assert [each.message for each in report.cases] == [f"it used more than {limit:g} s of CPU time"] * 2
    assert all(each.cpu_time > limit for each in report.cases)


@pytest.mark.thorough_on("qemu")
@on_each
def test_sleep_is_not_cpu_time_but_has_a_limit_of_its_own(judge, backend_options):
    limit = 6 if matrix.is_vm(backend_options) else 2
    naps = f"for _ in range(3): time.sleep(0.25); {WAIT_FOR_THE_AGENT}\nprint(3)"  # A stalled agent misses only one.
    cases = [Case(naps, "3"), Case("time.sleep(999)", "")]
    napped, slept = judge(EXECUTE, cases=cases, wall_time=limit).cases
    assert (napped.verdict, napped.wall_time > napped.cpu_time) == ("accepted", True)
    assert (slept.verdict, slept.message) == ("time_limit", f"it ran and slept for more than {limit} s")


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@on_each
def test_peak_memory_is_each_cases_own_with_its_children_and_files(judge, language):
    hold = "x = b'x' * (45 << 20); time.sleep(1.5)"
    scripts = [
        "x = b'x' * (70 << 20)",
        "",
        "os.kill(os.getppid(), 9)",
        f"for _ in range(3):\n    if os.fork() == 0: {hold}; time.sleep(99)\nos.wait()",
        "file = open('/dev/shm/x', 'wb')\nfor _ in range(120): file.write(b'x' * (1 << 20))\ntime.sleep(99)",
        "import mmap; file = open(sys.executable)\n"
        "maps = [mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) for _ in range(40)]\n"
        f"[each[0] for each in maps]; time.sleep(0.3); {WAIT_FOR_THE_AGENT}",
        # These share their pages, which count once.
        "x = b'x' * (45 << 20)\nfor _ in range(3):\n    if os.fork() == 0: time.sleep(99)\ntime.sleep(0.3)",
    ]
    report = judge(EXECUTE, language=language, cases=[Case(script, "") for script in scripts], memory_mib=110)
    assert verdicts(report) == [
        "accepted",
        "accepted",
        "runtime_error",
        "memory_limit",
        "memory_limit",
        "accepted",
        "accepted",
    ]
    assert 70 * MIB < report.cases[0].peak_memory < 100 * MIB
    assert 0 < report.cases[1].peak_memory < 35 * MIB > report.cases[2].peak_memory


@pytest.mark.thorough
@pytest.mark.usefixtures("on_process")
def test_waiting_in_vfork_is_sleep_too():
    script = "os.mkfifo('f'); opening = os.POSIX_SPAWN_OPEN, 9, 'f', 0, 0\n"
    script += "os.posix_spawn('/bin/true', ['true'], {}, file_actions=[opening])"
    assert fumehood.judge(EXECUTE, cases=[Case(script, "")], wall_time=0.5).verdict == "time_limit"


@pytest.mark.usefixtures("on_process")
def test_a_child_that_is_killed_for_memory_fails_only_its_own_case():
    script = "if os.fork() == 0: x = b'x' * (100 << 20); os._exit(0)\nos.wait()"
    report = fumehood.judge(EXECUTE, cases=[Case(script, ""), Case("", "")], memory_mib=32, stop_on_failure=False)
    assert verdicts(report) == ["memory_limit", "accepted"]


@pytest.mark.usefixtures("on_process")
def test_a_run_stops_at_the_first_failure_unless_told_otherwise():
    cases = [Case("1", "1", name="one"), Case("2", "0", name="two"), Case("3", "3")]
    report = fumehood.judge("print(input())", cases=cases)
    assert [(each.name, each.verdict) for each in report.cases] == [("one", "accepted"), ("two", "wrong_answer")]
    assert "1 passed, case two: token 1: expected '0', got '2'" in repr(report)
    broken = fumehood.judge("def", cases=cases)
    assert (broken.verdict, broken.cases) == ("compile_error", ())
    assert "SyntaxError" in broken.compile_output and '"main.py", line 1' in broken.compile_output


@pytest.mark.usefixtures("on_process")
def test_a_forked_python_looks_like_one_that_has_just_started(language):
    source = (
        "import atexit, helper, random, sys, threading, time\n"
        "print(__name__, __file__, sys.argv, sys.path[0], open('/dev/stdin').read(), open('data.txt').read())\n"
        "print(random.random(), file=sys.stderr)\n"
        "threading.Thread(target=lambda: (time.sleep(0.05), print('thread'))).start()\n"
        "atexit.register(print, 'atexit')"
    )
    expected = "__main__ /submission/main.py ['/submission/main.py'] /submission in data thread atexit"
    files = {"helper.py": "", "data.txt": "data"}
    report = fumehood.judge(source, language=language, files=files, cases=[Case("in", expected)] * 3)
    assert report.ok, report
    assert len({each.stderr for each in report.cases}) == 3


@pytest.mark.usefixtures("on_process")
def test_a_python_that_cannot_fork_starts_anew_for_each_case():

    files = {"lib/sitecustomize.py": "import sys; sys.modules['_ctypes'] = None"}
    source = "import os; print(os.getppid(), sorted(os.listdir('/proc/self/fd')))"
    cases = [Case("", "0 ['0', '1', '2', '3']")] * 2
    report = fumehood.judge(source, cases=cases, files=files, env={"PYTHONPATH": "/submission/lib"})
    assert report.ok, report


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
@on_each
def test_a_case_of_100_mib_streams_in_constant_memory(judge, tmp_path):
    with (path := tmp_path / "large").open("wb") as file:
        for _ in range(100):
            file.write(b"123456789012345\n" * (MIB // 16))
    tracemalloc.start()
    try:
        report = judge("cat", language="shell", image="@python", cases=[Case(path, path)], compare="exact", cpu_time=60)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report.ok, report
    assert peak < 30 * MIB and report.cases[0].peak_memory < 50 * MIB


@pytest.mark.thorough
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("backend", ["process", "gvisor"])
def test_1000_verdicts_on_a_busy_host_equal_the_quiet_ones(backend):
    """The first kind needs about half of its CPU time, so a wall clock would fail it once the host is busy."""

    def judged(scripts, cpu_time):
        cases = [Case(script, "") for script in scripts]
        return fumehood.judge(
            EXECUTE, cases=cases, cpu_time=cpu_time, wall_time=1.5 * cpu_time, memory_mib=32, **options
        )

    options = {"backend": backend, "stop_on_failure": False}
    work = "sum(range(10**7))"
    limit = 2 * sorted(each.cpu_time for each in judged([work] * 5, 60).cases)[2]
    kinds = {work: "accepted", SPIN + "spin()": "time_limit", "x = b'x' * (32 << 20)": "memory_limit"}
    kinds |= {"time.sleep(99)": "time_limit", "print(1)": "wrong_answer"}
    scripts = [work] + [work, work, "print(1)", "print(1)", "print(1)", *kinds] * 100
    expected = [kinds[script] for script in scripts[1:]]
    assert verdicts(judged(scripts, limit))[1:] == expected
    spin = [sys.executable, "-c", "import time\nend = time.time() + 3000\nwhile time.time() < end: pass"]
    spinners = [subprocess.Popen(spin) for _ in range(2 * os.cpu_count())]
    try:
        assert verdicts(judged(scripts, limit))[1:] == expected
    finally:
        for each in spinners:
            each.kill()
            each.wait()
