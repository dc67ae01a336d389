"""A git repository as a workspace: what goes in, and the commits and patches that come out."""

import os
import subprocess
import sys

import pytest

import fumehood
from tests.helpers import matrix
from tests.helpers.projects import AUTHOR, contents, make, repository, sh
from tests.support import cli, wait_until

COMMIT = "echo $0 >>a; git add -A; git commit -qm $0; git rev-parse HEAD"


@pytest.fixture
def sandbox(start):
    return lambda top, **more: start(fumehood.Sandbox(workspace=top, env=AUTHOR, **{"backend": "process", **more}))


def commit(sb, message, **options):
    return sb.exec(["sh", "-ec", COMMIT, message], **options).check().stdout.strip()


def test_a_tracked_file_goes_in_and_comes_back_even_if_gitignore_names_it(tmp_path, sandbox):
    tracked = {"kept.log": "0", "build/kept": "0", "private": "0", ".fumehoodignore": "private"}
    repository(tmp_path, **tracked, **{".gitignore": "*.log\nbuild/\n"})
    sb = sandbox(make(tmp_path, **{"other.log": "", "build/other": ""}))
    assert sb.exec("git status --short --ignored").stdout == " D private\n"
    sb.exec("printf 1 | tee kept.log build/kept new.log build/new").check()
    assert [each.path for each in sb.workspace.apply()] == ["build/kept", "kept.log"]


def test_a_linked_worktree_is_a_repository_on_its_branch(tmp_path, sandbox):
    sh(repository(tmp_path / "main", a="0"), "git worktree add -q -b topic ../linked; echo staged >a; git add a")
    sb = sandbox(tmp_path / "linked")
    assert sb.exec("git status --short --branch; git worktree list | wc -l").stdout == "## topic\n1\n"
    tip = commit(sb, "inside")
    assert sb.workspace.fetch_commits("agent/fix") == tip == sh(tmp_path / "main", "git rev-parse agent/fix").strip()
    for branch in ("topic", "main"):
        with pytest.raises(fumehood.InvalidInput, match="is checked out"):
            sb.workspace.fetch_commits(branch)


def test_a_submodules_commits_come_back_too(tmp_path, sandbox):
    repository(tmp_path / "library", a="0")
    top = repository(tmp_path / "top", a="0")
    sh(top, "git -c protocol.file.allow=always submodule -q add ../library lib; git commit -qm second")
    sb = sandbox(top)
    assert sb.exec("git status --short; git submodule status | cut -c1").stdout == " \n"
    inner, outer = commit(sb, "inner", cwd="lib"), commit(sb, "outer")
    assert sb.workspace.fetch_commits("fix") == outer
    assert sh(top, "git rev-parse fix:lib; git -C lib rev-parse fix").split() == [inner, inner]


def test_no_credential_goes_in(tmp_path, sandbox):
    top = repository(tmp_path / "top", a="0")
    sh(
        top,
        """git remote add origin 'https://me:hush@example.com/r.git?token=hush'; git config user.name 'A "B"'
        git config http.https://example.com/.extraheader 'Authorization: hush'
        git config credential.helper '!echo hush'
        git config url.https://hush@example.com/.insteadOf https://example.com/
        git config core.sshCommand 'ssh -i hush'
        git worktree add -q ../linked; git config extensions.worktreeConfig true; git config --worktree x.token hush
        git remote add other git+https://me:hush@example.com; echo .env >>.git/info/exclude
        echo hush | tee .env .git/saved-logins .git/FETCH_HEAD >>.git/logs/HEAD""",
    )
    sh(top, f"mkdir stray; echo gitdir: {repository(tmp_path / 'other', hush='')}/.git >stray/.git")
    sb = sandbox(top, sync=True)
    assert sb.exec("grep -rl hush .").stdout == ""
    assert sb.exec("git remote get-url origin; git config user.name").stdout == 'https://example.com/r.git\nA "B"\n'


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.on("workspace", firecracker=False)
def test_commits_come_back_and_nothing_of_the_sandboxs_runs_on_the_host(backend_options, tmp_path, sandbox):
    top, ran = repository(tmp_path / "top", a="0", **{"shared.config": ""}), tmp_path / "ran"
    sh(top, "git config include.path ../shared.config; git config core.hooksPath hooks")
    sb = sandbox(top, **backend_options)
    first = commit(sb, "one")
    assert sb.workspace.fetch_commits("agent/fix") == first
    second = commit(sb, "two")
    sb.exec(f"""mkdir hooks; printf '#!/bin/sh\ntouch {ran} 2>/dev/null; true' >hooks/reference-transaction
        chmod +x hooks/*; printf '[core]\nfsmonitor = touch {ran}\n' >shared.config""").check()
    sb.workspace.apply()
    assert sb.workspace.fetch_commits("agent/fix") == second
    sandbox(top).close()
    assert not ran.exists()
    assert sh(top, "git log --format=%s agent/fix; git log --format=%s").split() == ["two", "one", "first", "first"]

    sb.exec("git reset -q --hard HEAD~").check()
    with pytest.raises(fumehood.InvalidInput, match="has commits that the sandbox's HEAD lacks"):
        sb.workspace.fetch_commits("agent/fix")
    assert sb.workspace.fetch_commits("agent/fix", force=True) == first


def test_bad_commits_and_bad_names_are_refused(tmp_path, sandbox):
    sb = sandbox(repository(tmp_path, a="0"))
    for name in ("-x", "a..b", "", "HEAD", None):
        with pytest.raises(fumehood.InvalidInput, match="cannot be a branch's name"):
            sb.workspace.fetch_commits(name)
    sb.exec("""tree=$(printf '100644 blob %s\t.git\n' $(git rev-parse HEAD:a) | git mktree)
        git update-ref HEAD $(git commit-tree -p HEAD -m bad $tree)""").check()
    with pytest.raises(fumehood.LimitExceeded):
        sb.workspace.fetch_commits("bad", max_bytes=100)
    with pytest.raises(fumehood.InvalidInput, match="hasDotgit"):
        sb.workspace.fetch_commits("bad")
    assert sh(tmp_path, "git branch --format='%(refname:short)'; git fsck --strict") == "main\n"


def test_a_shallow_clone_takes_commits(tmp_path, sandbox):
    sh(
        repository(tmp_path / "full", a="0"),
        "git commit -q --allow-empty -m second; git clone -q --depth 1 file://$PWD ../top",
    )
    sb = sandbox(tmp_path / "top")
    assert commit(sb, "third") == sb.workspace.fetch_commits("fix")


def test_the_patch_makes_a_clean_clone_equal_to_the_sandbox(tmp_path, sandbox):
    names = ("run", "text", "gone", "empty-gone", "to-link", "to-file/x", "with space")
    top = repository(tmp_path / "top", **dict.fromkeys(names, "0\n") | {"empty-gone": "", "binary": "\0old"})
    sb = sandbox(top)
    sb.exec(r"""set -e; touch empty; head -c 3000 /dev/urandom | tee new-binary >binary; chmod +x run
        printf 'a\r\nb' | tee -a text 'with space' "$(printf 'caf\351\n"')" script; chmod +x script; ln -s text link
        rm -r gone empty-gone to-link to-file; ln -s run to-link; echo 1 >to-file""").check()
    sh(tmp_path, "git clone -q top clone")
    subprocess.run(["git", "apply"], cwd=tmp_path / "clone", input=str(sb.workspace.diff()).encode(), check=True)
    assert sh(tmp_path / "clone", "git add -A; git write-tree") == sb.exec("git add -A; git write-tree").stdout

    sb.exec("head -c 13M /dev/zero >zz-too-large").check()
    sh(tmp_path / "clone", "git reset -q --hard")
    patch = str(sb.workspace.diff()).encode()
    assert subprocess.run(["git", "apply"], cwd=tmp_path / "clone", input=patch, capture_output=True).returncode == 1


def test_the_commits_of_a_synced_workspace_outlive_a_killed_caller(tmp_path, home):
    top = repository(tmp_path, a="0\n")
    program = f"""import fumehood, os
sb = fumehood.Sandbox(workspace=".", sync=True, backend="process", env={AUTHOR})
sb.exec(["sh", "-ec", {COMMIT!r}, "kept"]).check()
sb.exec("git checkout -q -b other; git commit -q --allow-empty -m other; git checkout -q main").check()
os.kill(os.getpid(), 9)"""
    assert subprocess.run([sys.executable, "-c", program], cwd=top).returncode == -9
    wait_until(lambda: not list(home.glob("run/*")))
    assert (contents(top), sorted(os.listdir(top))) == ({"a": "0\nkept\n"}, [".git", "a"])
    assert cli("workspace", "fetch-commits", "rescued", cwd=top).returncode == 0
    assert sh(top, "git log --format=%s rescued").split() == ["kept", "first"]
    assert cli("workspace", "fetch-commits", "more", "--from", "other", cwd=top).returncode == 0
    assert sh(top, "git log --format=%s more").split() == ["other", "kept", "first"]
