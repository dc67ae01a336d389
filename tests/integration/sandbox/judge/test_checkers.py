import os
import signal

import pytest

import fumehood
from fumehood import Case, Checker
from fumehood.sandbox.judge import checker, limits

pytestmark = pytest.mark.usefixtures("on_process")

# Any factor but 1 is right.
TESTLIB = """\
import os, sys
number, factor, _ = (open(path).read() for path in sys.argv[1:])
assert not os.path.exists("/submission/mine.txt")
if int(factor) == 1 or int(number) % int(factor):
    sys.exit(f"{int(factor)} will not do")
"""
KATTIS = """\
import sys
if int(open(sys.argv[1]).read()) % int(input()) == int(sys.argv[4]):
    sys.exit(42)
open(sys.argv[3] + "judgemessage.txt", "w").write("no factor")
sys.exit(43)
"""
CASES = [Case("4"), Case("9"), Case("6")]


def outcomes(report):
    return [(each.verdict, each.message) for each in report.cases]


def test_a_checker_decides_in_a_sandbox_of_its_own(tmp_path):
    (path := tmp_path / "check.py").write_bytes(TESTLIB.replace("\n", "\r\n").encode("utf-8-sig"))
    report = fumehood.judge("print(2)", cases=CASES, compare=path, files={"mine.txt": ""})
    assert outcomes(report) == [("accepted", ""), ("wrong_answer", "2 will not do")]
    source = "n = int(input()); print(2 // (n - 6) and 2)"
    report = fumehood.judge(source, cases=[Case("4"), Case("6"), Case("8")], compare=path, stop_on_failure=False)
    assert [each.verdict for each in report.cases] == ["accepted", "runtime_error", "accepted"]


def test_kattis_protocol():
    compare = Checker(KATTIS, protocol="kattis", args=["0"])
    report = fumehood.judge("print(2)", cases=CASES, compare=compare, stop_on_failure=False)
    assert outcomes(report) == [("accepted", ""), ("wrong_answer", "no factor"), ("accepted", "")]


def test_outputs_are_checked_in_rounds_once_too_many_wait(monkeypatch):
    monkeypatch.setattr(checker, "_MAX_WAITING_BYTES", 3)
    report = fumehood.judge("print(2)", cases=CASES * 2, compare=Checker(TESTLIB), stop_on_failure=False)
    assert [each.verdict for each in report.cases] == ["accepted", "wrong_answer", "accepted"] * 2


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def", "the checker does not compile"),
        ("import sys; sys.exit(3)", "the checker failed on case 1: it exited with 3"),
        ("import sys; print(1, file=sys.stderr); 1 / 0", "ZeroDivisionError"),
        ("while True: pass", "more than 0.3 s of CPU time"),
    ],
)
def test_a_checker_that_fails_gives_an_error_and_no_verdict(source, cause):
    with pytest.raises(fumehood.ProgramFailed, match=cause):
        fumehood.judge("print(2)", cases=CASES, compare=Checker(source, cpu_time=0.3))


def test_a_sandbox_that_dies_gives_an_error_and_no_verdict(monkeypatch):
    def kill_the_agent(run, progress):
        os.kill(run._guest.machine.resources.pid, signal.SIGKILL)

    monkeypatch.setattr(limits._Run, "_on_progress", kill_the_agent)
    with pytest.raises(fumehood.SandboxGone):
        fumehood.judge("import time; time.sleep(99)", cases=[Case("", "")])
