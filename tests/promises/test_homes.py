"""Each home was written by an earlier release, with `make_home.py`."""

import subprocess

import pytest

import fumehood
from tests import support
from tests.helpers import servers
from tests.promises.make_home import HOMES, KEY_FILE, NOTES, TENANT, docker_api, server_of

WITHOUT_DOCKER = ("1.tar.xz", "2.tar.xz", "3.tar.xz")

pytestmark = pytest.mark.usefixtures("no_leaks")


@pytest.fixture(params=sorted(HOMES.iterdir()), ids=lambda path: path.name)
def old_home(request, home, monkeypatch):
    with servers.temporary_store(home) as store:
        subprocess.run(["tar", "--extract", "--no-same-owner", "--file", request.param, "-C", store], check=True)
        monkeypatch.setenv("FUMEHOOD_HOME", str(store))
        yield store


def check_all_is_there(api):
    assert api.inspect_image("tiny").env["TINT"] == "teal"
    with api.Sandbox(snapshot="halfway", backend="process", mounts=[NOTES]) as sandbox:
        found = [sandbox.files.read_text(path) for path in ("/etc/motto", "/tmp/work", "/notes/é.txt")]
        assert found == ["from the image", "from the snapshot", "from the volume"]
        assert not sandbox.files.exists("/etc/doomed")
    with api.Sandbox(image="tiny", backend="process") as sandbox:
        assert sandbox.files.exists("/etc/doomed")
    assert api.Registry().call("echo", [2], receipt=True).output == [2]
    assert sum(each.calls for each in api.Registry().usage("echo")) == 2


def test_the_library_opens_an_old_store(old_home):
    check_all_is_there(fumehood)


def check_the_container_is_there(api):
    found = api.get("/containers/stopped/json").json()
    assert (found["Config"]["Labels"], list(found["NetworkSettings"]["Networks"])) == ({"act": "1"}, ["backstage"])
    assert api.get("/networks/backstage").json()["Name"] == "backstage"
    for path, content in {"/tmp/cue": b"from the container", "/props/hat": b"from its volume"}.items():
        assert content in api.get("/containers/stopped/archive", params={"path": path}).content


def test_a_server_opens_an_old_store(old_home, request):
    with servers.running(server_of(old_home, socket := old_home / "docker.sock")) as server:
        if request.node.callspec.id not in WITHOUT_DOCKER:
            with docker_api(socket) as api:
                check_the_container_is_there(api)
        assert server.admin.ok("GET", f"/tenants/{TENANT}")["quotas"]["sandboxes"] == 7
        tenant = servers.Api(server, (old_home / KEY_FILE).read_text())
        with tenant.connect() as remote:
            check_all_is_there(remote)
        assert tenant.ok("GET", "/secrets") == [{"name": "token", "env": "TOKEN", "hosts": ["example.com"]}]
        tenant.create(image="tiny", backend="process", network={"secrets": ["token"]})  # This decrypts it.
    assert support.cli("audit", "--verify").returncode == 0
