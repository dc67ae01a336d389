import asyncio
import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood.testing import Call, Fake


def test_answers_come_in_order_and_calls_are_recorded(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    pieces = []
    with Fake() as fake:
        fake.reply(stdout="é", files={"a": b"1"})
        fake.reply(stderr=b"\xff", exit_code=2)
        first = fumehood.run("source", args=["x"], on_output=pieces.append, isolation="emulated")
        second = asyncio.run(fumehood.aio.exec(["ls"], timeout=5))
        with pytest.raises(AssertionError, match=r"no answer for exec\('more'\)"):
            fumehood.exec("more")
    assert (first.stdout, first.files, first.backend, first.isolation) == ("é", {"a": b"1"}, "fake", "emulated")
    assert (second.stderr_bytes, second.ok) == (b"\xff", False)
    assert [piece.text for piece in pieces] == ["é"]
    assert fake.calls[:2] == [
        Call("run", "source", {"language": None, "args": ["x"], "isolation": "emulated"}),
        Call("exec", ["ls"], {"timeout": 5}),
    ]


def test_answers_can_match_repeat_and_fail():
    with Fake() as fake, ThreadPoolExecutor(2) as threads:
        fake.fail(fumehood.SandboxGone("lost"), when="^rm -rf")
        fake.reply(timed_out=True, when="sleep", repeat=True)
        results = list(threads.map(fumehood.exec, ["sleep 1", ["sleep", "2"]]))
        with pytest.raises(fumehood.SandboxGone, match="lost"):
            fumehood.exec(["rm", "-rf", "x"])
        with pytest.raises(fumehood.InvalidInput, match="memory_mib"):
            fumehood.exec("sleep 3", memory=5)
    assert [(result.exit_code, result.signal, result.timed_out) for result in results] == [(137, 9, True)] * 2
