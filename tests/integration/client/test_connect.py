"""What only the client has. The conformance and live suites cover the calls that it shares with the library."""

import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood import Image, Mount, Network, Secret
from tests import support
from tests.helpers import mocks, oci
from tests.helpers.tcp_relay import relay


@pytest.fixture
def remote(alice):
    with alice.connect() as made:
        yield made


def test_create_outlives_its_client_and_sandbox_does_not(alice, remote):
    with alice.connect() as first:
        kept, passing = first.create("kept", labels={"a": "b"}, env={"X": "y"}, user=5, wake=True), first.Sandbox()
        (fork,) = kept.fork()
        kept.pause()
    assert (passing.status, [each.id for each in remote.list_sandboxes(labels={"a": None})]) == (
        "closed",
        [kept.id, fork.id],
    )
    again = remote.sandbox("kept")
    assert (again.status, again.exec("echo $X $(id -u)").stdout, again.status) == ("paused", "y 5\n", "running")
    assert remote.ensure("kept").id == kept.id
    alice.ok("DELETE", "/sandboxes/kept")
    with pytest.raises(fumehood.SandboxGone):
        again.exec("true")
    with pytest.raises(fumehood.NotFound):
        remote.sandbox("kept")


def test_a_cut_connection_is_an_error_and_a_process_can_be_attached_again(server, alice):
    with relay(server.port) as (port, cut), fumehood.connect(f"http://127.0.0.1:{port}", api_key=alice.key) as remote:
        sb = remote.Sandbox()
        with pytest.raises(fumehood.ServerUnreachable):
            sb.exec("echo one; sleep 20; echo two; exit 6", on_output=lambda _: cut())
        spawned = sb.spawn(
            "for n in $(seq 0 29); do seq ${n}0000 ${n}9999; echo $n >&2; sleep 0.05; done;"
            "until test -e go; do sleep 0.05; done; echo ready >&2; read x; exit $x"
        )
        pieces = []
        for piece in spawned:
            pieces.append(piece)
            if piece.stream == "stderr" and "29" in piece.text:
                alice.exec(f"/sandboxes/{sb.id}", "touch go")
            elif "ready" in piece.text:  # Unlike the numbers, this cannot have come before the last cut.
                spawned.write("6\n")
            elif piece.stream == "stderr" and len(pieces) % 2:
                cut()
        expected = "".join(f"{each}\n" for each in range(300_000))
        assert "".join(each.text for each in pieces if each.stream == "stdout") == expected
        assert (spawned.wait().exit_code, spawned.wait().stdout, spawned.wait().truncated) == (6, expected, False)
        ending = sb.spawn("echo last; exit 7")  # Its end is likely to be on its way.
        cut()
        assert (ending.wait().exit_code, ending.wait().stdout) == (7, "last\n")


def test_a_lease_ends_a_sandbox_whose_client_has_gone(alice, remote):
    with alice.connect() as holder:
        sandbox = alice.create(lease=4)
        holder.sandbox(sandbox.rpartition("/")[2])
        time.sleep(5.5)
        assert alice.status(sandbox) == "running"
    support.wait_until(lambda: alice.status(sandbox) == "closed")
    assert "lease" in remote.list_sandboxes(closed=True)[0].reason


def test_a_pause_suspends_calls_and_their_timeouts(remote):
    with remote.Sandbox() as sb, ThreadPoolExecutor() as pool:
        call = pool.submit(sb.exec, "touch up; until test -e go; do sleep 0.1; done; echo done", timeout=8)
        support.wait_until(lambda: sb.files.exists("up"))
        deadline = time.monotonic() + 8
        sb.pause()
        time.sleep(max(0, deadline - time.monotonic()))
        with pytest.raises(fumehood.SandboxPaused):
            sb.exec("true")
        sb.resume()
        sb.files.write("go", "")
        assert (call.result().stdout, call.result().timed_out) == ("done\n", False)


def test_a_slow_reader_slows_the_command(remote):
    with remote.Sandbox() as sb:
        pieces = iter(sb.spawn("echo; read _; head -c 50000000 /dev/zero; touch done", env={}))
        assert next(pieces).data == b"\n"
        sb.attach(sb.processes()[0]).write("\n")
        assert not sb.exec("sleep 2; test -e done").ok
        assert sum(len(each.data) for each in pieces) == 50_000_000


def test_networks_stored_secrets_and_tunnels(remote, start):
    web = start(mocks.web())
    remote.set_secret("api", Secret("KEY", "the-value", ["a.test"]))
    network = Network([f"127.0.0.1:{web.port}"], secrets=[remote.secret("api")])
    code = f"import os, urllib.request as r; print(os.environ['KEY'], r.urlopen('http://127.0.0.1:{web.port}/hello').status)"
    result = remote.run(code, network=network)
    assert (result.stdout, [each.port for each in result.connections]) == ("fumehood-KEY-placeholder 200\n", [web.port])
    with remote.Sandbox() as sb, sb.forward(7000) as tunnel:
        echo = "import socket; s = socket.create_server(('', 7000)); print(flush=True); c = s.accept()[0]\n"
        echo += "c.sendall(c.makefile('rb').read()[::-1])"
        next(iter(sb.spawn(["python3", "-c", echo])))
        with socket.create_connection((tunnel.host, tunnel.port)) as connection, connection.makefile("rb") as reply:
            connection.sendall(sent := bytes(range(256)) * 8000)
            connection.shutdown(socket.SHUT_WR)
            assert reply.read() == sent[::-1]


@pytest.mark.slow
def test_images(remote, alice, bob, tmp_path):
    oci.layout(tmp_path / "layout", oci.busybox())
    subprocess.run(["tar", "-cf", "../image.tar", "."], cwd=tmp_path / "layout", check=True)
    assert remote.import_image(tmp_path / "image.tar", "team/base:1") == remote.inspect_image("team/base:1")
    recipe = Image("team/base:1").env(A="b").workdir("/w").run("echo built > here")
    assert remote.exec("cat here; echo $A", image=recipe).stdout == "built\nb\n"
    remote.build_image(recipe.start("touch /started; sleep 999", ready="test -e /started"), "mine")
    assert ["/bin/sh", "-c", "echo built > here"] in [each.get("argv") for each in alice.ok("GET", "/audit")]
    assert remote.exec("ls /started", image="mine").ok
    assert [each.name for each in remote.list_images()] == ["@python", "mine:latest", "team/base:1"]
    assert [each["name"] for each in bob.ok("GET", "/images")] == ["@python"]
    for name in ("mine", "team/base:1"):
        remote.remove_image(name)


def test_options_that_need_host_paths_are_refused(remote, tmp_path):
    for options in ({"mounts": [Mount(tmp_path, "/a")]}, {"image": Image().copy(tmp_path, "/a")}):
        with pytest.raises(fumehood.Unsupported):
            remote.run("1", **options)


def test_a_wrong_url_or_key(server, start):
    with pytest.raises(fumehood.InvalidInput, match="URL is missing or invalid"):
        fumehood.connect("fh_a-key-in-the-wrong-place")
    for url, error in (
        (server.url, fumehood.AccessDenied),
        (f"http://127.0.0.1:{start(mocks.web()).port}", fumehood.ServerUnreachable),
    ):
        with fumehood.connect(url, api_key="wrong") as remote, pytest.raises(error):
            remote.list_sandboxes()


AS_ON_WINDOWS = """
import asyncio, ctypes, httpx, os, platform, select, shutil, signal, socket, subprocess, sys, tempfile, anyio, httpcore
import platformdirs, websockets.asyncio.client
for name in ("fcntl", "termios", "tty", "pwd", "grp", "resource", "fastapi", "sqlalchemy"):
    sys.modules[name] = None
for module, names in (
    (os, "register_at_fork fork getuid geteuid killpg pidfd_open sched_getaffinity tcgetpgrp"),
    (os, "O_PATH O_NOFOLLOW O_DIRECTORY O_NONBLOCK fchmod"),
    (signal, "SIGKILL SIGPIPE SIGHUP"),
    (socket, "SO_PEERCRED SOCK_NONBLOCK send_fds recv_fds"),
):
    for name in names.split():
        delattr(module, name)
sys.platform, platform.system = "win32", lambda: "Windows"

import fumehood
for name in fumehood.__all__:
    getattr(fumehood, name)
try:
    fumehood.Sandbox()
except fumehood.BackendUnavailable as error:
    print(error.cause.split()[-1])
remote = fumehood.connect()
print(remote.run("print(open('a').read())", files={"a": "run"}).stdout, end="")
registry = remote.Registry()
added = registry.add({"id": "f", "runtime": "python", "source_path": "up", "entry_point": "f.py:f"}, directory=".")
fumehood.verify_receipt(registry.call(added, receipt=True).receipt, registry.receipt_key(), output={})
import fumehood.cli.capabilities
with remote.Sandbox() as sb:
    sb.files.upload("up", "up")
    sb.files.download("up", "down")
    sb.files.write(r"bad/..\\escaped", "")
    try:
        sb.files.download("bad", "bad")
    except fumehood.InvalidInput:
        print("refused", os.listdir("bad"))
    command = sb.spawn("sleep 99")
    command.kill("KILL")
    print(open("down/d/a").read(), command.wait().signal, sb.interpreter().run("6 * 7").text)
    sys.argv[1:] = ["exec", sb.id, "echo", "command"]
    sys.stdout.flush()
    import fumehood.cli
    fumehood.cli.main()
"""


def test_the_client_works_without_what_only_linux_has(alice, tmp_path):
    (tmp_path / "up/d").mkdir(parents=True)
    (tmp_path / "up/d/a").write_text("moved")
    (tmp_path / "up/f.py").write_text("f = dict")
    options = {"env": alice.variables, "cwd": tmp_path, "stdin": subprocess.DEVNULL}
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS], capture_output=True, text=True, **options)
    assert (done.stdout, done.stderr) == ("Windows\nrun\nrefused []\nmoved 9 42\ncommand\n", "")
