"""Each home was written by an earlier release, with `make_home.py`."""

import subprocess

import pytest

import fumehood
from tests import serving, support
from tests.promises.make_home import HOMES, KEY_FILE, NOTES, TENANT


@pytest.fixture(params=sorted(HOMES.iterdir()), ids=lambda path: path.name)
def old_home(request, home, monkeypatch):
    with serving.a_store(home) as store:
        subprocess.run(["tar", "--extract", "--no-same-owner", "--file", request.param, "-C", store], check=True)
        monkeypatch.setenv("FUMEHOOD_HOME", str(store))
        yield store


def check_all_is_there(place):
    assert place.inspect_image("tiny").env["TINT"] == "teal"
    with place.Sandbox(snapshot="halfway", backend="process", mounts=[NOTES]) as sandbox:
        found = [sandbox.files.read_text(path) for path in ("/etc/motto", "/tmp/work", "/notes/é.txt")]
        assert found == ["from the image", "from the snapshot", "from the volume"]
        assert not sandbox.files.exists("/etc/doomed")
    with place.Sandbox(image="tiny", backend="process") as sandbox:
        assert sandbox.files.exists("/etc/doomed")
    assert place.Registry().call("echo", [2], receipt=True).output == [2]
    assert sum(each.calls for each in place.Registry().usage("echo")) == 2


def test_the_librarys_things_open(old_home):
    check_all_is_there(fumehood)


def test_a_servers_things_open(old_home):
    with serving.running(serving.Server(old_home, tenant_backends="process", allow_weak_isolation=True)) as server:
        assert server.admin.ok("GET", f"/tenants/{TENANT}")["quotas"]["sandboxes"] == 7
        tenant = serving.Api(server, (old_home / KEY_FILE).read_text())
        with tenant.connect() as remote:
            check_all_is_there(remote)
        assert tenant.ok("GET", "/secrets") == [{"name": "token", "env": "TOKEN", "hosts": ["example.com"]}]
        tenant.create(image="tiny", backend="process", network={"secrets": ["token"]})  # Which unseals it.
    assert support.cli("audit", "--verify").returncode == 0
