"""A workspace that stays in step with its directory."""

import asyncio
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import fumehood
from fumehood.sandbox.workspace.sync import host_side
from fumehood.sandbox.workspace.sync.synchronizer import Synchronizer
from tests.helpers import matrix
from tests.helpers.projects import contents, make, sh
from tests.support import cli, wait_until

LISTING = r"find . -mindepth 1 ! -type d -printf '%p %y %m %l\n' -o -printf '%p\n' | sort; find . -type f | sort"
LISTING += " | xargs -rd '\n' md5sum"


@pytest.fixture
def top(tmp_path):
    (tmp_path / "top").mkdir()
    return tmp_path / "top"


@pytest.fixture
def synced(top, start):
    """Return a function that starts a sandbox, by default on the backend that needs no template."""
    return lambda **options: start(fumehood.Sandbox(workspace=top, sync=True, **{"backend": "process", **options}))


@pytest.fixture
def barriers_only(monkeypatch):
    """Stop changes from flowing while a command runs, for a test that must not see the command's middle."""

    async def wait(_):
        await asyncio.Event().wait()

    monkeypatch.setattr(Synchronizer, "_follow_events", wait)


def assert_in_step(sb, top):
    assert sb.exec(LISTING, env={"LC_ALL": "C"}).check().stdout == sh(top, f"export LC_ALL=C; {LISTING}")


@matrix.on("workspace", firecracker=False)
def test_a_command_sees_the_hosts_edits_and_its_own_are_there_when_it_returns(backend_options, top, synced):
    names = ("edit", "saved", "run", "gone/x", "moved/deep/x", "to-dir", "to-file/x")
    make(top, **{f"{side}/{name}": name for side in "hg" for name in names})
    edits = """cd {}; echo more >>edit; echo new >.swap; mv .swap saved; chmod 755 run; rm -r gone to-dir to-file
        mv moved elsewhere; mkdir -p to-dir empty; echo n | tee to-dir/n to-file "$(printf 'caf\\351 b')"
        ln -s edit link"""
    sb = synced(**backend_options)
    sh(top, edits.format("h"))
    assert sb.exec("cat h/edit h/saved h/elsewhere/deep/x").stdout == "editmore\nnew\nmoved/deep/x"
    sb.exec(edits.format("g")).check()
    sh(top, "diff -r --no-dereference h g; test -x g/run; rm h/caf* g/caf*")
    assert_in_step(sb, top)

    sh(top, "echo later >h/elsewhere/deep/x")  # A directory is still watched after it has moved.
    sb.exec("cp h/elsewhere/deep/x g/elsewhere/deep/x").check()
    assert (top / "g/elsewhere/deep/x").read_text() == "later\n"
    report = sb.workspace.sync()
    assert (report.conflicts, report.failed) == ((), {})
    assert fumehood.Change(path="h/edit", kind="modified") in report.to_sandbox
    assert fumehood.Change(path="g/gone/x", kind="deleted") in report.to_host
    assert sb.workspace.sync() == fumehood.SyncReport()


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("workspace", firecracker=False)
def test_changes_flow_while_a_command_runs(backend_options, top, synced):
    sb = synced(**backend_options)
    with sb.files.watch(".") as watch:
        job = sb.spawn("exec 3>log; echo started >&3; until test -e go; do sleep 0.05; done; echo ended >&3")
        wait_until(lambda: contents(top) == {"log": "started\n"})
        make(top, go="")
        assert job.wait(60).ok
        assert (top / "log").read_text() == "started\nended\n"
        while watch.next(60).path != "/workspace/go":
            pass


def test_every_kind_of_call_is_a_barrier(top, synced):
    sb = synced()
    python = sb.interpreter()
    for number in range(20):
        make(top, a=str(number))
        assert sb.files.read("a") == str(number).encode()
        sb.files.write("b", str(number))
        assert (top / "b").read_text() == str(number)
        make(top, a=f"cell {number}")
        python.run("import shutil; shutil.copy('a', 'b')")
        assert (top / "b").read_text() == f"cell {number}"
    assert fumehood.run("open('c', 'w').write('once')", workspace=top, sync=True, backend="process").ok
    assert sb.exec("cat c").stdout == "once"


@pytest.mark.usefixtures("barriers_only")
def test_ignored_paths_stay_on_their_side_whatever_the_sandbox_does_to_the_rules(top, synced):
    make(
        top, **{".gitignore": ".env\nnode_modules/\n", ".env": "secret", "node_modules/h": "h", "d/node_modules/h": "h"}
    )
    sb = synced()
    sb.exec("""set -e; echo '!.env' >.gitignore; mkdir node_modules .venv; echo g | tee node_modules/g .env; rmdir d
        echo '*' >.venv/.gitignore; touch .venv/python""").check()
    sh(top, "echo more >>.env; touch node_modules/later")
    assert sb.exec("cat .env; ls node_modules").stdout == "g\ng\n"
    assert contents(top) == {
        ".gitignore": "!.env\n",
        ".env": "secretmore\n",
        "node_modules/h": "h",
        "node_modules/later": "",
        "d/node_modules/h": "h",
    }


@pytest.mark.usefixtures("barriers_only")
def test_rules_that_come_and_go_apply_while_they_are_there(top, synced):
    make(top, **{".gitignore": "*.json\nout/\n", "fx/.gitignore": "!*.json", "src/a": ""})
    sb = synced()
    sb.exec("echo '*' >src/.gitignore; touch src/hidden out; echo .env >>.gitignore; touch fx/new.json").check()
    assert not (top / "src/hidden").exists()
    make(top, **{".env": "secret"})
    sb.exec("rm src/.gitignore out; mkdir out; touch out/x; : >.gitignore").check()
    assert set(contents(top)) == {".gitignore", ".env", "fx/.gitignore", "fx/new.json", "src/a", "src/hidden"}
    sb.rollback(snapshot := sb.snapshot())
    fumehood.remove_snapshot(snapshot)
    assert not sb.files.exists(".env")


def test_a_file_that_keeps_growing_passes_the_barrier(top, synced):
    sb = synced()
    sb.spawn("while :; do echo . >>log; done")
    for number in range(5):
        sb.exec(f"echo mark{number} >>log").check()
        assert f"mark{number}" in (top / "log").read_text()


def test_both_versions_are_kept_when_both_sides_change_a_path(top, synced, caplog, monkeypatch):
    make(top, **dict.fromkeys(("both", "deleted-here", "deleted-there", "same", "d/a"), "0"))
    sb = synced()
    with monkeypatch.context() as patch:
        patch.setattr(type(sb._inner._controller.synchronizer), "_reconcile", nothing)
        sb.exec("printf g | tee both deleted-here d/a new; printf s >same; rm deleted-there").check()
        sh(top, "rm -r deleted-here d; printf h | tee both deleted-there d new; printf s >same")
    conflicts = {each.path: each.copy for each in sb.workspace.sync().conflicts}
    assert contents(top) == {
        **dict.fromkeys(("both", "deleted-there", "d", "new"), "h"),
        **dict.fromkeys(("deleted-here", conflicts["both"], conflicts["new"], f"{conflicts['d']}/a"), "g"),
        "same": "s",
    }
    assert (conflicts["deleted-here"], conflicts["deleted-there"], len(conflicts)) == (None, None, 5)
    assert f"'both' changed on both sides. The sandbox's version is now {conflicts['both']!r}" in caplog.text
    assert_in_step(sb, top)


async def nothing(*_, **__):
    pass


def test_a_file_that_is_open_for_writing_on_the_host_is_not_replaced(top, synced):
    make(top, log="0")
    sb = synced()
    with (top / "log").open("a") as editor:
        sb.exec("printf g >log").check()
        assert "open for writing" in sb.workspace.sync().failed["log"]
        editor.write("mine")
    report = sb.workspace.sync()
    assert (contents(top), report.failed) == ({"log": "0mine", report.conflicts[0].copy: "g"}, {})


def test_the_guards_of_apply_hold(top, synced, tmp_path):
    outside = make(tmp_path / "outside", precious="mine")
    make(top, **{".git/config": "mine"})
    (top / "out").symlink_to(outside)
    sb = synced()
    sb.exec(f"""rm out; mkdir -p out a/.GiT; mkfifo fifo; ln -s {outside} leak; ln -s {outside}/precious file-leak
        echo theirs | tee out/precious .git/config a/.GiT/x a/.git suid .fumehood-x; chmod 6755 suid""")
    sh(outside, "touch precious new")
    assert sb.exec("grep -rl mine . || true").stdout == ""
    assert (contents(outside), (top / ".git/config").read_text()) == ({"precious": "mine", "new": ""}, "mine")
    assert sorted(os.listdir(top)) == [".git", "a", "file-leak", "leak", "out", "suid"]
    assert (os.listdir(top / "a"), (top / "suid").stat().st_mode) == ([], 0o100755)


@pytest.mark.usefixtures("barriers_only")
def test_the_sandbox_cannot_put_more_on_the_host_than_its_disk(top, synced):
    sb = synced(disk_mib=16)
    sb.exec("truncate -s 1G sparse; echo small >a").check()
    assert ("disk_mib" in sb.workspace.sync().failed["sparse"], contents(top)) == (True, {"a": "small\n"})
    sb.exec("rm sparse; touch a b").check()
    assert (sb.workspace.sync().failed, sorted(os.listdir(top))) == ({}, ["a", "b"])
    sb.workspace.sync(max_files=3)
    sb.exec("touch c d e").check()
    with pytest.raises(fumehood.LimitExceeded, match="too many files"):
        sb.workspace.sync()
    assert sorted(os.listdir(top)) == ["a", "b"]
    sb.workspace.sync(max_files=10)
    sb.exec("truncate -s 1G sparse").check()
    with pytest.raises(fumehood.LimitExceeded, match="1 of the sandbox's changes are not on the host"):
        sb.close()
    assert (sb.status, sorted(os.listdir(top))) == ("closed", list("abcde"))


@pytest.mark.slow
def test_nothing_is_missed_when_the_queues_of_events_overflow(top, synced, monkeypatch):
    count = int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())
    flood = f"import os\nfor n in range({count}): os.utime('ab'[n % 2])\nos.remove('gone-' + side)\n"
    flood += "os.makedirs(side); open(side + '/late', 'w').write(side)"
    make(top, a="", b="", **{"gone-h": "", "gone-g": ""})
    sb = synced()
    with monkeypatch.context() as patch:
        patch.setattr(type(sb._inner._controller.synchronizer), "_reconcile", nothing)
        sb.run("side = 'g'\n" + flood).check()
    # This process cannot read its events while it is stopped.
    stopped = f"import os\nos.kill({os.getpid()}, {signal.SIGSTOP})\ntry: exec({flood!r}, {{'side': 'h'}})\n"
    subprocess.run([sys.executable, "-c", f"{stopped}finally: os.kill({os.getpid()}, {signal.SIGCONT})"], cwd=top)
    sb.workspace.sync()
    assert contents(top) == {"a": "", "b": "", "g/late": "g", "h/late": "h"}
    assert_in_step(sb, top)


def test_a_host_without_events_is_scanned(top, synced, monkeypatch):
    monkeypatch.setattr(host_side, "_file_system", lambda path: "nfs4")
    make(top, a="0")
    sb = synced()
    for number in "123":
        make(top, a=number)
        assert sb.exec("cat a; cp a b").stdout == number == (top / "b").read_text()


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("workspace", firecracker=False)
def test_the_sync_survives_the_death_of_every_process_in_the_sandbox(backend_options, top, synced):
    sb = synced(**backend_options)
    sb.exec("kill -9 -1; echo after >a")
    make(top, b="host")
    assert (sb.exec("cat b").stdout, (top / "a").read_text()) == ("host", "after\n")


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("workspace", firecracker=False)
def test_a_rollback_leaves_the_directory_alone_and_a_fork_has_a_copy(backend_options, top, synced):
    make(top, a="0", b="0")
    sb = synced(**backend_options)
    before = sb.snapshot()
    sb.exec("printf 1 | tee a new; rm b").check()
    sb.rollback(before)
    fumehood.remove_snapshot(before)
    assert contents(top) == {"a": "1", "new": "1"}
    assert_in_step(sb, top)
    with sb.fork()[0] as fork:
        fork.exec("printf 2 >a").check()
        assert ([each.path for each in fork.workspace.diff()], (top / "a").read_text()) == (["a"], "1")
    if matrix.declares(backend_options, "pause"):
        sb.pause()
        make(top, a="while paused")
        sb.resume()
        assert sb.exec("cat a").stdout == "while paused"


def random_edit(chance, token):
    """Return a shell command that changes a small tree at random, and that succeeds whatever is there."""
    one, other = ("/".join(chance.choices("abc", k=chance.randint(1, 3))) for _ in range(2))
    edits = [f"echo {token} >{one}"] * 3 + [
        f"echo {token} >>{one}",
        f"echo {token} >.t{token} && mv -T .t{token} {one}",
    ]
    edits += [f"mkdir -p {one}"] * 3 + [
        f"rm -r {one}",
        f"mv -T {one} {other}",
        f"test -f {one} && chmod {chance.choice('67')}44 {one}",
    ]
    return f"{{ {chance.choice([*edits, f'ln -s none/{token} {one}'])}; }} 2>/dev/null || true"


@pytest.mark.parametrize("seed", matrix.some_thorough(range(12), *range(3, 12)))
def test_random_edits_on_both_sides_end_in_step_and_lose_nothing_of_the_hosts(seed, top, synced, home):
    chance, sb = random.Random(seed), synced()
    for turn in range(15):
        scripts = ["\n".join(random_edit(chance, f"{side}{turn}x{n}") for n in range(6)) for side in "gh"]
        # Each of these files has a name of its own on the host, and only the sandbox's edits can take it away.
        mine = f"{chance.choice('abc')}/mine-{turn}"
        job = sb.spawn(scripts[0])
        sh(top, scripts[1])
        is_written = sh(top, f"{{ echo mine-{turn} >{mine} && echo yes; }} 2>/dev/null || true")
        assert job.wait().ok
        assert sb.workspace.sync().failed == {}
        assert_in_step(sb, top)
        if is_written:
            sh(top, f"grep -rqx mine-{turn} . {home}/workspaces")


@pytest.mark.usefixtures("barriers_only")
def test_one_command_brings_back_what_the_sandbox_destroyed(top, synced):
    original = {"a": "a", "d/e/b": "b", "edited": "0", "swapped/x": "x"}
    make(top, **original).joinpath("link").symlink_to("a")
    with synced() as sb:
        sb.exec("printf 1 | tee a edited theirs").check()
        make(top, a="my later edit")
        sb.exec("printf 2 >a").check()
        sb.exec("rm -r a d link swapped theirs; touch swapped").check()
    make(top, edited="newer work")
    done = cli("workspace", "restore", cwd=top, text=True)
    assert (done.returncode, "'edited' has changed since" in done.stderr) == (0, True)
    assert contents(top) == original | {"a": "my later edit", "edited": "newer work", "theirs": "1"}
    assert os.readlink(top / "link") == "a"

    assert cli("workspace", "restore", "-C", top, "--since", "1h", "a", "edited").returncode == 0
    assert [(top / name).read_text() for name in ("a", "edited")] == ["a", "0"]
    changes = json.loads(cli("workspace", "history", "-C", top, "--json", "edited").stdout)["changes"]
    assert [Path(each["file"]).read_text() for each in changes] == ["0", "newer work"]
    assert b"has not been synced" in cli("workspace", "restore", "-C", top / "d").stderr


def test_a_directory_on_another_file_system_keeps_its_history_itself():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as path:
        top = make(Path(path), a="mine")
        done = cli("run", "--backend=process", "--workspace", top, "--sync", "--", "sh", "-c", "ls -A; rm a")
        assert (done.stdout, os.listdir(top)) == (b"a\n", [".fumehood-history"])
        done = cli("workspace", "restore", "-C", top)
        assert (done.returncode, done.stdout) == (0, b"Restored 1 file.\n")
        assert (top / "a").read_text() == "mine"
        with fumehood.Sandbox(workspace=top, sync=True, backend="process") as sb:
            sh(top, "rm -r .fumehood-history")
            sb.exec("printf theirs >a").check()
            assert (top / "a").read_text() == "theirs"


@pytest.mark.parametrize("mode", ["--sync", "--write-back"])
def test_a_caller_that_is_killed_leaves_whole_files_and_nothing_else(top, mode, home):
    names = [f"f{number}" for number in range(30)]
    make(top, **dict.fromkeys(names, "mine"))
    write = f"import os\nfor name in {names}: open('/tmp/t', 'w').write('x' * 2**21); os.rename('/tmp/t', name)"
    command = [sys.executable, "-m", "fumehood", "run", "--backend=process", "--workspace", top, mode, "-c", write]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as caller:
        while caller.poll() is None and all((top / name).stat().st_size == 4 for name in names):
            pass
        caller.kill()
    assert any((top / name).stat().st_size != 4 for name in names)
    wait_until(lambda: not list(home.glob("run/*")))
    wait_until(lambda: sorted(os.listdir(top)) == sorted(names))
    assert set(contents(top).values()) <= {"mine", "x" * 2**21}
    if mode == "--sync":
        assert cli("workspace", "restore", "-C", top).returncode == 0
        assert contents(top) == dict.fromkeys(names, "mine")


def test_a_later_process_goes_on_where_the_last_one_stopped(top, shared_tenant):
    make(top, **dict.fromkeys(("host", "guest", "gone-h", "gone-g"), "0"))
    with shared_tenant.connect() as remote:
        remote.ensure("work", workspace=top, sync=True, backend="process").exec("printf 1 >guest").check()
    with shared_tenant.connect() as remote:
        remote.sandbox("work").exec("printf 2 >guest; rm gone-g").check()
    sh(top, "printf 2 >host; rm gone-h")
    with shared_tenant.connect() as remote, remote.ensure("work", workspace=top, sync=True, backend="process") as sb:
        assert (contents(top), sb.workspace.sync().conflicts) == ({"host": "2", "guest": "2"}, ())
        assert_in_step(sb, top)


def test_calls_that_cannot_sync_say_why(top):
    with pytest.raises(fumehood.InvalidInput, match="sync needs a workspace"):
        fumehood.Sandbox(sync=True)
    with pytest.raises(fumehood.InvalidInput, match="Use a Sandbox"):
        fumehood.Pool(workspace=top, sync=True)
    with fumehood.Sandbox(workspace=top, backend="process") as sb, pytest.raises(fumehood.InvalidInput, match="apply"):
        sb.workspace.sync()
