"""Keys, tokens, quotas, the audit log and the network, as they are for any other client."""

import json
import re
import signal
import subprocess

import e2b
import httpx
import pytest
from e2b import Sandbox, Secret, Volume

from fumehood.server.e2b import auth
from fumehood.server.e2b.routes import ROUTES
from tests import support
from tests.helpers import mocks, servers

pytestmark = pytest.mark.slow


def create(api, **body):
    reply = api.post(f"{api.server.url}/v2/sandboxes", json=body, headers={"X-API-Key": api.key})
    return reply.status_code, reply.json()


def tokens(key, made):
    named = {"X-Access-Token": made["envdAccessToken"], "E2B-Traffic-Access-Token": made["trafficAccessToken"]}
    return named | {"X-API-Key": key, "E2b-Sandbox-Id": made["sandboxID"]}


def test_no_route_answers_to_an_id_alone_to_another_tenant_or_to_a_revoked_key(server, alice):
    key, bob = alice.ok("POST", "/keys"), server.tenant()
    hers, his = create(servers.Api(server, key["key"]))[1], create(bob)[1]
    identity, volume = hers["sandboxID"], Volume.create("hers")
    Secret.create("hers", "value")
    names = {"sandbox": identity, "volume": volume.volume_id, "reference": "hers", "alias": "hers", "digest": "ab" * 8}
    Sandbox.create_snapshot(identity, "hers")

    def attempts(headers):
        with httpx.Client(base_url=server.url, headers=headers, trust_env=False, timeout=60) as web:
            for route in ROUTES:
                path = re.sub(r"{(\w+).*?}", lambda found: names.get(found[1], "a"), route.path)
                assert auth.api_of(path, {})
                yield (
                    route,
                    web.request(
                        route.method, path, json={"value": "a", "fromImage": "a"} if "{reference}" in route.path else {}
                    ),
                )

    assert len(ROUTES) > 55
    for route, reply in attempts({"E2b-Sandbox-Id": identity}):
        assert reply.status_code == 401, route
    for route, reply in attempts(tokens(bob.key, his) | {"E2b-Sandbox-Id": identity}):
        if "{" in route.path or auth.api_of(route.path, {}) == "envd":
            assert reply.status_code in (400, 401, 404), route
            assert reply.status_code != 400 or "not supported" in reply.text, route
        assert reply.is_error or ("hers" not in reply.text and identity not in reply.text), route
    alice.ok("DELETE", f"/keys/{key['id']}")
    for route, reply in attempts(tokens(key["key"], hers)):
        assert reply.status_code == 401, route
    assert Sandbox.connect(identity).is_running()
    assert Secret.destroy("hers") and Volume.destroy(volume.volume_id) and Sandbox.delete_snapshot("hers")


def test_scopes_quotas_and_the_audit_log(server):
    tenant = server.tenant(sandboxes=1)
    reader = tenant.ok("POST", "/keys", {"scopes": ["read"]})["key"]
    sandbox = Sandbox.create(api_key=tenant.key)
    sandbox.commands.run("echo audited")
    with pytest.raises(e2b.RateLimitException, match="quota of sandboxes"):
        Sandbox.create(api_key=tenant.key)
    with pytest.raises(e2b.SandboxException, match="lacks the scope 'run'"):
        Sandbox.connect(sandbox.sandbox_id, api_key=reader)
    details = servers.Api(server, None).get(
        f"{server.url}/sandboxes/{sandbox.sandbox_id}", headers={"X-API-Key": reader}
    )
    assert details.json()["state"] == "running" and "Token" not in details.text
    logged = tenant.ok("GET", "/audit", sandbox=sandbox.sandbox_id)
    assert {"sandbox.created", "program.started"} <= {each["event"] for each in logged} and "audited" in str(logged)
    assert tenant.ok("GET", "/usage")["days"][-1]["programs"] == 1


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ({"iam": {"tokens": {"a": {}}}}, 400, "the option iam is not supported"),
        ({"network": {"egressProxy": {"address": "a.test:1"}}}, 400, "the option egressProxy is not supported"),
        ({"network": {"exposeLocalhostPorts": False}}, 400, "exposeLocalhostPorts"),
        ({"timeout": "soon"}, 400, "timeout is invalid"),
        ({"envVars": {"A=": "b"}}, 400, "cannot name a variable"),
        ({"volumeMounts": [{"name": "../a", "path": "/a"}]}, 400, "volume"),
        ({"network": {"allowOut": ["10.0.0.0/8"]}}, 403, "does not let a sandbox reach 10.0.0.0/8"),
        ({"network": {"rules": {"a.test": [{"transform": {"headers": {"Host": "b"}}}]}}}, 400, "'Host'"),
        ({"network": {"rules": {"a.test": [{"transform": {"headers": {"A": "${e2b.secrets.b}"}}}]}}}, 404, "'b'"),
        ({"templateID": "mcp-gateway"}, 404, "no template 'mcp-gateway'"),
        ({"templateID": "../\0"}, 404, "no template"),
    ],
)
def test_an_unsupported_option_is_refused_by_name(alice, body, status, message):
    got, error = create(alice, **body)
    assert (got, error["code"]) == (status, status) and message in error["message"]
    assert alice.ok("GET", "/sandboxes")["sandboxes"] == []


@pytest.mark.parametrize(
    ("options", "allow", "deny"),
    [
        ({}, ["*.test", "127.0.0.1:1024-65535", "localhost:*"], []),
        ({"allow_internet_access": False}, None, None),
        ({"network": {"denyOut": ["0.0.0.0/0"]}}, None, None),
        ({"network": {"allowOut": ["a.test"], "denyOut": ["0.0.0.0/0"]}}, ["a.test"], []),
        ({"network": {"allowOut": ["*.test"], "denyOut": ["192.0.2.0/24"]}}, ["*.test"], ["192.0.2.0/24"]),
    ],
)
def test_network_options_become_allow_and_deny_rules(alice, options, allow, deny):
    network = alice.ok("GET", f"/sandboxes/{create(alice, **options)[1]['sandboxID']}")["network"] or {}
    assert (network.get("allow"), network.get("deny")) == (allow, deny)


def test_a_rule_sets_a_header_whose_secret_never_enters_the_sandbox(server, authority):
    with mocks.web(context=authority.context("localhost")) as site:

        def sent():
            output = sandbox.commands.run(
                f"curl -sS --noproxy '' -H 'X-Key: forged' https://localhost:{site.port}/echo && env"
            )
            assert "first" not in output.stdout and "second" not in output.stdout
            assert json.loads(output.stdout.partition("}")[0] + "}")["x-plain"] == "1"
            return {name.lower(): value for name, value in site.seen[-1][1].items()}["x-key"]

        secret = Secret.create("token", "first")
        headers = {"X-Key": f"Bearer {Secret.fill(secret)}", "X-Plain": "1"}
        network = {
            "allow_out": [f"localhost:{site.port}", f"127.0.0.1:{site.port}"],
            "rules": {"localhost": [{"transform": {"headers": headers}}]},
        }
        sandbox = Sandbox.create(network=network)
        assert sent() == "Bearer first"

        server.stop(signal.SIGKILL)
        server.start()
        assert sent() == "Bearer first"
        sandbox.pause()
        assert Secret.update("token", "second").version == 2
        sandbox.connect()
        assert sent() == "Bearer second"
        Secret.destroy("token")
        assert sent() == "forged"
        sandbox.update_network({"allow_internet_access": False})
        with pytest.raises(e2b.CommandExitException):
            sandbox.commands.run(f"curl -sk https://localhost:{site.port}/hello")


def test_print_env_makes_a_key_and_leaves_the_first_to_the_server(home):
    with servers.temporary_store(home) as store:
        server = servers.Server(store, admin_key=None)
        command = [*support.COMMAND, "serve", "--print-env", "--port", "8123"]
        printed = subprocess.check_output(command, env=server.variables, text=True)
        assert "export E2B_SANDBOX_URL=http://127.0.0.1:8123\n" in printed
        try:
            key = re.search(r"E2B_API_KEY=(e2b_[0-9a-f]+)\n", printed)[1]
            assert "first key" in server.start().stdout
            assert Sandbox.list(api_key=key, api_url=server.url).next_items() == []
        finally:
            server.stop()
