"""`doctor`, `smoke`, `setup`, logs, and finding what fumehood needs on the host."""

import argparse
import asyncio
import hashlib
import http.server
import io
import json
import os
import platform
import sys
import tarfile
import threading
from contextlib import contextmanager

import pytest

import fumehood
from fumehood import config
from fumehood._util import programs
from fumehood.backends.firecracker import release
from fumehood.backends.host import logs, probe
from fumehood.cli import setup
from fumehood.diagnostics import doctor
from fumehood.storage.store import Store
from tests import wheels
from tests.support import cli


def fake_program(path, output, status=0):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\necho '{output}'; echo '{output}' >&2; exit {status}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


@pytest.fixture
def without(monkeypatch):
    def uninstall(*names):
        find = programs.find
        monkeypatch.setattr(programs, "find", lambda name: None if name in names else find(name))

    return uninstall


def test_doctor_names_the_backend_that_a_run_gets():
    done = cli("doctor", "--json")
    report, result = json.loads(done.stdout), fumehood.run("pass")
    assert (done.returncode, report["ok"]) == (0, True)
    assert (report["backend"], report["isolation"]) == (result.backend, result.isolation)
    assert all(finding["ok"] or finding["fix"] for finding in report["checks"] + report["backends"])
    assert f"Sandboxes run on {result.backend} ({result.isolation})." in cli("doctor").stdout.decode()


def test_doctor_fails_when_nothing_can_run_and_changes_nothing(tmp_path):
    broken = {"FUMEHOOD_BACKEND": "qemu", "FUMEHOOD_QEMU": "/no/qemu", "FUMEHOOD_HOME": str(tmp_path / "home")}
    done = cli("doctor", env=os.environ | broken)
    assert (done.returncode, b"Correct the qemu setting." in done.stdout) == (1, True)
    assert not (tmp_path / "home").exists()


def test_hardware_isolation_fails_rather_than_settle(no_kvm):
    for options in ({"isolation": "vm"}, {"backend": "firecracker"}):
        with pytest.raises(fumehood.BackendUnavailable, match="hardware virtualization"):
            fumehood.run("pass", **options)


@pytest.mark.parametrize(
    ("release_file", "command"),
    [
        ({"ID": "linuxmint", "ID_LIKE": "ubuntu"}, "sudo apt-get install qemu-system-x86"),
        ({"ID": "rocky", "ID_LIKE": "rhel centos fedora"}, "sudo dnf install qemu-system-x86-core"),
        ({"ID": "arch"}, "sudo pacman -S qemu-base"),
        ({"ID": "void"}, "these Debian packages: qemu-system-x86"),
    ],
)
def test_doctor_gives_the_command_for_this_distribution(monkeypatch, no_kvm, without, release_file, command):
    without("qemu-system-x86_64")
    monkeypatch.setenv("FUMEHOOD_BACKEND", "qemu")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: release_file)
    report = doctor.examine(config.load({}))
    assert (report.ok, command in report.backends[3].fix) == (False, True)


def test_doctor_has_advice_for_wsl_and_containers(monkeypatch):
    monkeypatch.setattr(platform, "release", lambda: "6.6.87.2-microsoft-standard-WSL2")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "example.com")
    topics = [line.split(":")[0] for line in doctor.examine(config.load({})).advice]
    assert topics[-2:] == ["WSL", "Container"]


def test_smoke_times_each_phase():
    report = json.loads(cli("smoke", "--json").stdout)
    assert list(report["seconds"]) == ["prepare", "restore", "run", "destroy"]
    assert all(seconds > 0 for seconds in report["seconds"].values())


def test_setup_does_nothing_unless_it_is_agreed(tmp_path):
    done = cli("setup", input=b"n\n", env=os.environ | {"FUMEHOOD_HOME": str(tmp_path)})
    assert (done.returncode, b"[y/N]" in done.stderr, b"--yes" in done.stderr) == (125, True, True)
    assert list(tmp_path.iterdir()) == []


def test_setup_shows_what_it_would_run_as_root(monkeypatch, capsys, without):
    without("qemu-system-x86_64", "bwrap")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "debian"})
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(sys, "stdin", io.StringIO(""))
    with pytest.raises(fumehood.InvalidInput, match="not agreed"):
        setup.setup(argparse.Namespace(yes=False, config=None))
    assert "--no-install-recommends bubblewrap qemu-system-x86`? [y/N]" in capsys.readouterr().err


def test_setup_asks_nothing_when_nothing_is_missing():
    done = cli("setup", env=os.environ | {"FUMEHOOD_BACKEND": "qemu"})
    assert (done.returncode, done.stdout.startswith(b"Ready."), done.stderr) == (0, True, b"")


@contextmanager
def serving(files):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_release_is_installed_only_with_the_pinned_checksum(tmp_path, monkeypatch):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as members:
        for name in ("firecracker", "jailer"):
            members.add(wheels.firecracker_directory() / name, f"release-v1.15.1-x86_64/{name}-v1.15.1-x86_64")
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def install(mirror):
        settings = config.load({"home": str(tmp_path), "firecracker_mirror": mirror})
        asyncio.run(release.install(Store(tmp_path), settings))
        return settings

    with serving({"/v1.15.1/firecracker-v1.15.1-x86_64.tgz": archive.getvalue()}) as mirror:
        with pytest.raises(fumehood.BuildFailed, match="404"):
            install(f"{mirror}/elsewhere")
        with pytest.raises(fumehood.BuildFailed, match=f"not {release.SHA256}"):
            install(mirror)
        assert list(tmp_path.glob("firecracker/*")) == []
        monkeypatch.setattr(release, "SHA256", hashlib.sha256(archive.getvalue()).hexdigest())
        settings = install(mirror)
    firecracker = release.find_firecracker(settings)
    assert release.find_jailer(settings, firecracker) == tmp_path / "firecracker/v1.15.1/jailer"


def test_firecracker_is_found_in_the_settings_on_path_and_in_opt(tmp_path, monkeypatch):
    monkeypatch.setattr(release, "_SYSTEM_DIRECTORY", tmp_path / "opt")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    with pytest.raises(fumehood.BackendUnavailable, match="fumehood setup"):
        release.find_firecracker(config.load({}))
    for place in ("opt/firecracker-v1.14.0-x86_64", "bin/firecracker"):
        assert fake_program(tmp_path / place, "Firecracker v1.14.0") == release.find_firecracker(config.load({}))
    old = fake_program(tmp_path / "old", "Firecracker v1.11.2")
    with pytest.raises(fumehood.BackendUnavailable, match=r"1\.11\.2; 1\.12 is the oldest"):
        release.find_firecracker(config.load({"firecracker": str(old)}))
    fake_program(tmp_path / "bin/jailer", "Jailer v1.13.0")
    with pytest.raises(fumehood.BackendUnavailable, match="different versions"):
        release.find_jailer(config.load({}), tmp_path / "bin/firecracker")


def test_a_mirror_that_is_down_is_explained(tmp_path):
    with serving({}) as mirror:
        env = {"FUMEHOOD_HOME": str(tmp_path), "FUMEHOOD_DEBIAN_MIRROR": mirror, "no_proxy": "127.0.0.1"}
        done = cli("run", "-c", "1", env=os.environ | env)
    assert (done.returncode, b"404" in done.stderr, b"debian_mirror" in done.stderr) == (125, True, True)
    assert [*tmp_path.glob("images/*"), *tmp_path.glob("staging/*")] == []


def test_a_failed_boot_shows_the_vmms_log(tmp_path, monkeypatch):
    (tmp_path / "vmlinux").write_bytes(b"\x7fELF" + bytes(9000))
    monkeypatch.setenv("FUMEHOOD_KERNEL", str(tmp_path / "vmlinux"))
    with pytest.raises(fumehood.BootFailed, match=r"vmm log:\n  qemu"):
        fumehood.run("pass", backend="qemu")


def test_a_boot_has_a_deadline(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_BOOT_TIMEOUT", "100ms")
    with pytest.raises(fumehood.BootFailed, match=r"no answer in 0\.1 s"):
        fumehood.run("pass", backend="qemu", cold=True)


@pytest.mark.thorough
@pytest.mark.slow
def test_logs_are_bounded_and_can_be_kept(home):
    flood = "mknod /dev/ttyS0 c 4 64; seq 100000 120000 >/dev/ttyS0"
    own_kernel = {"FUMEHOOD_KERNEL": str(next(home.glob("runtimes/*/vmlinux")))}
    options = ["--backend", "qemu", "--cold", "--keep-logs"]
    for script in ("true", flood):
        assert cli("run", *options, "--", "sh", "-c", script, env=os.environ | own_kernel).returncode == 0
    quiet, flooded = sorted(home.glob("logs/*"), key=os.path.getmtime)
    assert sorted(os.listdir(quiet)) == ["agent.log", "console.log", "vmm.log"]
    assert "ready" in (quiet / "agent.log").read_text()
    assert (flooded / "console.log").read_text().endswith("120000\n")
    assert (flooded / "console.log").stat().st_size <= logs.LIMIT
