"""The commands that talk to a server, with none running and with one."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from tests import support
from tests.helpers import servers


@pytest.fixture
def private(home, monkeypatch):
    """A store with no server. The one that the commands start is ended afterwards."""
    with servers.temporary_store(home) as store:
        monkeypatch.setenv("FUMEHOOD_HOME", str(store))
        yield store
        out("rm", "-f", *out("ls", "-aq").split(), out("create"))
        os.kill(pid := json.loads((store / "server/lock").read_text())[0][0], signal.SIGTERM)
        support.wait_until(lambda: not support.is_running(pid))
        assert (list(store.glob("run/*")), (store / "server/private.log").read_text().count("traceback")) == ([], 0)


def out(*words, **options):
    done = support.cli(*words, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def failure(*words, **options):
    done = support.cli(*words, text=True, **options)
    assert (done.returncode, done.stdout) == (125, "")
    return done.stderr


def test_the_sandbox_commands_work_with_no_server_set_up(private, tmp_path):
    with ThreadPoolExecutor() as pool:  # They race to start the server too.
        (box,) = set(pool.map(lambda _: out("create", "--name", "box", "--ensure", "-l", "a=b", "-e", "X=y"), range(3)))
    assert out("exec", "box", "--", "sh", "-c", "cat > a; echo $X -l", input="typed") == "y -l"
    ended = support.cli("exec", "-u", "5", box, "sh", "-c", "id -u >&2; head -c 20000000 /dev/zero; exit 3")
    assert (ended.returncode, len(ended.stdout), ended.stderr) == (3, 20_000_000, b"5\n")
    assert support.cli("exec", "--timeout", "0.5", box, "sleep", "99").returncode == 124
    assert json.loads(out("exec", "--json", box, "cat", "a"))["stdout"] == "typed"

    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/b").write_text("b")
    for source, target in (
        ("tree", "box:/tmp"),
        ("tree/.", "box:flat"),
        ("box:/tmp/tree", "copy"),
        ("box:flat", "copy"),
        ("box:a", "."),
    ):
        out("cp", source, target, cwd=tmp_path)
    assert sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("[ab]")) == [
        "a",
        "copy/b",
        "copy/flat/b",
        "tree/b",
    ]

    assert out("snapshot", "box", "ready") == "ready"
    with fumehood.Sandbox(snapshot="ready") as sb:  # The library has the same store.
        assert sb.files.read_text("a") == "typed"
    forks = out("fork", "box", "-n", "2").split()
    out("pause", *forks)
    assert "paused" in failure("exec", forks[0], "true")
    out("resume", forks[0])
    assert [line.split()[-6:-4] for line in out("ls", "-l", "a=b").splitlines()[1:]] == [
        [each, "@python"] for each in ("running", "running", "paused")
    ]
    assert "no sandbox 'absent'" in failure("rm", "absent", *forks)
    assert out("ls", "-q") == box
    out("create", "--backend", "process", "-l", "weak")  # Its owner may choose any.
    assert "process" in out("ls", "-l", "weak")


def test_ctrl_c_ends_the_command_and_not_the_sandbox(alice):
    sandbox = alice.create(name="box")
    command = [*support.COMMAND, "exec", "box", "sh", "-c", "echo up; sleep 999"]
    for number in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen(
            command, env=alice.variables, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        ) as process:
            process.stdout.readline()
            process.send_signal(number)
        support.wait_until(lambda: alice.ok("GET", f"{sandbox}/processes") == [])
    shown = out("exec", "-t", "box", env=alice.variables, input='test -t 0 && echo "<$((6 * 7))>"; exit\n')
    assert shown.count("<42>") == 1  # The prompt has a random id, in which the digits alone may occur.


@pytest.mark.thorough
def test_a_server_that_listens_takes_over_from_the_private_one(private):
    box, key = out("create"), out("tenant", "add", "early")
    with servers.running(servers.Server(private)) as server:
        assert out("exec", box, "echo", "adopted") == "adopted"
        assert servers.Api(server, key).ok("GET", "/me")["tenant"] == "early"


def test_the_tenant_commands(server):
    def tenant(*words):
        return out("tenant", *words, env=server.admin.variables)

    api = servers.Api(server, tenant("add", "team", "--memory", "1G", "--cpu-time", "2h", "--rate", "none"))
    tenant("set", "team", "--sandboxes", "3")
    quotas = {"sandboxes": 3, "cpus": 20, "memory_mib": 1024, "disk_mib": 43 << 10, "stored_bytes": 10 << 30}
    assert api.ok("GET", "/usage")["quotas"] == quotas | {"cpu_seconds_per_day": 7200, "requests_per_minute": None}
    sandbox = api.create()
    api.ok("POST", f"{sandbox}/snapshot")
    assert "1 of 3" in next(line for line in tenant("ls").splitlines() if line.startswith("team "))
    assert tenant("usage", "team").splitlines()[1].split()[2] == "1"
    reader = json.loads(tenant("key", "team", "--scope", "read", "--expires", "1d", "--json"))
    assert "valid until" in tenant("keys", "team")
    tenant("revoke", "team", reader["id"])
    servers.Api(server, reader["key"]).refused(401, "GET", "/me")
    assert "lacks the scope" in failure("tenant", "ls", env=api.variables)
    assert "--yes" in failure("tenant", "rm", "team", env=server.admin.variables)
    stored = set(server.home.glob("tenants/*"))
    tenant("rm", "team", "--yes")
    api.refused(401, "GET", "/me")
    assert (server.run_dirs(), len(stored - set(server.home.glob("tenants/*")))) == ([], 1)
