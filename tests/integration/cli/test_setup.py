"""`fumehood setup`, and the downloads that it makes."""

import argparse
import asyncio
import hashlib
import http.server
import importlib.metadata
import io
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import threading
from contextlib import contextmanager

import pytest

import fumehood
from fumehood import config
from fumehood._util import programs
from fumehood.backends.firecracker import release
from fumehood.backends.host import probe
from fumehood.cli import setup
from fumehood.images import debian, image, runtime
from fumehood.storage.store import Store
from tests.helpers import wheels
from tests.support import CHECKOUT, cli


@pytest.fixture
def without(monkeypatch):
    def uninstall(*names):
        find = programs.find
        monkeypatch.setattr(programs, "find", lambda name: None if name in names else find(name))

    return uninstall


def test_setup_does_nothing_without_confirmation(tmp_path):
    done = cli("setup", input=b"n\n", env=os.environ | {"FUMEHOOD_HOME": str(tmp_path)})
    assert (done.returncode, b"[y/N]" in done.stderr, b"--yes" in done.stderr) == (125, True, True)
    assert list(tmp_path.iterdir()) == []


def test_setup_shows_what_it_would_run_as_root(monkeypatch, capsys, without):
    without("qemu-system-x86_64", "bwrap")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "debian"})
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(sys, "stdin", io.StringIO(""))
    with pytest.raises(fumehood.InvalidInput, match="not confirmed"):
        setup.setup(argparse.Namespace(yes=False, minimal=False, config=None))
    assert "--no-install-recommends bubblewrap qemu-system-x86`? [y/N]" in capsys.readouterr().err


def test_setup_asks_nothing_when_nothing_is_missing():
    done = cli("setup", env=os.environ | {"FUMEHOOD_BACKEND": "qemu"})
    assert (done.returncode, done.stdout.startswith(b"Ready."), b"[y/N]" in done.stderr) == (0, True, False)


@pytest.fixture
def minimal(monkeypatch, without):
    """Return a function that runs `setup --minimal` on a Debian host with no QEMU and no KVM, and confirms nothing."""

    def no_kvm():
        raise fumehood.BackendUnavailable("there is no KVM")

    without("qemu-system-x86_64")
    monkeypatch.setattr(probe, "check_kvm", no_kvm)
    monkeypatch.setattr(programs, "family", lambda: "debian")
    monkeypatch.setattr(sys, "stdin", io.StringIO(""))
    return lambda: setup.setup(argparse.Namespace(yes=False, minimal=True, config=None))


def test_a_minimal_setup_leaves_out_qemu_and_a_later_call_names_the_way_out(minimal, capsys):
    minimal()
    assert capsys.readouterr() == ("Ready. Sandboxes run on gvisor (gvisor).\n", "")
    with pytest.raises(fumehood.BackendUnavailable, match=r"install qemu-system-x86`\. `fumehood setup` does that"):
        fumehood.run("1", backend="qemu")


@pytest.mark.parametrize("reason", ["named", "kvm", "no gvisor"])
def test_a_minimal_setup_installs_qemu_if_sandboxes_would_run_on_it(minimal, monkeypatch, capsys, reason):
    if reason == "named":
        monkeypatch.setenv("FUMEHOOD_BACKEND", "qemu")
    elif reason == "kvm":
        monkeypatch.setattr(setup, "_has_kvm", lambda: True)
        monkeypatch.setenv("FUMEHOOD_FIRECRACKER", "/absent")
    else:
        monkeypatch.setenv("FUMEHOOD_RUNSC", "/absent")
    with pytest.raises(fumehood.InvalidInput, match="not confirmed"):
        minimal()
    assert "--no-install-recommends qemu-system-x86`? [y/N]" in capsys.readouterr().err


def test_a_runsc_that_was_not_tried_is_not_kept(tmp_path, monkeypatch):
    async def unpack(tree, *_):
        (tree / "usr/bin").mkdir(parents=True)
        (tree / "usr/bin/runsc").write_text("#!/bin/sh\necho runsc version 0.0~20250101.0")
        (tree / "usr/bin/runsc").chmod(0o755)

    async def fail_once_runsc_is_there(*_):
        while not (tmp_path / "runsc" / debian.SUITE).exists():
            await asyncio.sleep(0.01)
        raise fumehood.BuildFailed("the disk is full")

    monkeypatch.setattr(debian, "unpack", unpack)
    monkeypatch.setattr(image, "ensure", fail_once_runsc_is_there)
    monkeypatch.setattr(runtime, "ensure", fail_once_runsc_is_there)
    monkeypatch.setattr(
        shutil, "which", lambda name, which=shutil.which, **more: name != "runsc" and which(name, **more)
    )
    with pytest.raises(fumehood.BuildFailed, match="the disk is full"):
        setup.setup(argparse.Namespace(yes=True, minimal=True, config=None, home=str(tmp_path), backend="gvisor"))
    assert list(tmp_path.glob("runsc/*")) == []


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


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
def test_a_release_is_installed_only_with_the_pinned_checksum(tmp_path, monkeypatch, machine):
    monkeypatch.setattr("platform.machine", lambda: machine)
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as members:
        for name in ("firecracker", "jailer"):
            members.add(wheels.firecracker_directory() / name, f"release-v1.17.0-{machine}/{name}-v1.17.0-{machine}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def install(mirror):
        host = config.load({"home": str(tmp_path), "firecracker_mirror": mirror}).host
        asyncio.run(release.install(Store(tmp_path), host))
        return host

    with serving({f"/v1.17.0/firecracker-v1.17.0-{machine}.tgz": archive.getvalue()}) as mirror:
        with pytest.raises(fumehood.BuildFailed, match="404"):
            install(f"{mirror}/elsewhere")
        with pytest.raises(fumehood.BuildFailed, match=f"not {release.SHA256[machine]}"):
            install(mirror)
        assert list(tmp_path.glob("firecracker/*")) == []
        monkeypatch.setitem(release.SHA256, machine, hashlib.sha256(archive.getvalue()).hexdigest())
        host = install(mirror)
    firecracker = release.find_firecracker(host)
    assert release.find_jailer(host, firecracker) == tmp_path / "firecracker/v1.17.0/jailer"


def test_a_mirror_that_is_down_is_explained(tmp_path):
    with serving({}) as mirror:
        env = {"FUMEHOOD_HOME": str(tmp_path), "FUMEHOOD_DEBIAN_MIRROR": mirror, "no_proxy": "127.0.0.1"}
        done = cli("run", "-c", "1", env=os.environ | env)
    assert (done.returncode, b"404" in done.stderr, b"debian_mirror" in done.stderr) == (125, True, True)
    assert [*tmp_path.glob("images/*"), *tmp_path.glob("staging/*")] == []


def test_setup_shows_its_steps_without_a_terminal(tmp_path):
    with serving({}) as mirror:
        env = {"FUMEHOOD_HOME": str(tmp_path), "FUMEHOOD_DEBIAN_MIRROR": mirror, "no_proxy": "127.0.0.1"}
        done = cli("setup", "--yes", env=os.environ | env | {"FUMEHOOD_BACKEND": "process"})
    assert (done.returncode, b"debian_mirror" in done.stderr) == (125, True)
    assert b"\nDownloading Debian's packages for @python...\n" in done.stderr
    assert list(tmp_path.glob("staging/*")) == []


def test_setup_needs_only_the_packages_that_make_demo_installs_first():
    early = set(re.findall(r"(?m)^([\w-]+)==", (CHECKOUT / "requirements-setup.lock").read_text()))
    owners = importlib.metadata.packages_distributions()
    absent = [module for module, names in owners.items() if not {*early, "fumehood"} & set(map(str.lower, names))]
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); import fumehood.backends.firecracker;"
        "import fumehood.backends.qemu, fumehood.cli; sys.exit(fumehood.cli.main())"
    )
    assert "httpx" in absent
    assert subprocess.check_output([sys.executable, "-c", program, "setup"], input=b"").startswith(b"Ready.")
