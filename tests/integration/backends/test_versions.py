"""Saved sandboxes outlast an upgrade of the program that runs them, or of the host."""

import json
import shutil
from pathlib import Path

import pytest

import fumehood
from fumehood.storage import programs
from fumehood.storage.store import Store
from tests import support
from tests.helpers import matrix, releases, servers

pytestmark = pytest.mark.slow
on_both = pytest.mark.parametrize("backend", matrix.some_thorough(["gvisor", "qemu"], "qemu"))
SETTING = {"gvisor": "runsc", "qemu": "qemu"}


def prepare(sb):
    sb.exec("echo kept >note")  # Nothing syncs this.
    sb.interpreter("shell", name="main").run("answer=42")
    return sb


def state(sb):
    return sb.exec("cat note").stdout + sb.interpreter("shell", name="main").run("echo $answer").stdout


def copies(store):
    programs.sweep(Store(store), everything=True)  # Otherwise an unused copy stays for a week.
    return set(store.glob("programs/*"))


@on_both
def test_a_server_s_sandboxes_keep_their_memory_through_an_upgrade(backend, home, start, tmp_path):
    store = start(servers.temporary_store(home))
    old = releases.installed(backend, tmp_path / "old")
    server = start(servers.running(servers.Server(store, backend=backend, **{SETTING[backend]: old})))
    with server.admin.connect() as remote:
        prepare(remote.create("running")).snapshot("saved")
        prepare(remote.create("paused")).pause()
    server.stop()
    shutil.rmtree(tmp_path / "old")
    server.settings[SETTING[backend]] = releases.another(backend, tmp_path / "new")
    (kept,) = copies(store)
    with server.start().admin.connect() as remote:
        running, paused = remote.sandbox("running"), remote.sandbox("paused")
        running.pause()
        for sb in (running, paused):
            sb.resume()
            assert state(sb) == "kept\n42\n"
        # It runs nothing of the host's, which an upgrade could have replaced too.
        maps = Path(f"/proc/{server.processes(paused.id)[1]}/maps").read_text()
        assert (" /usr/" in maps, " /lib" in maps) == (False, False)
        assert "restored with the version of" in server.log.read_text()
        with paused.fork()[0] as fork, remote.Sandbox(snapshot="saved") as restored:
            assert state(fork) == state(restored) == "kept\n42\n"
        with remote.Sandbox(snapshot="saved", cold=True) as cold:
            assert state(cold) == "kept\n\n"
        remote.remove_snapshot("saved")
        running.close()
        assert kept in copies(store)  # One sandbox still runs on it.
    server.clear()
    assert copies(store) == set()


def test_a_snapshot_keeps_its_program_until_it_is_removed(home, start, tmp_path, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_HOME", str(store := start(servers.temporary_store(home))))
    monkeypatch.setenv("FUMEHOOD_RUNSC", str(releases.installed("gvisor", tmp_path / "old")))
    with fumehood.Sandbox(backend="gvisor") as sb:
        assert list(store.glob("programs/*")) == []  # Only saving needs a copy.
        prepare(sb).snapshot("saved")
    monkeypatch.setenv("FUMEHOOD_RUNSC", str(releases.another("gvisor", tmp_path / "new")))
    shutil.rmtree(tmp_path / "old")
    assert len(copies(store)) == 1
    with fumehood.Sandbox(snapshot="saved") as sb:
        fumehood.remove_snapshot("saved")
        sb.pause()
        assert len(copies(store)) == 1
        sb.resume()
        assert state(sb) == "kept\n42\n"
    assert copies(store) == set()


def restart_with(server, **changes):
    """Restart the server, as if its paused sandboxes had been saved on another host."""
    server.stop()
    for path in server.home.glob("**/paused/*/record.json"):
        record = json.loads(path.read_text()) | changes
        path.unlink()
        path.write_text(json.dumps(record))
    return server.start().admin.connect()


@on_both
def test_a_paused_sandbox_whose_memory_cannot_be_restored_resumes_cold_only_if_asked(backend, home, start):
    server = start(servers.running(servers.Server(start(servers.temporary_store(home)), backend=backend)))
    with server.admin.connect() as remote:
        prepare(remote.create("a")).pause()
    with restart_with(server, fingerprint="another processor") as remote:
        sb = remote.sandbox("a")
        with pytest.raises(fumehood.Unsupported, match=r"(?s)another processor.*resume\(cold=True\).*its processes"):
            sb.resume()
        assert server.admin.status("/sandboxes/a") == "paused"
        assert support.cli("resume", "--cold", "a", env=server.admin.variables).returncode == 0
        sb = remote.sandbox("a")
        assert state(sb) == "kept\n\n"
        sleeping = prepare(sb).spawn(["sleep", "999"])
        sb.resume(cold=True)  # It is running, so this does nothing.
        sb.pause()
        sb.resume()
        assert state(sb) == "kept\n42\n"
        sb.pause()
        sb.resume(cold=True)
        with pytest.raises(fumehood.SandboxGone, match="resumed cold"):
            sleeping.wait()
        assert sb.exec("cat note").stdout == "kept\n"


@pytest.mark.thorough
def test_files_that_cannot_be_copied_do_not_prevent_a_pause(home, start):
    server = start(servers.running(servers.Server(start(servers.temporary_store(home)))))
    with server.admin.connect() as remote, remote.Sandbox(disk_mib=64) as sb:
        prepare(sb).exec("truncate -s 1G sparse").check()
        sb.pause()
        assert "not saved for a cold start" in server.log.read_text()
        with pytest.raises(fumehood.Unsupported, match="only as part of its memory"):
            sb.resume(cold=True)
        sb.resume()
        assert state(sb) == "kept\n42\n"


@pytest.mark.thorough
@pytest.mark.kvm
def test_a_firecracker_snapshot_outlasts_an_upgrade_and_its_guest_cannot_run_vms(home, tmp_path, monkeypatch):
    """One sandbox covers both, since every start is slow in the rig."""
    with fumehood.Sandbox(backend="firecracker") as sb:
        flags = set(sb.files.read_text("/proc/cpuinfo").split())
        assert flags & {"hypervisor", "vmx", "svm"} == {"hypervisor"}
        sb.files.write("/dev/shm/a", "kept")
        saved = sb.snapshot()
    for name in ("firecracker", "jailer"):
        with open(shutil.copy(shutil.which(name), tmp_path), "ab") as file:
            file.write(b"\0")
        monkeypatch.setenv(f"FUMEHOOD_{name.upper()}", str(tmp_path / name))
    with fumehood.Sandbox(snapshot=saved) as sb:
        assert sb.files.read_text("/dev/shm/a") == "kept"
    fumehood.remove_snapshot(saved)
