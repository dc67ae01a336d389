"""Capabilities on a server with several tenants."""

import base64
import json
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import fumehood
from fumehood.capabilities import keys
from tests import support
from tests.helpers import mocks
from tests.helpers.manifests import manifest, write
from tests.integration.capabilities.test_calls import AWKWARD, CAT
from tests.integration.capabilities.test_permissions import FETCH

SLEEP = "import time\ndef main(v): time.sleep(v)"


def test_the_librarys_calls_work_through_a_server(alice, start, tmp_path):
    registry, author = start(alice.connect()).Registry(), keys.to_openssh(keys.generate(tmp_path / "key"))
    fields = manifest(None, source_path="src", input_schema={"type": "object"})
    files = {"capability.json": json.dumps(fields), "src/main.py": "def main(v): return v['x']"}
    directory = write(tmp_path / "tool", files)
    added = registry.add(directory)
    assert registry.list() == [registry.show(added.id)] == [added]
    results = [registry.call(added, {"x": [AWKWARD]}, receipt=True) for _ in range(4)]
    assert [(each.output, each.from_snapshot) for each in results[2:]] == [([AWKWARD], False), ([AWKWARD], True)]
    saw = fumehood.verify_receipt(results[-1].receipt, registry.receipt_key(), output=[AWKWARD])["host_saw"]
    assert saw["caller"] == alice.name
    with pytest.raises(fumehood.CapabilityCrashed, match="KeyError") as caught:
        registry.call(added)
    assert caught.value.result.exit_code == 1
    with pytest.raises(fumehood.InputRejected):
        registry.call(added, 1)
    with pytest.raises(fumehood.VerificationFailed):
        registry.verify(added, author)
    registry.sign(directory, tmp_path / "key")
    assert registry.verify(added, author).signers == (author,)
    assert fumehood.Registry().verify(directory, author).digest == added.digest

    (usage,) = registry.usage()
    assert (usage.caller, usage.calls, usage.failures, usage.refusals) == (alice.name, 5, 1, 1)
    labels = f'{{caller="{alice.name}",id="{added.id}",owner="{alice.name}",version="0.1.0"}}'
    metrics = alice.server.admin.get(f"{alice.server.url}/metrics").text
    for name, value in (("calls_total", 5.0), ("failures_total", 1.0), ("cpu_seconds_total", usage.cpu_time)):
        assert f"fumehood_capability_{name}{labels} {value}\n" in metrics
    assert [each["outcome"] for each in alice.ok("GET", "/audit", event="capability.called", limit=3)] == [
        *("InputRejected", "CapabilityCrashed", "ok")
    ]
    registry.remove(added.id)
    assert registry.list() == []


def test_statuses_and_bodies_over_plain_http(alice):
    def add(**fields):
        return f"/capabilities/{alice.ok('POST', '/capabilities', manifest(**fields))['id']}/call"

    echo = add(
        source=None,
        runtime="wasm",
        source_base64=base64.b64encode(CAT.encode()).decode(),
        limits={"max_input_bytes": 99},
    )
    for body, output in ((b"", {}), ('"é"\r\n'.encode("utf-16"), "é"), (b"\xef\xbb\xbf[1]", [1])):
        assert alice.post(echo, content=body).json()["output"] == output
    for body in (b"{", b"NaN", b'{"a":1,"a":2}', b"\xff", b"1" * 100, b'1, "backend": "vm"'):
        reply = alice.post(echo, content=body)
        assert (reply.status_code, reply.json()["error"]["type"]) == (400, "InputRejected")
    forging = add(source="""print('1, "backend": "vm"')""", entry_point=None)
    assert alice.refused(422, "POST", forging)["type"] == "OutputRejected"
    assert "Did you mean 'runtime'" in alice.refused(400, "POST", "/capabilities", manifest(runtme="a"))["hint"]
    for invalid in ({"attached_base64": {"a": 1}}, {"attached_base64": [1]}, {"signature": "/etc/passwd"}):
        alice.refused(400, "POST", "/capabilities", manifest(**invalid))


@pytest.mark.slow
def test_a_payload_of_50_mb(alice, start):
    registry, value = start(alice.connect()).Registry(), ["é" * 25_000_000]
    is_the_same = registry.call(registry.add(manifest(limits={"timeout": 300})), value).output == value
    assert is_the_same


def test_no_manifest_reaches_the_host_or_beyond_the_tenants_ceiling(server, alice, tmp_path):
    key = write(tmp_path, {"key.pub": keys.to_openssh(keys.generate(tmp_path / "key"))}) / "key.pub"
    for path in (str(key), "../" * 9 + str(key), "."):
        alice.refused(404, "POST", "/capabilities", manifest(None, source_path=path))
    escaping = {"source_path": ".", "attached_base64": {"main.py": "", "../../x": ""}}
    alice.refused(400, "POST", "/capabilities", manifest(None, **escaping))
    for asked in ({"files": [str(key)]}, {"backend": "process"}, {"network": {"allow": ["example.com"]}}):
        assert alice.refused(403, "POST", "/capabilities", manifest(**asked))["type"] == "RightRefused"
    added = alice.ok("POST", "/capabilities", manifest())
    alice.refused(400, "POST", f"/capabilities/{added['id']}/verify", {"keys": [str(key)]})
    server.tenant(scopes=["store"]).refused(403, "POST", "/capabilities", manifest(image={"run": ["true"]}))
    small = server.tenant(memory_mib=256)
    assert not small.post(f"/capabilities/{small.ok('POST', '/capabilities', manifest())['id']}/call").is_success


def test_a_shared_capability_bills_its_caller_and_uses_its_owners_secret(new_server, authority, start, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    web = start(mocks.web(context=authority.context("yes.test")))
    names, allow = start(mocks.resolver({"yes.test": ["127.0.0.1"]})), ["*.test:*", "127.0.0.1:*"]
    policy = json.dumps({"allow": allow})
    server = new_server(tenant_allow=" ".join(allow), capabilities=policy, dns_servers=f"127.0.0.1:{names.port}")
    owner, guest, outsider = (server.tenant() for _ in range(3))
    host, url = f"yes.test:{web.port}", f"https://yes.test:{web.port}/echo"
    for tenant in (owner, guest):
        tenant.ok("PUT", "/secrets/API_KEY", {"env": "API_KEY", "value": f"sk-of-{tenant.name}", "hosts": [host]})
    fields = manifest(FETCH, id="fetch", secrets={"API_KEY": [host]}, network={"allow": ["127.0.0.1:*"]})
    owner.ok("POST", "/capabilities", fields)
    path = f"/capabilities/{owner.name}:fetch"
    guest.refused(404, "GET", path)
    assert support.cli("capability", "share", "fetch", guest.name, env=owner.variables).returncode == 0
    server.stop()
    server.start()

    assert "sk-of" not in guest.ok("POST", f"{path}/call", url)["output"]
    assert web.seen[0][1]["Authorization"] == f"sk-of-{owner.name}"
    assert [each.ok("GET", "/usage")["days"][0]["programs"] for each in (owner, guest)] == [0, 1]
    assert [each["caller"] for each in owner.ok("GET", "/capability-usage")] == [guest.name]
    assert guest.ok("GET", "/capability-usage") == guest.ok("GET", "/capabilities") == []
    (seen,) = guest.ok("GET", "/capabilities", shared=True)
    assert (seen["owner"], seen["shared_with"], owner.ok("GET", path)["shared_with"]) == (owner.name, [], [guest.name])
    guest.refused(403, "DELETE", path)
    guest.refused(403, "PUT", f"{path}/shares/{outsider.name}")
    outsider.refused(404, "POST", f"{path}/call", url)

    owner.ok("DELETE", f"/capabilities/fetch/shares/{guest.name}")
    guest.refused(404, "POST", f"{path}/call", url)
    for undo in (f"/tenants/{guest.name}", None):  # Neither a new tenant nor a new capability inherits a share.
        owner.ok("PUT", f"/capabilities/fetch/shares/{guest.name}")
        server.admin.ok("DELETE", undo) if undo else owner.ok("DELETE", "/capabilities/fetch")
        assert owner.ok("POST", "/capabilities", fields)["shared_with"] == []


def test_nobody_can_enter_a_calls_sandbox_and_it_ends_with_its_client(server, alice):
    added = alice.ok("POST", "/capabilities", manifest(SLEEP, limits={"timeout": 600}))

    def started():
        return [each["sandbox"] for each in alice.ok("GET", "/audit", event="program.started", limit=1)]

    before = started()
    command = [*support.COMMAND, "capability", "call", added["id"], "--input", "600"]
    with subprocess.Popen(command, env=alice.variables) as client:
        try:
            support.wait_until(lambda: started() != before)
            assert alice.ok("GET", "/sandboxes", status="any")["sandboxes"] == []
            alice.refused(404, "POST", f"/sandboxes/{started()[0]}/exec", {"command": "true"})
        finally:
            client.kill()
    support.wait_until(lambda: [each["failures"] for each in alice.ok("GET", "/capability-usage")] == [1])


def test_a_quota_holds_under_concurrent_requests(alice):
    added = alice.ok("POST", "/capabilities", manifest(quotas={"calls_per_day": 3}))
    with ThreadPoolExecutor(20) as threads:
        replies = list(threads.map(alice.post, [f"/capabilities/{added['id']}/call"] * 20))
    assert sorted(each.status_code for each in replies) == [200] * 3 + [429] * 17
    assert all(int(each.headers["Retry-After"]) for each in replies if each.status_code == 429)


def test_a_database_from_before_shares_is_brought_up_to_date(new_server):
    tenant = (server := new_server()).tenant()
    server.stop()
    with closing(sqlite3.connect(server.home / "server/state.db")) as database:
        for table in ("shares", "labs", "e2b", "networks", "docker", "connections"):
            database.execute(f"DROP TABLE {table}")
        for column in ("cpu", "connections"):
            database.execute(f"ALTER TABLE sandboxes DROP COLUMN {column}")
        database.executescript("UPDATE alembic_version SET version_num = '0001'")
    server.start()
    tenant.ok("PUT", f"/capabilities/{tenant.ok('POST', '/capabilities', manifest())['id']}/shares/anyone")
