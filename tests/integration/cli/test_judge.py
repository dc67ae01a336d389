import fcntl
import json
import subprocess

import pytest

from tests.support import COMMAND, cli, wait_until

pytestmark = pytest.mark.usefixtures("on_process")

SUM = "print(sum(map(int, input().split())))"


@pytest.fixture
def directory(tmp_path):
    """A solution, and tests as people save them."""
    (tmp_path / "tests/secret").mkdir(parents=True)
    files = {
        "sum.py": SUM.encode(),
        "tests/2.in": "1 2\r\n".encode("utf-8-sig"),
        "tests/2.ans": "3 \r\n".encode("utf-16"),
    }
    files |= {"tests/10.in": b"5 5", "tests/10.out": b"10", "tests/secret/a.IN": b"0 0\n", "tests/secret/a.ans": b"0\n"}
    for name, content in (files | {"tests/.DS_Store": b"", "tests/notes.txt": b""}).items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def judge(directory, *words):
    return cli("judge", *words, cwd=directory, text=True)


def reports_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_solution_is_judged_on_a_directory(directory):
    done = judge(directory, "sum.py", "tests")
    assert [line.split()[:2] for line in done.stdout.splitlines()[1:4]] == [
        [name, "accepted"] for name in ("2", "10", "secret/a")
    ]
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "accepted: 3 of 3 cases passed")
    done = judge(directory, "sum.py", "tests", "--compare", "exact", "--all", "--json")
    cases = json.loads(done.stdout)["cases"]
    assert (done.returncode, [each["verdict"] for each in cases]) == (1, ["runtime_error", "wrong_answer", "accepted"])
    assert cases[1]["message"] == r"line 1: expected '10', got '10\n'"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sum.py"], "needs a SOLUTION and its TESTS"),
        (["sum.py", "nowhere"], "there is no directory nowhere"),
        (["sum.py", "tests", "--cpu-time", "fast"], "cpu_time cannot be 'fast'"),
        (["--batch", "sum.py", "tests"], "line 1 of sum.py is not JSON"),
    ],
)
def test_a_mistake_is_named(directory, words, cause):
    done = judge(directory, *words)
    assert (done.returncode, cause in done.stderr) == (125, True), done.stderr


def test_a_batch_resumes_with_nothing_lost_or_counted_twice(directory):
    lines = [{"id": f"s{n}", "code": f"import time; time.sleep(0.03); {SUM if n % 3 else ''}"} for n in range(30)]
    lines += [{"file": "sum.py", "cases": [{"stdin": "1 1", "expected": "2.1"}], "tolerance": 0.1}]
    (directory / "batch.jsonl").write_text("\r\n".join(map(json.dumps, lines)), "utf-16")
    output, words = directory / "batch.reports.jsonl", ["--batch", "batch.jsonl", "tests", "-j", "1"]
    with subprocess.Popen([*COMMAND, "judge", *words], cwd=directory) as first:
        wait_until(lambda: output.exists() and output.read_text().count("\n") >= 2)
        first.terminate()
    with output.open("a") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert "another command is writing" in judge(directory, *words).stderr
    kept = output.read_text()
    assert kept.count("\n") < len(lines)
    output.write_text(kept + '{"id": "s29", "ok": tr')

    done = judge(directory, *words, "--json")
    assert (done.returncode, json.loads(done.stdout)["verdicts"]) == (0, {"accepted": 21, "wrong_answer": 10})
    assert output.read_text().startswith(kept)
    assert [each["id"] for each in reports_in(output)] == [each.get("id", 31) for each in lines]
    assert "has changed since its report" in judge(directory, *words, "--cpu-time", "1").stderr


def test_a_submission_that_cannot_be_judged_gets_no_report_and_is_tried_again(directory):
    lines = [{"id": 1, "file": "late.py", "tests": "tests"}, {"id": 2, "file": "sum.py", "tests": "tests"}]
    (directory / "batch.jsonl").write_text("\n".join(map(json.dumps, lines)))
    done = judge(directory, "--batch", "batch.jsonl", "-o", "out")
    assert (done.returncode, [each["id"] for each in reports_in(directory / "out")]) == (125, [2])
    assert "submission 1: there is no file late.py" in done.stderr
    (directory / "late.py").write_text(SUM)
    done = judge(directory, "--batch", "batch.jsonl", "-o", "out")
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "2 of 2 judged: 2 accepted")
    assert "line 1 of sum.py is not a report" in judge(directory, "--batch", "batch.jsonl", "-o", "sum.py").stderr
    assert (directory / "sum.py").read_text() == SUM
