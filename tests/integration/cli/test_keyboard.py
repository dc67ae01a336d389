"""What a person at the keyboard relies on: a project's file, where a command acts, completion and suggestions."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

import fumehood
from tests import support
from tests.helpers.projects import make
from tests.helpers.terminals import terminal
from tests.support import cli


def shell(directory, *flags, typed="exit\n"):
    return cli("shell", "--backend=process", *flags, cwd=directory, input=typed, text=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_project_that_asks_for_nothing_of_the_host_just_opens(tmp_path, encoding):
    make(tmp_path, **{"data": "here", ".git/HEAD": "", "sub/a": ""})
    (tmp_path / "fumehood.toml").write_text('setup = "cp data $NAME"\r\n[env]\r\nNAME = "copy"\r\n', encoding)
    assert "here" in shell(tmp_path / "sub", typed="cat copy; exit\n").stdout


def test_a_project_gets_no_network_secret_or_mount_until_it_is_accepted(tmp_path):
    make(tmp_path, **{"outside/file": "mounted", "p/fumehood.toml": 'mount = ["../outside:/data"]\nsync = true'})
    top, typed = tmp_path / "p", "cat /data/file >got; exit\n"
    refusal = shell(top, typed=typed)
    assert (refusal.returncode, "outside:/data" in refusal.stderr, "--accept" in refusal.stderr) == (125, True, True)
    assert shell(top, "--no-project", typed="ls /data; exit\n").returncode == 2
    assert (shell(top, "--accept", typed=typed).returncode, (top / "got").read_text()) == (0, "mounted")
    assert shell(top, typed="""echo '\nallow = "*"' >>fumehood.toml; exit\n""").returncode == 0
    assert "has not been accepted" in shell(top).stderr
    for line, error in (("alow = []", "Did you mean 'allow'?"), ("sync = 1", "true or false"), ("=", "line 1")):
        assert error in shell(make(top, **{"fumehood.toml": line})).stderr


def test_it_is_plain_where_a_command_acts(shared_tenant, tmp_path):
    wrong = shared_tenant.variables | {"FUMEHOOD_API_KEY": "wrong"}
    run = ["run", "--backend=process", "-c", "print(1)"]
    done = cli(*run, env=wrong)
    assert (done.stdout, b"acting on this host" in done.stderr) == (b"1\n", True)
    assert cli("--local", *run, env=wrong).stderr == b""
    for flags, more in ((["--remote"], {}), ([], {"FUMEHOOD_REMOTE": "1"})):
        assert cli(run[0], *flags, *run[1:], env=wrong | more).returncode == 125
    assert b"needs a server" in cli("--remote", *run).stderr
    assert b"only on this host" in cli("doctor", "--remote", env=wrong).stderr

    there = shared_tenant.variables | {"FUMEHOOD_REMOTE": "1"}
    done = cli("run", "--backend=process", "--workspace", tmp_path, "--write-back", "--", "touch", "made", env=there)
    assert (done.returncode, os.listdir(tmp_path)) == (0, ["made"])
    assert cli(*run, env=there).stdout == b"1\n"
    subprocess.run(["tar", "-cf", tmp_path / "root.tar", "/bin/busybox"], check=True, capture_output=True)
    assert cli("image", "import", tmp_path / "root.tar", "theirs", env=there).returncode == 0
    assert [b"theirs" in cli("image", "ls", *flags, env=there).stdout for flags in ([], ["--local"])] == [True, False]
    assert cli("image", "rm", "theirs", env=there).returncode == 0


@pytest.mark.slow
def test_detached_commands_ports_snapshots_and_volumes(shared_tenant):
    def out(*words):
        done = cli(*words, env=shared_tenant.variables, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip() + done.stderr

    address = out("create", "--backend=process", "--name=web", "--volume=data:/data", "-p", "0:8000").split()[-1]
    assert out("exec", "-d", "web", "python3", "-m", "http.server", "8000").isdecimal()
    out("exec", "web", "sh", "-c", "echo served >page; until curl -s localhost:8000; do :; done")
    assert httpx.get(f"http://{address}/page", trust_env=False, timeout=60).text == "served\n"
    assert out("snapshot", "web", "first") == "first"
    assert [each["name"] for each in json.loads(out("snapshot", "ls", "--json"))["snapshots"]] == ["first"]
    assert json.loads(out("df", "--json"))["bytes"]["stored"] > 0
    out("rm", "web")
    assert out("volume", "ls").split() == ["NAME", "data"]
    assert out("snapshot", "rm", "first") == out("volume", "rm", "data") == ""
    forwarder = b"\x000:8000\0"
    support.wait_until(lambda: not any(forwarder in support.command_line(path) for path in Path("/proc").iterdir()))


def test_the_local_store_is_listed_with_no_server(home):
    with fumehood.Sandbox(backend="process") as sb:
        sb.snapshot("local")
    assert b"local" in cli("snapshot", "ls").stdout
    assert json.loads(cli("df", "--json").stdout)["bytes"]["images"] > 10 << 20
    assert (cli("snapshot", "rm", "local").returncode, fumehood.list_snapshots()) == (0, [])
    assert b"`fumehood volume ls` lists" in cli("volume", "rm", "absent").stderr
    assert not (home / "server").exists()


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("run --memroy 1G -c 1", "Did you mean --memory?"),
        ("image ls --jsno", "Did you mean --json?"),
        ("doctr", "Did you mean doctor?"),
        ("exec box -t bash", "-t must come before the sandbox's name"),
        ("exec box --user=1 id", "--user=1 must come before"),
    ],
)
def test_a_mistake_gets_a_hint(words, hint):
    done = cli(*words.split(), text=True)
    assert (done.returncode, hint in done.stderr) == (125, True), done.stderr


@pytest.mark.parametrize(
    ("program", "arguments", "warns"),
    [
        (["-c", "import sys; print(*sys.argv[1:])"], "--timeout 5", True),
        (["-c", "import sys; print(*sys.argv[1:])"], "--other -t", False),
        (["echo.py"], "--isolation=vm", True),
        (["echo.py"], "--json", False),
        (["--", "echo"], "--isolation vm", False),
    ],
)
def test_a_flag_after_the_program_goes_to_it_and_may_get_a_warning(program, arguments, warns, tmp_path):
    (tmp_path / "echo.py").write_text("import sys; print(*sys.argv[1:])")
    done = cli("run", "--backend", "process", *program, *arguments.split(), cwd=tmp_path, text=True)
    assert (done.stdout, "goes to the program" in done.stderr) == (f"{arguments}\n", warns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shell", "line"),
    [
        ("bash --norc", 'eval "$(fumehood completion bash)"'),
        ("zsh -f", 'autoload -U compinit; compinit -Du; eval "$(fumehood completion zsh)"'),
        ("fish --no-config --private", "fumehood completion fish | source"),
    ],
)
def test_completion(shell, line, tmp_path):
    path = shlex.quote(f"{Path(sys.executable).parent}:/usr/bin")
    with terminal(tmp_path, f"env HOME={tmp_path} PATH={path} {shell}") as tmux:
        tmux.type(f"{line}; echo RE'AD'Y", "Enter", then="READY")
        tmux.type("fumehood works", "Tab", then="fumehood workspace")
        tmux.type("restore --sin", "Tab", then="--since")
