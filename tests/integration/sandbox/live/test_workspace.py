import json
import os
import subprocess
import sys

import pytest

import fumehood
from tests.helpers import matrix
from tests.helpers.projects import make
from tests.support import CHECKOUT, cli

except_firecracker = matrix.on("workspace", firecracker=False)


def summary(diff):
    return {change.path: change.kind + "!" * change.conflict for change in diff}


def tree(top):
    found = subprocess.run(["find", ".", "-printf", r"%p %y %m %l\n"], cwd=top, capture_output=True, text=True).stdout
    return sorted(found.splitlines())


@except_firecracker
def test_changes_are_shown_and_written_back(backend_options, tmp_path):
    make(tmp_path, **{"edit": "a\n", "stealth": "a", "gone/x": "", "kept": "k", "touched": "", "to-dir": "", "run": ""})
    make(tmp_path, **{"to-file/x": "x"})
    script = """set -e; echo b >>edit; cp -p stealth /tmp/s; printf b >stealth; touch -r /tmp/s stealth; touch touched
        rm -r gone to-dir to-file; mkdir -p new/deep to-dir empty; echo n | tee new/deep/n to-dir/n to-file
        chmod +x run; ln -s kept link"""
    with fumehood.Sandbox(workspace=tmp_path, **backend_options) as sb:
        assert not sb.workspace.diff()
        before = tree(tmp_path)
        sb.exec(script).check()
        diff = sb.workspace.diff()
        assert summary(diff) == {
            **dict.fromkeys(("edit", "stealth", "run", "to-dir", "to-file"), "modified"),
            **dict.fromkeys(("empty", "link", "new/deep/n", "to-dir/n"), "added"),
            **dict.fromkeys(("gone/x", "to-file/x"), "deleted"),
        }
        assert "--- a/edit\n+++ b/edit\n@@ -1 +1,2 @@\n a\n+b\n" in str(diff)
        assert tree(tmp_path) == before
        assert sb.workspace.apply().changes == diff.changes
        inside = sb.exec(["find", ".", "-printf", r"%p %y %m %l\n"]).stdout.splitlines()
        assert tree(tmp_path)[1:] == sorted(inside)[1:]
        assert [(tmp_path / name).read_text() for name in ("edit", "stealth")] == ["a\nb\n", "b"]
        assert not sb.workspace.apply(max_bytes=0), "nothing travels a second time"


def test_a_file_that_changed_on_both_sides_is_reported_and_left(tmp_path):
    make(tmp_path, **dict.fromkeys(("both", "same", "removed-there", "removed-here", "host", "d/a"), "0"))
    with fumehood.Sandbox(workspace=tmp_path) as sb:
        sb.exec("printf g | tee both removed-here new; printf s >same; rm -r removed-there d; printf g >clean")
        make(tmp_path, **dict.fromkeys(("both", "removed-there", "new", "host", "d/mine"), "h"), same="s")
        (tmp_path / "removed-here").unlink()
        conflicts = ("both", "new", "removed-here", "removed-there")
        assert sb.workspace.diff().conflicts == sb.workspace.apply().conflicts == conflicts
        assert summary(sb.workspace.apply()).keys() == set(conflicts)
    contents = {str(path.relative_to(tmp_path)): path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    assert contents == dict.fromkeys(("both", "removed-there", "new", "host", "d/mine"), "h") | {
        "same": "s",
        "clean": "g",
    }


def test_ignore_patterns(tmp_path):
    make(tmp_path, **dict.fromkeys(("a.log", "keep.log", "build/x", "sub/b.log", "sub/secret", "own", ".git/HEAD"), ""))
    (tmp_path / ".gitignore").write_bytes("*.log\r\n!keep.log\r\n/build/\r\n!\r\n".encode("utf-16"))
    make(tmp_path, **{".git/a.log": ""})
    make(tmp_path, **{"sub/.fumehoodignore": "\ufeffsecret\n!b.log"})
    with fumehood.Sandbox(workspace=tmp_path, ignore=["own"]) as sb:
        inside = sb.exec("find . -type f | sort").stdout.split()
        assert inside == [
            "./.git/HEAD",
            "./.git/a.log",
            "./.gitignore",
            "./keep.log",
            "./sub/.fumehoodignore",
            "./sub/b.log",
        ]
        sb.exec("rm .gitignore; mkdir build; touch build/y new.log sub/secret")
        assert summary(sb.workspace.apply()) == {".gitignore": "deleted"}


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_the_guest_cannot_leave_the_directory_or_touch_git(backend_options, tmp_path):
    top = make(tmp_path / "w", **{".git/config": "mine", "sub/.git/HEAD": "mine", "swapped/a": ""})
    outside = make(tmp_path / "outside", precious="mine")
    (top / "out").symlink_to(outside)
    (top / "alias").symlink_to(".git")
    with fumehood.Sandbox(workspace=top, **backend_options) as sb:
        script = """rm -r out alias sub; mkdir -p out alias a/.GiT; mkfifo fifo; mknod null c 1 3
            echo theirs | tee out/precious alias/config .git/config a/.GiT/x a/.git swapped/precious suid
            chmod 6755 suid"""
        sb.exec(script)
        (top / "swapped/a").unlink()
        (top / "swapped").rmdir()
        (top / "swapped").symlink_to(outside)
        assert sb.workspace.apply().conflicts == ("swapped/precious",)
    assert {path.read_text() for path in (outside / "precious", top / ".git/config", top / "sub/.git/HEAD")} == {"mine"}
    assert (os.listdir(outside), os.listdir(top / "a"), (top / "suid").stat().st_mode) == (["precious"], [], 0o100755)
    assert not {"fifo", "null"} & set(os.listdir(top))


@pytest.mark.thorough_on("qemu", "gvisor")
@except_firecracker
def test_workspace_changes_are_tracked_across_a_fork_and_a_rollback(backend_options, tmp_path):
    make(tmp_path, a="0", large="x" * 5000)
    with fumehood.Sandbox(workspace=tmp_path, **backend_options) as sb:
        start = sb.snapshot()
        (fork,) = sb.fork()
        with fork:
            fork.files.write("a", "1")
            assert summary(fork.workspace.diff(max_bytes=10)) == {"a": "modified"}
        sb.files.write("a", "2")
        sb.workspace.apply()
        sb.rollback(start)
        assert summary(sb.workspace.apply(max_bytes=10)) == {"a": "modified"}
        assert (tmp_path / "a").read_text() == "0"
    fumehood.remove_snapshot(start)


def test_an_unrelated_snapshot_changes_nothing_in_the_workspace(tmp_path):
    with fumehood.Sandbox(backend="process") as sb:
        sb.files.write("old/theirs", "")
        snapshot = sb.snapshot()
    with fumehood.Sandbox(backend="process", snapshot=snapshot, workspace=make(tmp_path, mine="m")) as sb:
        sb.rollback(snapshot)
        assert (bool(sb.workspace.apply()), os.listdir(tmp_path), sb.files.read("mine")) == (False, ["mine"], b"m")
    fumehood.remove_snapshot(snapshot)


def test_the_diff_and_write_back_flags(tmp_path):
    make(tmp_path, **{"main.py": "mine\n"})
    program = ["--workspace", tmp_path, "-c", "open('main.py', 'a').write('more\\n'); exit(3)"]
    done = cli("run", "--diff", *program)
    assert (done.returncode, done.stdout) == (3, b"--- a/main.py\n+++ b/main.py\n@@ -1 +1,2 @@\n mine\n+more\n")
    assert (tmp_path / "main.py").read_text() == "mine\n"
    fields = json.loads(cli("run", "--json", "--write-back", *program).stdout)
    assert fields["changes"] == [{"path": "main.py", "kind": "modified", "conflict": False}]
    assert (os.listdir(tmp_path), (tmp_path / "main.py").read_text()) == (["main.py"], "mine\nmore\n")
    assert b"need a workspace" in cli("run", "--diff", "-c", "").stderr
    assert b"no directory" in cli("run", "--workspace", tmp_path / "none", "-c", "").stderr


@pytest.mark.thorough
@pytest.mark.slow
def test_the_example_applies_the_patch_that_passes(tmp_path):
    done = subprocess.run([sys.executable, CHECKOUT / "examples/best_patch.py", tmp_path / "p"], capture_output=True)
    assert [line.split()[-1] for line in done.stdout.splitlines()[:3]] == [b"fails", b"fails", b"passes"], done.stderr
    assert sorted(os.listdir(tmp_path / "p")) == [".gitignore", "stats.py", "test_stats.py"]
    assert subprocess.run([sys.executable, "-m", "unittest"], cwd=tmp_path / "p", capture_output=True).returncode == 0
