"""An earlier release's own code, taken from git, works side by side with this one."""

import os
import subprocess
import sys

import pytest

import fumehood
from fumehood.images import gc
from fumehood.storage.store import Store
from tests import support
from tests.helpers import releases, servers

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.usefixtures("no_leaks"),
    pytest.mark.parametrize("backend", ["gvisor", "qemu"]),
]

# Each sandbox gets state that only its memory holds.
PREPARE = """
def prepare(sb):
    sb.files.write("note", "kept")
    sb.interpreter(name="main").run("answer = 42")
    sb.spawn(["sleep", "999"])
    return sb
"""
USE = """
with remote.Sandbox() as sb:
    prepare(sb).pause()
    sb.resume()
    (fork,) = sb.fork()
    assert fork.interpreter(name="main").run("answer").text == "42"
    assert fork.exec("cat note; exit 3", user="nobody").exit_code == 3
    assert fork.files.read("note") == b"kept"
with remote.Pool(1) as pool:
    assert pool.run("print(input())", stdin="a").stdout == "a\\n"
assert remote.run("open('out', 'w').write('b')", collect="out").files == {"out": b"b"}
assert remote.sandbox("paused").status == "running"
"""


@pytest.fixture(scope="module", params=["7ce93b0"])
def release(request, tmp_path_factory):
    """The variables with which Python imports that release."""
    path = tmp_path_factory.mktemp("release")
    archive = subprocess.check_output(["git", "archive", request.param, "src"], cwd=support.CHECKOUT)
    subprocess.run(["tar", "--extract", "-C", path], input=archive, check=True)
    return {"PYTHONPATH": str(path / "src")}


def run_with(release, code, variables):
    program = f"import fumehood\nassert fumehood.__file__.startswith({release['PYTHONPATH']!r})\n{PREPARE}\n{code}"
    subprocess.run([sys.executable, "-c", program], env=variables | release, check=True)


def check_state(sb):
    assert sb.files.read_text("note") == "kept"
    assert sb.interpreter(name="main").run("answer").text == "42"
    assert [each.argv for each in sb.processes()] == [("sleep", "999")]
    with pytest.raises(fumehood.InvalidInput, match="no user"):
        sb.exec("true", user="absent")


def test_an_old_snapshot_opens_with_its_memory(release, backend, home, monkeypatch):
    with servers.temporary_store(home) as store:
        monkeypatch.setenv("FUMEHOOD_HOME", str(store))
        run_with(release, f"with fumehood.Sandbox(backend={backend!r}) as sb: prepare(sb).snapshot('old')", os.environ)
        with fumehood.Sandbox(snapshot="old") as sb:
            check_state(sb)
            with sb.fork()[0] as fork:
                check_state(fork)
        with fumehood.PrivateNetwork() as net:
            with pytest.raises(fumehood.Unsupported, match="older than private networks"):
                fumehood.Sandbox(snapshot="old", join=net)
            with fumehood.Sandbox(snapshot="old", join=net, hostname="db", cold=True) as sb:
                assert sb.exec("getent hosts db").stdout.startswith("10.213.")


def test_an_upgraded_server_keeps_its_sandboxes_and_serves_the_old_client(release, backend, home, start):
    server = servers.Server(start(servers.temporary_store(home)), backend=backend)
    server.others = release
    start(servers.running(server))
    create = "remote = fumehood.connect(); prepare(remote.create('running')); prepare(remote.create('paused')).pause()"
    run_with(release, create, server.admin.variables)
    server.stop()
    server.others = {}
    with server.start().admin.connect() as remote:
        running, paused = remote.sandbox("running"), remote.sandbox("paused")
        assert (running.status, paused.status) == ("running", "paused")
        paused.resume()
        for sb in (running, paused):
            check_state(sb)
    run_with(release, f"with fumehood.connect() as remote:\n    exec({USE!r})", server.admin.variables)
    assert server.admin.ok("GET", "/audit/verify")["ok"]


def test_old_sandboxes_keep_their_copies_of_volumes_and_save_them(release, backend, home, start):
    def mounts(name):
        return [fumehood.Mount(fumehood.Volume(name), "/v", read_only=False)]

    server = servers.Server(start(servers.temporary_store(home)), backend=backend)
    server.others = release
    start(servers.running(server))
    create = """
for name in ("running", "paused"):
    sb = fumehood.connect().create(name, mounts=[fumehood.Mount(fumehood.Volume(name), "/v", read_only=False)])
    sb.exec("echo saved | tee /v/a /v/gone")
    sb.snapshot(name)
    sb.exec("echo unsaved >>/v/a; rm /v/gone")
sb.pause()"""
    run_with(release, create, server.admin.variables)
    server.stop()
    server.others = {}
    with server.start().admin.connect() as remote:
        for name in ("running", "paused"):
            with remote.sandbox(name) as sb:
                sb.resume()
                assert "volume_durability" in sb.exec("echo upgraded >>/v/a").unenforced
            with remote.Sandbox(snapshot=name, mounts=mounts(name)) as sb:
                sb.exec("echo restored >>/v/a")
            result = remote.exec("cat /v/*", mounts=mounts(name))
            assert result.stdout.split() == ["saved", "unsaved", "upgraded", "restored"]
            assert "volume_durability" not in result.unenforced


def test_an_old_server_s_sandboxes_outlast_a_new_runsc_or_open_cold(release, backend, home, start, tmp_path):
    server = servers.Server(start(servers.temporary_store(home)), backend=backend)
    server.others = release
    start(servers.running(server))
    create = "remote = fumehood.connect(); prepare(remote.create('running')).snapshot('old'); "
    create += "sb = prepare(remote.create('paused')); sb.exec('sync'); sb.pause()"
    run_with(release, create, server.admin.variables)
    server.stop()
    server.others = {}
    if backend == "gvisor":  # The runsc that `setup` installed is still in the store.
        server.settings["runsc"] = releases.another(backend, tmp_path / "new")
        gc.sweep(Store(server.home), everything=True)
    else:  # That release kept no copy of QEMU.
        server.settings["qemu"] = releases.another(backend, tmp_path / "new")
    with server.start().admin.connect() as remote:
        running, paused = remote.sandbox("running"), remote.sandbox("paused")
        if backend == "gvisor":
            running.pause()
            for sb in (running, paused):
                sb.resume()
                check_state(sb)
            with remote.Sandbox(snapshot="old") as sb:
                check_state(sb)
        else:
            with pytest.raises(fumehood.Unsupported, match=r"resume\(cold=True\)"):
                paused.resume()
            paused.resume(cold=True)
            assert (paused.files.read_text("note"), paused.processes()) == ("kept", [])
