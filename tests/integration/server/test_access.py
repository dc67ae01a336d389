"""Authentication, and the isolation of tenants from each other and from the host."""

import asyncio
import re
import time

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

import fumehood
from fumehood.agent_client import calls
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.routes import ROUTES
from fumehood.server.tenancy.tenants import SCOPES
from tests.helpers import mocks, oci, registries, servers
from tests.integration.server.test_api import websocket

# These make or replace the caller's own resource of that name.
UPSERTS = {
    ("PUT", "/api/v1/images/{name:path}"),
    ("PUT", "/api/v1/secrets/{name}"),
    ("PUT", "/api/v1/pools/{name:path}"),
    ("PUT", "/api/v1/lab-recipes/{name}"),
}


def attempt(api, route, names):
    """The status and the body."""
    path = re.sub(r"\{(\w+).*?\}", lambda found: names[found[1]], route.path)
    if route.method != WEBSOCKET:
        reply = api.request(
            route.method, api.server.url + path, params={"path": "a"}, content="{}" * ("signature" in path)
        )
        return reply.status_code, reply.text
    try:
        with websocket(api, path.removeprefix("/api/v1")):
            return 101, ""
    except InvalidStatus as refusal:
        return refusal.response.status_code, refusal.response.body.decode()


@pytest.fixture
def tiny(tmp_path):
    (path := tmp_path / "tiny.tar").write_bytes(oci.layer(oci.entry("a", b"a")))
    return path


def test_every_route_refuses_a_missing_revoked_underscoped_or_foreign_key(server, alice, bob, tiny):
    sandbox = alice.create(name="hers", mounts=[{"volume": "hers", "target": "/v", "read_only": False}])
    alice.ok("POST", f"{sandbox}/snapshot", {"name": "hers"})
    alice.ok("POST", f"{sandbox}/ports", {"port": 80})
    alice.ok("PUT", "/secrets/hers", {"env": "A", "value": "b", "hosts": ["a.test"]})
    assert alice.put("/images/hers", content=tiny.read_bytes()).status_code == 201
    alice.ok("POST", "/capabilities", {"id": "hers", "runtime": "python", "source": ""})
    pid = alice.ok("POST", f"{sandbox}/processes", {"command": "sleep 600"})["pid"]
    revoked = alice.ok("POST", "/keys")
    alice.ok("DELETE", f"/keys/{revoked['id']}")
    hers = {"sandbox": sandbox.rpartition("/")[2], "name": "hers", "key": alice.ok("GET", "/me")["key"]}
    hers |= {
        "tenant": alice.name,
        "pid": str(pid),
        "port": "80",
        "lab": "hers",
        "number": "1",
        "id": "1",
        "capability": f"{alice.name}:hers",
    }
    nobodys = hers | {
        "lab": "none",
        "sandbox": "0" * 12,
        "name": "none",
        "key": "1" * 12,
        "capability": f"{alice.name}:none",
    }
    lesser = {
        scope: servers.Api(
            server, server.admin.ok("POST", "/keys", {"scopes": sorted(set(SCOPES) - {scope, "admin"})})["key"]
        )
        for scope in SCOPES
    }
    assert len(ROUTES) > 60
    for route in ROUTES:
        for key in (None, revoked["key"], "fh_unknown"):
            assert attempt(servers.Api(server, key), route, hers)[0] == 401, route
        assert attempt(lesser[route.scope], route, hers)[0] == 403, route
        if route.scope in ("admin", "metrics"):
            assert attempt(bob, route, hers)[0] == 403, route
        elif "{" in route.path and (route.method, route.path) not in UPSERTS:
            status, output = attempt(bob, route, hers)
            for name in ("sandbox", "name", "key"):
                output = output.replace(hers[name], nobodys[name])
            assert (404, output) == (status, output) == attempt(bob, route, nobodys), route
            if "sandbox" in route.path or "capability" in route.path:
                assert attempt(bob, route, hers | {"sandbox": "hers", "capability": "hers"})[0] == 404
        elif route.method == "GET":
            status, output = attempt(bob, route, hers)
            assert status == 200
            assert "/audit" in route.path or not any(
                hers[name] in output for name in ("sandbox", "name", "key", "tenant")
            ), route
    assert {each["tenant"] for each in bob.ok("GET", "/audit", limit=1000)} == {bob.name}
    assert bob.ok("GET", "/audit", tenant=alice.name) == []

    # Nor do her names mean anything in a body, and the same names are his to use.
    bob.refused(404, "POST", "/sandboxes", {"snapshot": "hers"})
    bob.refused(404, "POST", "/run", {"code": "1", "network": {"secrets": ["hers"]}})
    bob.refused(422, "POST", "/run", {"code": "1", "image": "hers"})
    alice.exec(sandbox, "touch /v/private")
    alice.ok("POST", f"{sandbox}/save-volumes")
    his = bob.create(name="hers", mounts=[{"volume": "hers", "target": "/v", "read_only": False}])
    assert bob.exec(his, "ls /v")["stdout"] == ""
    assert alice.exec(sandbox, f"kill -0 {pid}")["ok"]
    alice.ok("DELETE", "/images/hers")
    bob.refused(403, "DELETE", "/images/@python")
    assert bob.put("/images/@python", content=tiny.read_bytes()).status_code == 403


def test_tenants_share_no_template(alice, bob):
    def secret_of(tenant):
        return tenant.ok("POST", "/run", {"code": "print(hash('a'))"})["stdout"]

    assert secret_of(alice) == secret_of(alice) != secret_of(bob)


def test_keys_expire_cannot_escalate_and_lose_connections_when_revoked(server, alice):
    sandbox = alice.create()
    lasting = alice.ok("POST", "/keys", {"scopes": ["run", "keys"], "expires_in": 3600})
    holder = servers.Api(server, lasting["key"])
    assert holder.ok("POST", "/keys", {"scopes": ["run"]})["expires"] == lasting["expires"]
    holder.refused(403, "POST", "/keys", {"scopes": ["store"]})
    server.admin.refused(400, "POST", f"/tenants/{alice.name}/keys", {"scopes": ["admin"]})
    brief = alice.ok("POST", "/keys", {"scopes": ["run"], "expires_in": 3})
    holder = servers.Api(server, brief["key"])
    assert "expired" in holder.refused(401, "POST", f"{sandbox}/exec", {"command": "sleep 600"})["cause"]
    assert time.time() > brief["expires"]

    made = alice.ok("POST", "/keys", {"scopes": ["run", "keys"]})
    with websocket(holder := servers.Api(server, made["key"]), f"{sandbox}/terminal") as line:
        holder.ok("DELETE", f"/keys/{made['id']}")
        with pytest.raises(ConnectionClosed, match="revoked"):
            while True:
                line.recv(30)
    for path in (server.log, *server.home.glob("server/*.db*"), *server.home.glob("audit/*")):
        assert not any(key.encode() in path.read_bytes() for key in (made["key"], servers.ADMIN)), path


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (400, {"workspace": "/etc"}),
        (400, {"kernel": "/etc/passwd"}),
        (400, {"mounts": [{"source": "/etc", "target": "/a"}]}),
        (400, {"mounts": [{"volume": "../../server", "target": "/a"}]}),
        (400, {"image": "/etc"}),
        (400, {"image": {"steps": [{"copy": "/etc"}]}}),
        (403, {"backend": "process"}),
        (403, {"backend": "qemu"}),
        (422, {"isolation": "emulated"}),
        (422, {"isolation": "vm"}),
        (403, {"network": {"allow": ["*"]}}),
        (403, {"network": {"allow": ["127.0.0.2"]}}),
        (403, {"image": {"steps": [{"run": "true"}], "network": {"allow": ["127.0.0.2"]}}}),
        (403, {"image": "127.0.0.2:1/a"}),
    ],
    ids=str,
)
def test_no_request_names_a_host_path_or_gets_more_than_the_operator_gives(server, alice, status, body):
    for path, own in (("/run", {"code": "1"}), ("/sandboxes", {})):
        assert str(server.home) not in str(alice.refused(status, "POST", path, own | body))


def test_a_running_sandbox_cannot_exceed_the_operators_limits(alice):
    sandbox = alice.create()
    alice.refused(403, "PUT", f"{sandbox}/network", {"network": {"allow": ["*"]}})

    async def ask(operation):
        async with fumehood.aio.connect(alice.server.url, api_key=alice.key) as remote:
            held = await remote.sandbox(sandbox.rpartition("/")[2])
            async with held._controller.use() as guest:
                await calls.transfer(guest.agent.connection, {"op": operation, "user": "0", "cwd": "/"})

    for operation in ("network", "mount", "layer", "accept", "disk"):
        with pytest.raises(fumehood.AccessDenied):
            asyncio.run(ask(operation))


def test_a_registry_cannot_send_the_server_where_a_tenant_may_not_go(alice, start):
    forbidden = start(mocks.web("127.0.0.2"))
    elsewhere = f"http://127.0.0.2:{forbidden.port}/hello"

    def redirect(request):
        is_challenge = "token" in request.path
        header = ("WWW-Authenticate", f'Bearer realm="{elsewhere}"') if is_challenge else ("Location", elsewhere)
        request.answer(401 if is_challenge else 307, headers=[header])

    address = start(registries._serving(redirect))
    for name in ("moved", "token"):
        assert "127.0.0.2" in alice.refused(403, "POST", "/images/pull", {"name": f"{address}/{name}"})["cause"]
    assert forbidden.seen == []


def test_the_first_start_prints_an_admin_key_once(new_server):
    server = new_server(started=False, admin_key=None, backend=None).start()
    (key,) = re.findall(r"FUMEHOOD_API_KEY=(\S+)", server.stdout)
    assert "another server has" in server.refusal()
    server.stop()
    with servers.running(server):
        server.admin = servers.Api(server, key)
        assert "fh_" not in server.stdout
        assert server.url.startswith("http://127.0.0.1:")
        assert server.admin.ok("POST", "/run", {"code": "print(1)"})["stdout"] == "1\n"


def test_a_misconfigured_server_refuses_to_start(new_server, tmp_path):
    server = new_server(started=False)
    assert "--insecure-http" in server.refusal("--host", "192.0.2.1")
    assert "does not load" in server.refusal("--tls-certificate", tmp_path / "absent")
    server.settings["runsc"] = tmp_path / "absent"
    assert "no accepted backend works" in server.refusal()
    server.settings |= {"runsc": None, "netd_socket": tmp_path / "absent"}
    assert "needs netd" in server.refusal()


def test_a_second_tenant_on_a_weak_backend_needs_allow_weak_isolation(new_server):
    server = new_server(backend="process")
    assert "allow_weak_isolation" in server.admin.refused(422, "POST", "/tenants", {"name": "second"})["hint"]
    server.stop()
    server.settings["allow_weak_isolation"] = True
    server.start().tenant()
    server.stop()
    server.settings["allow_weak_isolation"] = False
    assert "too weak" in server.refusal()
    server.settings["allow_weak_isolation"] = True


def test_tls(new_server, authority, monkeypatch):
    authority.context("localhost")
    server = new_server(
        tls_certificate=authority.certificate.parent / "localhost.pem",
        tls_key=authority.certificate.parent / "localhost.key",
    )
    url = server.url.replace("127.0.0.1", "localhost")
    with (
        fumehood.connect(url, api_key=servers.ADMIN) as remote,
        pytest.raises(fumehood.ServerUnreachable, match="SSL_CERT_FILE"),
    ):
        remote.run("print(1)")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    with fumehood.connect(url, api_key=servers.ADMIN) as remote:
        assert remote.run("print(1)").stdout == "1\n"
