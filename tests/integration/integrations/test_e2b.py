"""E2B's own SDKs, unchanged, against a real server."""

import asyncio
import io
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import e2b
import e2b_code_interpreter
import httpx
import pytest
from e2b import AsyncSandbox, PtySize, Sandbox, SandboxQuery, Volume

from tests import support

pytestmark = pytest.mark.slow


@pytest.fixture
def sandbox(server):
    # The first one waits for its image to be unpacked, which can take longer than the SDK's minute.
    return Sandbox.create(envs={"GREETING": "hello"}, metadata={"who": "a b&c=é"}, request_timeout=600)


def test_commands(sandbox):
    run = sandbox.commands.run
    assert run("echo $GREETING $USER $HOME $PWD $A", envs={"A": "b"}).stdout == "hello user /home/user /home/user b\n"
    assert run("id -u; pwd", user="root").stdout == "0\n/root\n"
    assert run("node -p 6*7 && git --version >/dev/null").stdout == "42\n"
    assert len(run("head -c 5000000 /dev/zero | tr '\\0' x").stdout) == 5_000_000
    with pytest.raises(e2b.CommandExitException) as failed:
        run("echo no >&2; exit 3")
    assert (failed.value.exit_code, failed.value.stderr) == (3, "no\n")
    with pytest.raises(e2b.InvalidArgumentException, match="/nowhere"):
        run("true", cwd="/nowhere")
    with pytest.raises(e2b.AuthenticationException, match="nobody-at-all"):
        run("true", user="nobody-at-all")

    cat = run("cat", background=True, stdin=True)
    second = Sandbox.connect(sandbox.sandbox_id).commands.connect(cat.pid)
    assert [(each.pid, each.args[-1]) for each in sandbox.commands.list()] == [(cat.pid, "cat")]
    sandbox.commands.send_stdin(cat.pid, "to both")
    sandbox.commands.close_stdin(cat.pid)
    assert cat.wait().stdout == second.wait().stdout == "to both"
    assert run("sleep 600", background=True).kill() and not sandbox.commands.kill(cat.pid)

    terminal, seen = sandbox.pty.create(PtySize(rows=24, cols=80)), []
    sandbox.pty.resize(terminal.pid, PtySize(rows=30, cols=111))
    sandbox.pty.send_stdin(terminal.pid, b"stty size; exit\n")
    assert terminal.wait(on_pty=seen.append).exit_code == 0 and b"30 111" in b"".join(seen)

    # This comes last, since a busy server may start the command only after the client has given up.
    with pytest.raises(e2b.TimeoutException):
        run("sleep 600", timeout=0.5)
    support.wait_until(lambda: not sandbox.commands.list())


def test_files(sandbox):
    files, large = sandbox.files, os.urandom(3 << 20)
    watcher = files.watch_dir("~", recursive=True)
    assert files.write("a/b.txt", "é", metadata={"by": "me"}).path == "/home/user/a/b.txt"
    files.write_files([{"path": 'a/"c" d', "data": large}, {"path": "/tmp/empty", "data": ""}])
    files.write("/tmp/streamed", io.BytesIO(large), gzip=True, user="root")
    assert files.read('a/"c" d', format="bytes") == files.read("/tmp/streamed", format="bytes") == large
    assert (files.read("a/b.txt"), files.read("/tmp/empty"), files.get_info("/tmp/streamed").owner) == ("é", "", "root")
    moved = files.rename("a/b.txt", "e/f")
    assert (moved.owner, moved.permissions, moved.size, moved.metadata) == ("user", "-rw-r--r--", 2, {"by": "me"})
    sandbox.commands.run("ln -s f e/link; touch $'e/\\xff'")
    listed = {each.name: each.symlink_target for each in files.list("e")}
    assert listed == {"f": None, "link": "/home/user/e/f", "?": None}
    assert (files.make_dir("g/h"), files.make_dir("g"), files.remove("g"), files.exists("g")) == (
        True,
        False,
        None,
        False,
    )
    events = {(each.name, each.type.value) for each in watcher.get_new_events()}
    assert events >= {("a/b.txt", "create"), ("a/b.txt", "rename"), ("g", "remove")}
    files.write("new", "1")
    assert [each.type.value for each in watcher.get_new_events()] == ["create", "chmod", "write"]
    watcher.stop()
    with pytest.raises(e2b.FileNotFoundException):
        files.read("missing")
    with pytest.raises(e2b.InvalidArgumentException):
        files.read("e")


def test_a_signed_url_is_valid_for_one_file_and_one_method(sandbox):
    with httpx.Client(trust_env=False, timeout=60) as web:
        upload, download = sandbox.upload_url("a"), sandbox.download_url("a", use_signature_expiration=600)
        assert web.post(upload, files={"file": ("/tmp/other", b"first")}).json() == [
            {"name": "a", "type": "file", "path": "/home/user/a"}
        ]
        assert web.get(download).text == "first"
        wrong = [upload, download.replace("path=a", "path=b"), f"{download}&username=root", f"{download}0"]
        for url in (*wrong, sandbox.download_url("a", use_signature_expiration=-5)):
            assert web.get(url).status_code == 401
        assert web.post(download, content=b"second").status_code == 401
        sandbox.kill()
        assert web.get(download).status_code == 401


def test_fork_snapshot_list_pause_and_timeout(sandbox, alice):
    sandbox.commands.run("sleep 600", background=True, timeout=0).disconnect()
    sandbox.files.write("kept", "1")
    (fork,) = sandbox.fork()
    snapshot = sandbox.create_snapshot("ready")
    assert [each.snapshot_id for each in Sandbox.list_snapshots(sandbox_id=sandbox.sandbox_id).next_items()] == [
        "ready"
    ]
    for copy in (fork, Sandbox.create(snapshot.snapshot_id)):
        assert copy.commands.run("cat kept; echo $GREETING").stdout == "1hello\n"
        assert copy.commands.kill(copy.commands.list()[0].pid)
    assert Sandbox.delete_snapshot("ready") and not Sandbox.delete_snapshot("ready")

    pages = Sandbox.list(SandboxQuery(metadata={"who": "a b&c=é"}), limit=1)
    assert [pages.next_items()[0].sandbox_id for _ in range(2)] == [fork.sandbox_id, sandbox.sandbox_id]
    assert not pages.has_next and len(alice.ok("GET", "/sandboxes")["sandboxes"]) == 3
    support.wait_until(sandbox.get_metrics)
    assert 0 < (metric := sandbox.get_metrics()[-1]).mem_used < metric.mem_total == 512 << 20

    sandbox.pause()
    assert not sandbox.is_running() and sandbox.get_info().state == "paused"
    assert Sandbox.connect(sandbox.sandbox_id).files.read("kept") == "1"
    waiting = sandbox.commands.run("sleep 600", background=True)
    sandbox.set_timeout(0)
    with pytest.raises(e2b.SandboxNotRunningException):
        waiting.wait()
    support.wait_until(lambda: alice.status(f"/sandboxes/{sandbox.sandbox_id}") == "closed")
    assert not sandbox.is_running() and not sandbox.kill()
    with pytest.raises(e2b.SandboxNotFoundException):
        Sandbox.connect(sandbox.sandbox_id)


def test_a_port_wakes_its_sandbox(server):
    def get(host, **headers):
        return httpx.get(f"{server.url}/a", headers={"Host": host, **headers}, trust_env=False, timeout=60)

    sandbox = Sandbox.create(lifecycle={"on_timeout": "pause", "auto_resume": True})
    sandbox.commands.run("echo -n page >a; python3 -m http.server 8000 >/dev/null 2>&1 &")
    support.wait_until(lambda: get(sandbox.get_host(8000)).is_success)
    sandbox.set_timeout(0)
    support.wait_until(lambda: sandbox.get_info().state == "paused")
    assert get(sandbox.get_host(8000)).text == "page" and sandbox.is_running()
    assert get(sandbox.get_host(63128)).status_code == 404  # The gateway.

    private = Sandbox.create(sandbox.create_snapshot().snapshot_id, network={"allow_public_traffic": False})
    assert get(private.get_host(8000), **{"e2b-traffic-access-token": private.traffic_access_token}).text == "page"
    for host in (private.get_host(8000), sandbox.get_host(8000).replace(sandbox.sandbox_id, private.sandbox_id)):
        assert (reply := get(host)).status_code == 403 and "token is missing or wrong" in reply.text
    assert "port is not open" in get(sandbox.get_host(8001)).json()["message"]
    sandbox.kill()
    gone = {"sandboxId": sandbox.sandbox_id, "message": "The sandbox was not found", "code": 502}
    assert get(sandbox.get_host(8000)).json() == gone


def test_volumes(server):
    volume = Volume.create("data")
    volume.make_dir("/a/b", force=True)
    assert volume.write_file("/a/b/c", "one", mode=0o600).mode == 0o600
    with pytest.raises(e2b.VolumeException, match="already exists"):
        volume.write_file("/a/b/c", "lost")
    sandbox = Sandbox.create(volume_mounts={"/data": volume})
    sandbox.commands.run("cp /data/a/b/c /data/d; ln -s /etc/passwd /data/link")
    volume.write_file("/e", b"two")
    assert (volume.read_file("/d"), sandbox.files.read("/data/e")) == ("one", "two")
    with pytest.raises(e2b.NotFoundException):
        volume.read_file("/link")
    sandbox.kill()
    again = Volume.connect(volume.volume_id)
    again.remove("/a")
    assert [each.path for each in again.list("/", depth=9)] == ["/d", "/e", "/link"]
    assert Volume.destroy(volume.volume_id) and Volume.list() == server.alice.ok("GET", "/volumes") == []


def test_the_interpreter(server):
    sandbox = e2b_code_interpreter.Sandbox.create("base", envs={"A": "usual"})
    run = sandbox.run_code
    assert run("x = 6\nprint('a')").logs.stdout == ["a\n"]
    assert ((second := run("x * 7")).text, second.execution_count, run("'word'").text) == ("42", 2, "word")
    assert [run("import os; os.environ['A']", envs=envs).text for envs in ({"A": "it's\n"}, None)] == [
        "it's\\n",
        "usual",
    ]
    rich = run("class B:\n  def _repr_html_(self): return '<b>'\ndisplay(1)\nB()").results
    assert [(each.is_main_result, each.html) for each in rich] == [(False, None), (True, "<b>")]
    assert ((error := run("1 / 0").error).name, "1 / 0" in error.traceback) == ("ZeroDivisionError", True)
    assert "".join(run("for _ in 'ab':\n  !echo $A\n%matplotlib inline").logs.stdout) == "usual\nusual\n"
    assert run("process.env.B + 1", language="js", envs={"B": '"'}).text == '"1'
    assert "".join(run("echo $B", language="bash", envs={"B": "$A;"}).logs.stdout) == "$A;\n"
    assert run("{'a': [float('nan')]}").results[0].json == {"a": [None]}
    events = []
    with pytest.raises(ZeroDivisionError):  # The cell never ends, so these arrive while it runs.
        source = "print(1); display(2); import sys; print(3, file=sys.stderr)\nwhile True: pass"
        run(source, on_stdout=events.append, on_result=events.append, on_stderr=lambda _: 1 / 0)
    assert (events[0].line, events[1].text) == ("1\n", "2")
    with pytest.raises(e2b.TimeoutException):
        run("while True: pass", timeout=1)
    assert run("x").text == "6"
    with pytest.raises(e2b.SandboxException, match="ruby"):
        run("1", language="ruby")

    context = sandbox.create_code_context(cwd="/tmp")
    assert run("import os; y = 1; os.getcwd(), 'x' in dir()", context=context).text == "('/tmp', False)"
    sandbox.restart_code_context(context)
    assert run("y", context=context).error.name == "NameError"
    sandbox.remove_code_context(context)
    assert [each.language for each in sandbox.list_code_contexts()] == ["python", "javascript", "bash"]
    with pytest.raises(e2b.NotFoundException):
        run("1", context=context)


@pytest.mark.thorough
def test_the_interpreters_own_template_plots(server, user_settings):
    support.link_images(user_settings, server.home, "@e2b-interpreter")
    run = e2b_code_interpreter.Sandbox.create(request_timeout=600).run_code
    assert run("import matplotlib.pyplot as plt; plt.plot([1, 2]); plt.show()").results[0].png.startswith("iVBOR")
    value, figure = run("plt.bar(['a'], [3])").results
    assert (value.is_main_result, figure.is_main_result, figure.chart.elements[0].value) == (True, False, 3)
    (table,) = run("import pandas; pandas.DataFrame({'a': [1, None]})").results
    assert ("<table" in table.html, table.data) == (True, {"a": [1, None]})
    envs = {"B": 'é😀"\\'}
    assert run("cat(Sys.getenv('B'))", language="r", envs=envs).logs.stdout == [envs["B"]]
    assert run('System.out.print(System.getProperty("B"))', language="java", envs=envs).logs.stdout == [envs["B"]]
    assert run("!npm --version").logs.stdout[0][0].isdigit()


def test_asyncio(server):
    async def use():
        sandbox = await e2b_code_interpreter.AsyncSandbox.create("base")
        events, lines = asyncio.Queue(), []
        watcher = await sandbox.files.watch_dir("/tmp", events.put_nowait, include_entry=True)
        await sandbox.files.write("/tmp/a", "1")
        assert (await events.get()).entry.path == "/tmp/a"
        await watcher.stop()
        await asyncio.gather(*(sandbox.commands.run(f"echo {n}", on_stdout=lines.append) for n in range(8)))
        assert sorted(lines) == [f"{n}\n" for n in range(8)]
        assert (await sandbox.run_code("open('/tmp/a').read() * 2")).text == "11"
        assert await AsyncSandbox.kill(sandbox.sandbox_id)

    asyncio.run(use())


def test_npm(server, tmp_path):
    (tmp_path / "node_modules").symlink_to(Path(sys.prefix, "node/node_modules"))
    script = shutil.copy(Path(__file__).with_name("e2b.mjs"), tmp_path)
    assert subprocess.check_output(["node", script], cwd=tmp_path, text=True, timeout=300) == "all is well\n"


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.thorough)])
def test_sandboxes_contexts_commands_and_watchers_survive_a_restart(server, number):
    sandbox = e2b_code_interpreter.Sandbox.create("base")
    sandbox.run_code("x = 42", context=(context := sandbox.create_code_context()))
    commands, watcher = sandbox.commands, sandbox.files.watch_dir("~", include_entry=True)
    (cat := commands.run("cat", background=True, stdin=True, timeout=3600, envs={"A": "b"})).disconnect()
    (
        ended := commands.run("until test -e go; do sleep 0.1; done; echo late; exit 3", background=True, timeout=0)
    ).disconnect()
    sandbox.files.make_dir("before")
    with suppress(e2b.TimeoutException):  # A busy host may take that long to start it.
        commands.run("sleep 3600", background=True, timeout=3).disconnect()
    server.stop(number)
    server.start()
    assert sandbox.is_running() and sandbox.run_code("x", context=context).text == "42"

    sandbox.files.make_dir("go")
    support.wait_until(lambda: [(each.pid, each.envs) for each in commands.list()] == [(cat.pid, {"A": "b"})])
    with pytest.raises(e2b.CommandExitException) as failed:
        commands.connect(ended.pid).wait()
    assert (failed.value.exit_code, failed.value.stdout) == (3, "late\n")
    again = commands.connect(cat.pid)
    commands.send_stdin(cat.pid, "a")
    commands.close_stdin(cat.pid)
    assert again.wait().stdout == "a"
    created = [each.entry.path for each in watcher.get_new_events() if each.type.value == "create"]
    assert created == ["/home/user/before", "/home/user/go"]
    assert watcher.get_new_events() == []
    watcher.stop()


def test_files_are_paused_and_saved_without_the_memory(server, alice):
    def start_something(sandbox):
        sandbox.commands.run("echo -n + >>kept")
        sandbox.commands.run("sleep 600", background=True, timeout=0).disconnect()

    def state(sandbox):
        return sandbox.commands.run("cat kept; echo $A").stdout, sandbox.commands.list()

    lifecycle = {"on_timeout": {"action": "pause", "mode": "filesystem"}}
    start_something(sandbox := Sandbox.create(envs={"A": "b"}, lifecycle=lifecycle))
    watcher = sandbox.files.watch_dir("~")
    assert state(Sandbox.create(sandbox.create_snapshot("files", mode="filesystem").snapshot_id)) == ("+b\n", [])
    assert not alice.ok("GET", "/snapshots/files")["has_memory"] and Sandbox.delete_snapshot("files")
    assert len(sandbox.commands.list()) == 1

    assert sandbox.pause(mode="filesystem") and not sandbox.is_running()
    assert state(sandbox.connect()) == ("+b\n", [])
    with pytest.raises(e2b.NotFoundException, match="no such watcher"):
        watcher.get_new_events()

    start_something(sandbox)
    sandbox.set_timeout(0)
    support.wait_until(lambda: sandbox.get_info().state == "paused")
    assert state(sandbox.connect()) == ("++b\n", [])

    start_something(sandbox)
    sandbox.pause()
    assert state(sandbox.connect(on_resume="reboot")) == ("+++b\n", [])
