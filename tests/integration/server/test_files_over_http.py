"""Interrupted uploads, and names that are not UTF-8, on the native API and on E2B's."""

import base64
import hashlib
import socket
from contextlib import contextmanager

import httpx
import pytest

from tests import support

pytestmark = pytest.mark.slow

NAMES = {"caf%E9": "caf\udce9", "caf%E8": "caf\udce8", "caf%C3%A9": "café"}
FORM = b'--b\r\nContent-Disposition: form-data; name="file"; filename="%b"\r\n\r\n'
AS_FORM = {"Content-Type": "multipart/form-data; boundary=b"}


@pytest.fixture
def web(alice):
    """A client with the credentials for one sandbox on both APIs, and for a volume that it mounts at /v."""
    headers = {"X-API-Key": alice.key, "Authorization": f"Bearer {alice.key}"}
    with httpx.Client(base_url=alice.server.url, headers=headers, trust_env=False, timeout=None) as client:
        volume = client.post("/volumes", json={"name": "v"}).json()
        body = {"templateID": "@python", "volumeMounts": [{"name": "v", "path": "/v"}]}
        made = client.post("/v2/sandboxes", json=body).raise_for_status().json()
        client.headers.update({"X-Access-Token": made["envdAccessToken"], "E2b-Sandbox-Id": made["sandboxID"]})
        client.sandbox, client.volume = f"/sandboxes/{made['sandboxID']}", f"/volumecontent/{volume['volumeID']}"
        client.for_volume = {"Authorization": f"Bearer {volume['token']}"}
        yield client
        client.delete(client.sandbox)
        client.delete(f"/volumes/{volume['volumeID']}")


@contextmanager
def unfinished(web, method, target, headers, start=b""):
    """Send a quarter of a request's body, and close the connection when the block ends."""
    fields = {**web.headers, **httpx.Headers(headers), "host": "127.0.0.1", "content-length": "6000000"}
    head = f"{method} {target} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    with socket.create_connection(("127.0.0.1", web.base_url.port)) as connection:
        connection.sendall(f"{head}\r\n".encode() + start + b"x" * 1_500_000)
        yield


def test_an_interrupted_upload_leaves_the_old_file(alice, web):
    def shown():
        return alice.exec(web.sandbox, "ls -A /v /tmp/d; head -c 9 /v/f /tmp/d/f")["stdout"]

    alice.exec(web.sandbox, "mkdir /tmp/d; echo old >/v/f; echo old >/tmp/d/f")
    before = shown()
    for request in (
        ("PUT", f"/api/v1{web.sandbox}/files?path=/tmp/d/f", {}),
        ("POST", "/files?path=/tmp/d/f", {"Content-Type": "application/octet-stream"}),
        ("POST", "/files", AS_FORM, FORM % b"/tmp/d/f"),
        ("PUT", f"{web.volume}/file?path=f&force=true", web.for_volume),
    ):
        with unfinished(web, *request):
            support.wait_until(lambda: alice.exec(web.sandbox, "find /v /tmp/d -size +1000k")["stdout"])
        support.wait_until(lambda: shown() == before)


def test_names_that_are_not_utf8_stay_apart(alice, web):
    def ok(method, target, **more):
        reply = web.request(method, target, **more)
        assert reply.is_success, reply.text
        return reply

    files = f"/api/v1{web.sandbox}/files"
    for write, read, top, headers in (
        (("PUT", files), files, "/tmp/native/", {}),
        (("POST", "/files"), "/files", "/tmp/e2b/", {}),
        (("PUT", f"{web.volume}/file"), f"{web.volume}/file", "/", web.for_volume),
    ):
        for quoted in NAMES:
            ok(write[0], f"{write[1]}?path={top}{quoted}", content=quoted, headers=headers)
        assert [ok("GET", f"{read}?path={top}{quoted}", headers=headers).text for quoted in NAMES] == list(NAMES)
    listed = ok("GET", f"{web.volume}/dir?path=/", headers=web.for_volume).json()
    assert {each["name"] for each in listed} == set(NAMES.values())
    assert len(ok("POST", "/filesystem.Filesystem/ListDir", json={"path": "/tmp/e2b"}).json()["entries"]) == 3

    form = FORM % b"/tmp/d\xe9/f\xe9" + b"one\r\n--b--\r\n"
    assert ok("POST", "/files", content=form, headers=AS_FORM).json()[0]["path"] == "/tmp/d\udce9/f\udce9"
    signed = b"/tmp/d\xe9/f\xe9:read::" + web.headers["X-Access-Token"].encode()
    signature = base64.b64encode(hashlib.sha256(signed).digest()).decode().rstrip("=").replace("+", "%2B")
    assert ok("GET", f"/files?path=/tmp/d%E9/f%E9&signature=v1_{signature}").text == "one"
    ok("POST", f"{files}/mkdir", content=rb'{"path": "/tmp/d\udce9/sub\udce8"}')
    ok("POST", f"{files}/move", content=rb'{"path": "/tmp/d\udce9/f\udce9", "target": "/tmp/d\udce9/g\udce8"}')
    paths = [each["path"] for each in ok("GET", f"{files}/list?path=/tmp/d%E9").json()]
    assert paths == ["/tmp/d\udce9/g\udce8", "/tmp/d\udce9/sub\udce8"]
    assert ok("GET", f"{files}/stat?path=/tmp/d%E9/g%E8").json()["size"] == 3
    ok("DELETE", f"{files}?path=/tmp/d%E9/g%E8")
    assert web.get(f"{files}?path=/tmp/d%E9/g%E8").status_code == 404
    body = rb'{"command": "cp a* b", "cwd": "/tmp/d\udce9", "files": {"a\udce9": "two"}, "collect": "a*"}'
    assert ok("POST", f"/api/v1{web.sandbox}/exec", content=body).json()["files"] == {"a\udce9": "dHdv"}
    assert alice.server.admin.ok("GET", "/audit/verify")["ok"]


def test_names_that_are_not_utf8_work_through_the_client(alice, tmp_path):
    name = NAMES["caf%E9"]
    with alice.connect() as remote:
        result = remote.exec(["cat", name], files={name: "one"}, collect=name, cwd=f"/tmp/{name}")
        assert (result.stdout, result.files) == ("one", {name: b"one"})
        with remote.Sandbox() as sb:
            for each in NAMES.values():
                sb.files.write(f"d/{each}", each)
            assert {each.name for each in sb.files.list("d")} == set(NAMES.values())
            sb.files.download("d", tmp_path)
            assert (tmp_path / name).read_bytes() == sb.files.read(f"d/{name}") == b"caf\xe9"
