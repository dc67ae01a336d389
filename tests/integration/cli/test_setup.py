"""`fumehood setup`, and the downloads that it makes."""

import argparse
import asyncio
import hashlib
import http.server
import io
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
from fumehood.cli import setup
from fumehood.storage.store import Store
from tests.helpers import wheels
from tests.support import cli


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
        host = config.load({"home": str(tmp_path), "firecracker_mirror": mirror}).host
        asyncio.run(release.install(Store(tmp_path), host))
        return host

    with serving({"/v1.15.1/firecracker-v1.15.1-x86_64.tgz": archive.getvalue()}) as mirror:
        with pytest.raises(fumehood.BuildFailed, match="404"):
            install(f"{mirror}/elsewhere")
        with pytest.raises(fumehood.BuildFailed, match=f"not {release.SHA256}"):
            install(mirror)
        assert list(tmp_path.glob("firecracker/*")) == []
        monkeypatch.setattr(release, "SHA256", hashlib.sha256(archive.getvalue()).hexdigest())
        host = install(mirror)
    firecracker = release.find_firecracker(host)
    assert release.find_jailer(host, firecracker) == tmp_path / "firecracker/v1.15.1/jailer"


def test_a_mirror_that_is_down_is_explained(tmp_path):
    with serving({}) as mirror:
        env = {"FUMEHOOD_HOME": str(tmp_path), "FUMEHOOD_DEBIAN_MIRROR": mirror, "no_proxy": "127.0.0.1"}
        done = cli("run", "-c", "1", env=os.environ | env)
    assert (done.returncode, b"404" in done.stderr, b"debian_mirror" in done.stderr) == (125, True, True)
    assert [*tmp_path.glob("images/*"), *tmp_path.glob("staging/*")] == []
