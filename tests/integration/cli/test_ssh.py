"""`fumehood ssh` and `ssh-config`, with OpenSSH's own programs and rsync."""

import os
import shlex
import shutil
import subprocess

import httpx
import pytest

from tests import support
from tests.helpers.projects import contents, make
from tests.helpers.terminals import NEW_SIZE, terminal

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def box(shared_tenant):
    with shared_tenant.connect() as remote, remote.create("box", backend="process") as sandbox:
        yield sandbox


@pytest.fixture
def ssh(box, shared_tenant, tmp_path, monkeypatch):
    """Return the start of OpenSSH's command line. Its programs share one connection."""
    for name in ("FUMEHOOD_URL", "FUMEHOOD_API_KEY"):
        monkeypatch.setenv(name, shared_tenant.variables[name])
    entry = support.cli("ssh-config", "box", text=True).stdout
    assert shared_tenant.key not in entry
    (config := tmp_path / "config").write_text(f"{entry}    ControlPath {tmp_path}/master\n")
    with subprocess.Popen(["ssh", "-F", config, "-MN", "box.fumehood"], stdin=subprocess.DEVNULL) as master:
        support.wait_until(lambda: (tmp_path / "master").exists() or master.poll() is not None)
        proxies = support.descendants(master.pid)
        yield ["ssh", "-F", str(config), "box.fumehood"]
        master.terminate()
    support.wait_until(lambda: not any(map(support.is_running, proxies)))


def run(*command, **options):
    return subprocess.run(command, capture_output=True, **{"input": b"", **options})


def test_commands_and_forwarded_ports(ssh, box):
    data = os.urandom(3 << 20)
    done = run(*ssh, "cat; echo $PWD ${SSH_AUTH_SOCK-none} >&2; exit 3", input=data)
    assert (done.stdout == data, done.stderr, done.returncode) == (True, b"/workspace none\n", 3)
    assert support.cli("ssh", "box", "--", "echo", "$((6 * 7))").stdout == b"42\n"

    box.exec(
        "echo served >page; python3 -m http.server 8000 >/dev/null 2>&1 & until curl -s localhost:8000; do :; done"
    )
    with support.reserved_port() as port:
        assert run(*ssh[:-1], "-O", "forward", f"-L{port}:localhost:8000", ssh[-1]).returncode == 0
    assert httpx.get(f"http://127.0.0.1:{port}/page", trust_env=False, timeout=60).text == "served\n"
    assert run(*ssh[:-1], "-W", f"127.0.0.2:{port}", ssh[-1]).returncode == 255, "only the sandbox's ports"


def test_the_ssh_agent_is_forwarded_only_when_asked_for(ssh, box, tmp_path, monkeypatch):
    monkeypatch.setenv("SSH_AUTH_SOCK", str(path := tmp_path / "agent"))
    with subprocess.Popen(["ssh-agent", "-Da", path], stdout=subprocess.DEVNULL) as agent:
        try:
            run("ssh-keygen", "-qt", "ed25519", "-N", "", "-C", "test-key", "-f", tmp_path / "key", check=True)
            support.wait_until(path.exists)
            run("ssh-add", tmp_path / "key", check=True)
            assert b"test-key" not in support.cli("ssh", "box", "ssh-add -l").stdout
            done = support.cli(
                "ssh", "-A", "-u", "1000", "box", "ssh-add -L >/tmp/k && ssh-add -T /tmp/k && cat /tmp/k"
            )
            assert b"test-key" in done.stdout, done.stderr
        finally:
            agent.terminate()


def test_sftp_and_rsync(ssh, box, tmp_path):
    here = make(tmp_path / "here", **{"a b": "1", "d/run": "2" * 200_000})
    (here / "d/run").chmod(0o755)
    script = f"""put -pr {here} up\nrename "up/a b" up/c\nln -s c up/link\nchmod 600 up/c\nmkdir up/e\nrmdir up/e
        -get {tmp_path}/config {tmp_path}/leak\nls -l up\nrm up/link\nget -pr up {tmp_path}/back"""
    done = run("sftp", "-b", "-", *ssh[1:], input=script.encode())
    assert (done.returncode, b"-rw-------" in done.stdout) == (0, True), done.stderr
    assert contents(tmp_path / "back") == {"c": "1", "d/run": "2" * 200_000}
    assert (box.files.stat("up/d/run").mode, (tmp_path / "leak").exists()) == (0o755, False)

    # The default image has no rsync, so the sandbox gets this host's, with its libraries.
    libraries = [word for word in subprocess.getoutput("ldd /usr/bin/rsync").split() if word.startswith("/")]
    (tools := tmp_path / "tools").mkdir()
    for path in ("/usr/bin/rsync", *libraries):
        shutil.copy(path, tools)
    box.files.upload(tools, "/opt/rsync")
    remote = [
        "-e",
        shlex.join(ssh[:-1]),
        "--rsync-path=/opt/rsync/ld-linux* --library-path /opt/rsync /opt/rsync/rsync",
    ]
    assert run("rsync", "-rlpt", *remote, f"{here}/", f"{ssh[-1]}:synced").returncode == 0
    assert run("rsync", "-rlpt", *remote, f"{ssh[-1]}:synced/", tmp_path / "again").returncode == 0
    assert contents(tmp_path / "again") == contents(here)


def test_scp_succeeds_only_if_it_has_copied(ssh, box, tmp_path):
    here, scp = make(tmp_path / "here", a="1"), ("scp", "-s", "-r", *ssh[1:-1])
    assert run(*scp, here, f"{ssh[-1]}:copied").returncode == 0
    assert run(*scp, f"{ssh[-1]}:copied", tmp_path / "back").returncode == 0
    assert contents(tmp_path / "back") == {"a": "1"}
    assert run(*scp, here / "a", f"{ssh[-1]}:missing/a").returncode == 1


def test_an_upload_that_is_cut_leaves_the_old_file(ssh, box, tmp_path):
    box.files.write("kept", "old")
    (tmp_path / "large").write_bytes(bytes(8 << 20))
    command = ["sftp", "-l", "800", "-b", "-", *ssh[1:]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        client.stdin.write(f"put {tmp_path}/large kept\n".encode())
        client.stdin.flush()
        client.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            client.wait(2)
        client.kill()
    assert run(*ssh, "sleep 1; cat kept").stdout == b"old"


def test_a_terminal_follows_the_window(ssh, tmp_path):
    with terminal(tmp_path) as tmux:
        tmux.type(shlex.join(ssh), "Enter", then=":/workspace#")
        tmux.type("stty size", "Enter", then="30 100")
        tmux("resize-window", "-x", "90", "-y", "25")
        tmux.type(NEW_SIZE, "Enter", then="25 90")
        tmux.type("exit 7", "Enter", then="closed")
        tmux.type("echo code $?", "Enter", then="code 7")
