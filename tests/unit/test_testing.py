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


def test_a_sandbox_answers_commands_and_records_them(fake):
    fake.reply(stdout="42\n", when="print")
    fake.reply(stderr="no", exit_code=3, files={"out/a": b"1"})
    with fumehood.Sandbox(env={"A": "b"}, backend="firecracker") as sandbox:
        assert (sandbox.backend, sandbox.status) == ("fake", "running")
        assert sandbox.run("print(6 * 7)", args=["x"]).stdout == "42\n"
        failed = sandbox.exec("make", cwd="/tmp", user="nobody", collect="out/*")
        assert (failed.exit_code, failed.stderr, failed.files) == (3, "no", {"out/a": b"1"})
        with pytest.raises(AssertionError, match=r"no answer for exec\('ls -l'\)"):
            sandbox.exec(["ls", "-l"])
    assert sandbox.status == "closed"
    assert fake.calls[:2] == [
        Call("run", "print(6 * 7)", {"env": {"A": "b"}, "user": "0", "cwd": "/workspace", "args": ["x"]}),
        Call("exec", "make", {"env": {"A": "b"}, "user": "nobody", "cwd": "/tmp"}),
    ]


def test_a_compiled_program_in_a_sandbox_is_one_run(fake):
    fake.reply(stdout="42", when="int main")
    with fumehood.Sandbox() as sandbox:
        assert sandbox.run("int main() {}", language="cpp", args=["x"]).stdout == "42"
    assert [(call.function, call.program, call.options["args"]) for call in fake.calls] == [
        ("run", "int main() {}", ["x"])
    ]


@pytest.mark.parametrize("flag", ["timed_out", "out_of_memory", "out_of_fuel", "truncated"])
def test_a_sandbox_gives_the_same_result_as_a_one_shot_call(fake, flag):
    fake.reply(**{flag: True}, repeat=True)
    with fumehood.Sandbox() as sandbox:
        results = fumehood.exec("x"), sandbox.exec("x"), sandbox.spawn("x").wait()
    assert len({(getattr(each, flag), each.exit_code, each.signal, each.ok) for each in results}) == 1


def test_a_sandbox_raises_a_scripted_error(fake):
    fake.fail(fumehood.LimitExceeded("too much"), repeat=True)
    with fumehood.Sandbox() as sandbox:
        with pytest.raises(fumehood.LimitExceeded, match="too much"):
            sandbox.exec("x")
        with pytest.raises(fumehood.LimitExceeded, match="too much"):
            sandbox.spawn("x").wait()


def test_a_sandbox_keeps_files(fake, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/large").write_bytes(large := bytes(3 << 20))
    with fumehood.Sandbox() as sandbox:
        files = sandbox.files
        files.write("a/b", "one")
        files.write("a/b", "two", append=True)
        files.move("a", "c")
        files.upload(tmp_path / "in", "c")
        assert [(each.path, each.size) for each in files.list("c")] == [
            ("/workspace/c/b", 6),
            ("/workspace/c/large", len(large)),
        ]
        files.download("c", tmp_path / "out")
        files.remove("c", recursive=True)
        assert not files.exists("c")
        with pytest.raises(fumehood.NotFound):
            files.read("c/b")
    assert {each.name: each.read_bytes() for each in tmp_path.glob("out/*")} == {"b": b"onetwo", "large": large}


def test_a_sandbox_has_snapshots_forks_and_volumes(fake):
    mounts = [fumehood.Mount(fumehood.Volume("notes"), "/notes", read_only=False)]
    with fumehood.Sandbox() as sandbox:
        sandbox.files.write("a", "saved")
        snapshot = sandbox.snapshot("saved")
        sandbox.files.write("a", "later")
        with sandbox.fork()[0] as fork:
            sandbox.rollback(snapshot)
            assert (sandbox.files.read("a"), fork.files.read("a")) == (b"saved", b"later")
    assert fumehood.list_snapshots() == [snapshot]
    with fumehood.Sandbox(snapshot="saved", mounts=mounts) as sandbox:
        sandbox.files.write("/notes/a", sandbox.files.read("a"))
    with fumehood.Sandbox(snapshot="saved", cold=True, mounts=mounts) as sandbox:
        assert sandbox.files.read("/notes/a") == sandbox.files.read("a") == b"saved"


def test_a_sandbox_has_a_workspace(fake, tmp_path):
    (tmp_path / "a").write_text("old\n")
    fake.reply(files={"a": b"new\n"})
    with fumehood.Sandbox(workspace=tmp_path) as sandbox:
        sandbox.exec("edit")
        assert [(each.path, each.kind) for each in sandbox.workspace.apply().changes] == [("a", "modified")]
    assert (tmp_path / "a").read_text() == "new\n"


def test_a_sandbox_takes_any_image_and_network(fake):
    fake.reply(repeat=True)
    for options in (
        {"image": "node:22"},
        {"image": "@docker"},
        {"image": fumehood.Image("@python").pip("numpy")},
        {"network": fumehood.Network(allow=["example.test"])},
        {"isolation": "gvisor", "cpus": 2},
    ):
        with fumehood.Sandbox(**options) as sandbox:
            assert sandbox.exec("true").ok


def test_a_pool_answers_each_job(fake):
    for number in range(5):
        fake.reply(stdout=str(number), when=f"job {number}")
    with fumehood.Pool(2) as pool:
        assert [result.stdout for result in pool.map(f"job {number}" for number in range(5))] == list("01234")
    assert len(fake.calls) == 5


def test_nothing_is_written_to_the_real_store(fake, home):
    with fumehood.Sandbox() as sandbox:
        sandbox.snapshot()
    assert list(home.iterdir()) == []


def test_a_subclass_of_str_is_sent_as_text(fake):
    class Text(str):
        pass

    fake.reply(repeat=True)
    with fumehood.Sandbox(env={Text("A"): Text("b")}, user=Text("bob")) as sandbox:
        sandbox.spawn([Text("ls")], cwd=Text("/tmp")).wait()
        sandbox.run(Text("pass"), args=[Text("x")])
        sandbox.files.write(Text("a"), Text("b"))
    assert fake.calls[0] == Call("exec", ["ls"], {"env": {"A": "b"}, "user": "bob", "cwd": "/tmp"})
