"""A submission gains nothing from an earlier case, from its parent or from a child that it leaves running."""

import os

import pytest

import fumehood
from fumehood import Case
from tests.helpers import matrix

EXECUTE = "import ctypes, os, signal, sys, time\nlibc = ctypes.CDLL(None)\nexec(sys.stdin.read())"

LEAVE_FILES = """
for line in open("/proc/self/mountinfo").readlines() + ["- - - - /var/tmp", "- - - - /submission", "- - - - /run/lock"]:
    if not (place := line.split()[4]).startswith("/proc"):
        try:
            open(f"{place}/left" if os.path.isdir(place) else place, "a").write("left")
        except OSError:
            pass
print(os.path.exists("/tmp/left"), os.path.exists("/dev/shm/left"))
"""
FIND_FILES = """
places = {line.split()[4] for line in open("/proc/self/mountinfo")} | {"/var/tmp", "/submission", "/run/lock"}
print([each for each in places if os.path.exists(f"{each}/left")], "left" in open("/etc/hosts").read())
"""
LEAVE_IPC = """
libc.shmget(77, 4096, 0o1666), libc.semget(77, 1, 0o1666), libc.msgget(77, 0o1666)
libc.mq_open(b"/left", os.O_CREAT | os.O_RDWR, 0o666, None)
libc.syscall(217 if os.uname().machine == "aarch64" else 248, b"user", b"left", b"x", 1, -4)
"""
FIND_IPC = """
print(libc.shmget(77, 0, 0), libc.semget(77, 0, 0), libc.msgget(77, 0), libc.mq_open(b"/left", os.O_RDWR))
print(os.path.exists("/proc/keys") and "left" in open("/proc/keys").read())
"""
LEAVE_PROCESSES = """
for hops in (0, 2000):
    if os.fork() == 0:
        os.setsid()
        for _ in range(hops):
            if os.fork():
                os._exit(0)
        time.sleep(0.2), print("late", flush=True), time.sleep(999)
"""
FIND_PROCESSES = """
time.sleep(0.3)
print({int(name) for name in os.listdir("/proc") if name.isdecimal()} - {1, os.getpid(), os.getppid()})
"""


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("live", firecracker=False)
def test_a_case_finds_nothing_that_an_earlier_one_left(judge, language):
    cases = [Case(LEAVE_FILES, "True True"), Case(FIND_FILES, "[] False")]
    cases += [Case(LEAVE_IPC, ""), Case(FIND_IPC, "-1 -1 -1 -1 False")]
    cases += [Case(LEAVE_PROCESSES + "os._exit(0)", ""), Case(FIND_PROCESSES, "set()")]
    cases += [
        Case("sys.left = os.environ['LEFT'] = '1'", ""),
        Case("print(hasattr(sys, 'left'), 'LEFT' in os.environ)", "False False"),
    ]
    report = judge(EXECUTE, language=language, cases=cases)
    # On a busy host, the child may print before its parent has had the time to exit.
    failed = [each for each in report.cases if each.verdict != "accepted" and "late" not in each.message]
    assert not failed and report.cases[5].verdict == "accepted"


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("live", firecracker=False)
def test_attacking_the_parent_only_fails_that_case(judge, language):
    tamper = "try: open(f'/proc/{os.getppid() or 1}/mem', 'r+b')\nexcept OSError: print('refused')"
    attacks = [f"print(3, flush=True); os.kill(os.getppid(), signal.{name})" for name in ("SIGKILL", "SIGTERM")]
    cases = [Case(tamper, "refused"), *(Case(each, "3") for each in attacks), Case("print(3)", "3")]
    cases += [Case("try: os.kill(1, 9)\nexcept OSError: pass\nprint(4)", "3"), Case("print(3)", "3")]
    report = judge(EXECUTE, language=language, cases=cases)
    expected = ["accepted", "runtime_error", "runtime_error", "accepted", "wrong_answer", "accepted"]
    assert [each.verdict for each in report.cases] == expected


@pytest.mark.usefixtures("on_process")
def test_stopping_the_fork_server_runs_out_the_clock():
    cases = [Case("print(3); os.kill(os.getppid(), signal.SIGSTOP)", "3"), Case("print(3)", "3")]
    report = fumehood.judge(EXECUTE, cases=cases, wall_time=0.5, stop_on_failure=False)
    assert [each.verdict for each in report.cases] == ["time_limit", "accepted"]


@pytest.mark.usefixtures("on_process")
def test_no_answer_and_no_later_input_is_sent_to_the_sandbox(monkeypatch):
    from fumehood.wire.link import Link

    def send(link, kind, stream, payload=b"", original=Link.send):
        sent.append(bytes(payload) if not isinstance(payload, list | tuple) else b"".join(payload))
        return original(link, kind, stream, payload)

    sent = []
    monkeypatch.setattr(Link, "send", send)
    first, answer, later = (os.urandom(8).hex() for _ in range(3))
    report = fumehood.judge("print(input())", cases=[Case(first, answer), Case(later, later)])
    everything = b"".join(sent).decode(errors="replace")
    assert (report.verdict, [each in everything for each in (first, answer, later)]) == (
        "wrong_answer",
        [True, False, False],
    )


@pytest.mark.parametrize("backend", matrix.some_thorough(["process", "gvisor"], "gvisor"))
def test_the_same_holds_for_a_caller_who_is_not_root(unprivileged, home, backend):
    unprivileged.install(home)
    cases = [(LEAVE_FILES, "True True"), (FIND_FILES, "[] False"), (LEAVE_PROCESSES + "os._exit(0)", "")]
    cases += [(FIND_PROCESSES, "set()"), ("x = b'x' * (100 << 20)", ""), ("while True: pass", "")]
    cases += [("import threading\nfor _ in range(8): threading.Thread(target=time.sleep, args=[0.1]).start()", "")]
    program = (
        "import fumehood\n"
        f"cases = [fumehood.Case(*each) for each in {cases!r}]\n"
        f"limits = dict(backend={backend!r}, memory_mib=64, cpu_time=1.5, wall_time=60, stop_on_failure=False)\n"
        f"report = fumehood.judge({EXECUTE!r}, cases=cases, **limits)\n"
        "print(*(each.verdict for each in report.cases))"
    )
    verdicts = unprivileged.run([unprivileged.python, "-c", program]).split()
    assert verdicts[:2] + verdicts[3:] == ["accepted"] * 3 + ["memory_limit", "time_limit", "accepted"]
