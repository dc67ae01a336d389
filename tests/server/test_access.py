"""Tenants who trust nobody."""

import asyncio
import re
import time
from ipaddress import ip_network

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

import fumehood
from fumehood import Network
from fumehood.agent_client import jobs
from fumehood.model.policy import ceiling
from fumehood.server import app
from fumehood.server.e2b import routes as e2b
from fumehood.server.routes.table import ROUTES, WEBSOCKET
from fumehood.server.tenancy.tenants import SCOPES
from tests import serving
from tests.images import making, registries
from tests.network import mocks
from tests.server.test_api import websocket

# These make or replace the caller's own thing of that name.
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
    (path := tmp_path / "tiny.tar").write_bytes(making.layer(making.entry("a", b"a")))
    return path


def test_only_the_console_the_health_check_and_mcp_are_outside_the_tables():
    served = {(each.path, *(getattr(each, "methods", None) or ())) for each in app.build(None).routes}
    listed = {(each.path, *([each.method] if each.method != WEBSOCKET else [])) for each in (*ROUTES, *e2b.ROUTES)}
    assert {path for path, *_ in served - listed} == {"/", "/console", "/health", "/api/v1/openapi.json", "/mcp"}


def test_every_route_with_no_key_a_revoked_key_a_lesser_key_and_another_tenants(server, alice, bob, tiny):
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
        scope: serving.Api(
            server, server.admin.ok("POST", "/keys", {"scopes": sorted(set(SCOPES) - {scope, "admin"})})["key"]
        )
        for scope in SCOPES
    }
    assert len(ROUTES) > 60
    for route in ROUTES:
        for key in (None, revoked["key"], "fh_unknown"):
            assert attempt(serving.Api(server, key), route, hers)[0] == 401, route
        assert attempt(lesser[route.scope], route, hers)[0] == 403, route
        if route.scope in ("admin", "metrics"):
            assert attempt(bob, route, hers)[0] == 403, route
        elif "{" in route.path and (route.method, route.path) not in UPSERTS:
            status, said = attempt(bob, route, hers)
            for name in ("sandbox", "name", "key"):
                said = said.replace(hers[name], nobodys[name])
            assert (404, said) == (status, said) == attempt(bob, route, nobodys), route
            if "sandbox" in route.path or "capability" in route.path:
                assert attempt(bob, route, hers | {"sandbox": "hers", "capability": "hers"})[0] == 404
        elif route.method == "GET":
            status, said = attempt(bob, route, hers)
            assert status == 200
            assert route.path.endswith("/audit") or not any(
                hers[name] in said for name in ("sandbox", "name", "key", "tenant")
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


def test_keys_expire_give_no_more_than_they_have_and_are_cut_off(server, alice):
    sandbox = alice.create()
    brief = alice.ok("POST", "/keys", {"scopes": ["run", "keys"], "expires_in": 3})
    holder = serving.Api(server, brief["key"])
    assert holder.ok("POST", "/keys", {"scopes": ["run"]})["expires"] == brief["expires"]
    holder.refused(403, "POST", "/keys", {"scopes": ["store"]})
    server.admin.refused(400, "POST", f"/tenants/{alice.name}/keys", {"scopes": ["admin"]})
    assert "expired" in holder.refused(401, "POST", f"{sandbox}/exec", {"command": "sleep 600"})["cause"]
    assert time.time() > brief["expires"]

    made = alice.ok("POST", "/keys", {"scopes": ["run", "keys"]})
    with websocket(holder := serving.Api(server, made["key"]), f"{sandbox}/terminal") as line:
        holder.ok("DELETE", f"/keys/{made['id']}")
        with pytest.raises(ConnectionClosed, match="revoked"):
            while True:
                line.recv(30)
    for path in (server.log, *server.home.glob("server/*.db*"), *server.home.glob("audit/*")):
        assert not any(key.encode() in path.read_bytes() for key in (made["key"], serving.ADMIN)), path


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


def test_a_running_sandbox_gets_no_more_either(alice):
    sandbox = alice.create()
    alice.refused(403, "PUT", f"{sandbox}/network", {"network": {"allow": ["*"]}})

    async def ask(operation):
        async with fumehood.aio.connect(alice.server.url, api_key=alice.key) as remote:
            held = await remote.sandbox(sandbox.rpartition("/")[2])
            async with held._controller.use() as guest:
                await jobs.transfer(guest.connection, {"op": operation, "user": "0", "cwd": "/"})

    for operation in ("network", "mount", "layer", "accept", "disk"):
        with pytest.raises(fumehood.AccessDenied):
            asyncio.run(ask(operation))


@pytest.mark.parametrize(
    ("operators", "inside", "outside"),
    [
        (
            "*",
            "* *:443 example.com *.example.com:1000-2000 0.0.0.0/0 8.0.0.0/8 2606:4700::/32",
            "*:53 8.8.8.8:53 10.0.0.1 127.0.0.1 169.254.169.254 172.0.0.0/8 9.9.9.9 9.0.0.0/8 [::1] fd00::/8 "
            "::ffff:10.0.0.1 64:ff9b::/96 2002:a00:1::/48",
        ),
        (
            "*.example.com",
            "a.example.com *.a.example.com a.example.com:443",
            "example.com badexample.com a.example.com:22 * 8.8.8.8",
        ),
        (
            "10.1.0.0/16:5432",
            "10.1.2.3:5432 10.1.0.0/24:5432",
            "10.1.2.3 10.0.0.0/8:5432 example.com:5432 [fd00::1]:5432",
        ),
        ("0.0.0.0/0", "8.8.8.8", "10.0.0.1 *"),
    ],
)
def test_the_operators_ceiling(operators, inside, outside):
    own = (ip_network("9.9.9.9"),)
    assert ceiling.within(Network(inside.split(), ["a.test"]), [operators], ["b.test"], own).deny == (
        "a.test",
        "b.test",
    )
    for rule in outside.split():
        with pytest.raises(fumehood.AccessDenied, match=re.escape(rule)):
            ceiling.within(Network([rule]), [operators], [], own)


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


def test_with_no_settings_there_is_one_first_key(own_server):
    server = own_server(started=False, admin_key=None, backend=None).start()
    (key,) = re.findall(r"FUMEHOOD_API_KEY=(\S+)", server.said)
    assert "another server has" in server.refusal()
    server.stop()
    with serving.running(server):
        server.admin = serving.Api(server, key)
        assert "fh_" not in server.said
        assert server.url.startswith("http://127.0.0.1:")
        assert server.admin.ok("POST", "/run", {"code": "print(1)"})["stdout"] == "1\n"


def test_what_stops_a_server_from_starting(own_server, tmp_path):
    server = own_server(started=False)
    assert "--insecure-http" in server.refusal("--host", "192.0.2.1")
    assert "does not load" in server.refusal("--tls-certificate", tmp_path / "absent")
    server.settings["runsc"] = tmp_path / "absent"
    assert "no accepted backend works" in server.refusal()
    server.settings |= {"runsc": None, "netd_socket": tmp_path / "absent"}
    assert "needs netd" in server.refusal()


def test_a_weak_backend_takes_a_setting_for_a_second_tenant(own_server):
    server = own_server(backend="process")
    assert "allow_weak_isolation" in server.admin.refused(422, "POST", "/tenants", {"name": "second"})["hint"]
    server.stop()
    server.settings["allow_weak_isolation"] = True
    server.start().tenant()
    server.stop()
    server.settings["allow_weak_isolation"] = False
    assert "too weak" in server.refusal()
    server.settings["allow_weak_isolation"] = True


def test_tls(own_server, authority, monkeypatch):
    authority.context("localhost")
    server = own_server(
        tls_certificate=authority.certificate.parent / "localhost.pem",
        tls_key=authority.certificate.parent / "localhost.key",
    )
    url = server.url.replace("127.0.0.1", "localhost")
    with (
        fumehood.connect(url, api_key=serving.ADMIN) as remote,
        pytest.raises(fumehood.ServerUnreachable, match="SSL_CERT_FILE"),
    ):
        remote.run("print(1)")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    with fumehood.connect(url, api_key=serving.ADMIN) as remote:
        assert remote.run("print(1)").stdout == "1\n"
