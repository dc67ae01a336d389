"""Writes homes/NAME.tar.xz with today's code. Add one whenever a format changes, and never replace one."""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import httpx

import fumehood
from fumehood import config
from fumehood.backends.base import RUNTIME
from tests import support
from tests.helpers import servers
from tests.helpers.oci import entry, layer, layout

HOMES = Path(__file__).with_name("homes")
KEY_FILE, TENANT = "key-of-the-tenant", "lab"
NOTES = fumehood.Mount(fumehood.Volume("notes"), "/notes", read_only=False)
_KEPT = ("audit", "capabilities", "images/tiny*", "keys", "server/s*", "snapshots", "tenants", "usage", "volumes")
_CACHES = ("templates", "modules")
_ECHO = Path(__file__).parent.parent / "echo.wat"


def fill(api, scratch):
    """Store one of everything. The image has no programs, so the archive holds no third-party binary."""
    tree = layer("etc/", entry("etc/motto", b"from the image"), entry("etc/doomed"), entry("tmp/", mode=0o1777))
    (source := Path(tempfile.mkdtemp(dir=scratch), "layout")).mkdir()
    with tarfile.open(archive := source.with_suffix(".tar"), "w") as file:
        file.add(layout(source, tree, Env=["TINT=teal"]), ".")
    api.import_image(archive, "tiny")
    with api.Sandbox(image="tiny", backend="process", mounts=[NOTES]) as sandbox:
        sandbox.files.write("/notes/é.txt", "from the volume")
    with api.Sandbox(image="tiny", backend="process") as sandbox:
        sandbox.files.write("/tmp/work", "from the snapshot")
        sandbox.files.remove("/etc/doomed")
        sandbox.snapshot("halfway")
    api.Registry().add({"id": "echo", "runtime": "wasm", "source": _ECHO.read_text()})
    api.Registry().call("echo", 1, receipt=True)


def server_of(home, socket):
    settings = {"docker_socket": socket, "docker_tenant": TENANT, "allow_weak_isolation": True}
    return servers.Server(home, tenant_backends="process", **settings)


def docker_api(socket):
    return httpx.Client(transport=httpx.HTTPTransport(uds=str(socket)), base_url="http://docker", timeout=None)


def fill_docker(api):
    host = {"NetworkMode": "backstage", "Binds": ["props:/props"]}
    body = {"Image": "tiny", "Cmd": ["missing"], "Labels": {"act": "1"}, "HostConfig": host}
    api.post("/networks/create", json={"Name": "backstage"}).raise_for_status()
    api.post("/containers/create?name=stopped", json=body).raise_for_status()
    files = layer(entry("tmp/cue", b"from the container"), entry("props/hat", b"from its volume"))
    api.put("/containers/stopped/archive?path=/", content=files).raise_for_status()


def _without_the_runtime(snapshot):
    """Empty a snapshot's copy of the runtime, which is large. Only a snapshot with memory reads it."""
    record = json.loads((snapshot / "record.json").read_bytes())
    record["sizes"][RUNTIME] = 0
    for name, content in {RUNTIME: "", "record.json": json.dumps(record, indent=2)}.items():
        (snapshot / name).unlink()
        (snapshot / name).write_text(content)


def _without_owner(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if set(member.name.split("/")) & set(_CACHES) else member


def main(name):
    with tempfile.TemporaryDirectory() as top:
        support.copy_images(config.load().host.home, home := Path(top, "store"))
        os.environ["FUMEHOOD_HOME"] = str(home)
        fill(fumehood, top)
        server = server_of(home, socket := Path(top, "docker.sock")).start()
        try:
            server.admin.ok("POST", "/tenants", {"name": TENANT, "quotas": {"sandboxes": 7}})
            tenant = servers.Api(server, server.admin.ok("POST", f"/tenants/{TENANT}/keys", {})["key"])
            tenant.ok("PUT", "/secrets/token", {"env": "TOKEN", "value": "a stored value", "hosts": ["example.com"]})
            with tenant.connect() as remote:
                fill(remote, top)
            with docker_api(socket) as api:
                fill_docker(api)
        finally:
            server.stop()
        (home / KEY_FILE).write_text(tenant.key)
        for snapshot in home.glob("**/snapshots/halfway"):
            _without_the_runtime(snapshot)
        with tarfile.open(HOMES / f"{name}.tar.xz", "x:xz") as archive:
            for path in sorted(path for pattern in (*_KEPT, KEY_FILE) for path in home.glob(pattern)):
                archive.add(path, path.relative_to(home), filter=_without_owner)


if __name__ == "__main__":
    main(*sys.argv[1:])
