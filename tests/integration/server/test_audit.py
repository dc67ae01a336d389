"""What the server and the library write to the audit log."""

import hashlib
import json
import socket

import fumehood
from fumehood.storage import audit
from tests import support
from tests.helpers import servers


def test_a_run_is_logged_with_its_caller_limits_and_outcome(alice):
    with alice.connect() as remote:
        remote.run("exit(3)", memory_mib=200, env={"NAME": "its value"}, timeout=20)
    alice.ok("POST", "/run", {"code": "exit(3)", "memory_mib": 200, "env": {"NAME": "its value"}, "timeout": 20})
    starts, ends = (alice.ok("GET", "/audit", event=f"program.{each}", limit=2) for each in ("started", "ended"))
    for start, end in zip(starts, ends, strict=True):
        assert (start["tenant"], start["key"], start["backend"]) == (
            alice.name,
            alice.ok("GET", "/me")["key"],
            "gvisor",
        )
        assert (start["source_sha256"], start["env"]) == (hashlib.sha256(b"exit(3)").hexdigest(), ["NAME"])
        assert (start["limits"]["memory_mib"], start["timeout"], start["image"]) == (200, 20, "@python")
        assert (end["program"], end["exit_code"], end["usage"]["cpu_time"] > 0) == (start["program"], 3, True)
    assert "its value" not in str(starts)
    listed = support.cli("audit", "--event", "program.ended", "-n", "2", "--json", env=alice.variables).stdout
    assert list(map(json.loads, listed.splitlines())) == ends[::-1]


def test_the_log_is_searched_by_text_names_and_time_within_a_tenant(server):
    alice, bob = server.tenant(), server.tenant()
    key = alice.ok("POST", "/keys", {"name": "Nightly"})
    nightly = servers.Api(alice.server, key["key"])
    sandbox = nightly.create(name="Blue-box")
    nightly.exec(sandbox, ["echo", "Grüße", 'a "b"', f"{alice.server.home}/x"])
    alice.ok("DELETE", sandbox)

    def find(api=alice, **query):
        found = api.ok("GET", "/audit", **query)
        assert list(map(json.loads, api.get("/audit/export", params=query).text.splitlines())) == found
        return found

    entries = find(sandbox=sandbox.rpartition("/")[2])
    assert {each["sandbox_name"] for each in entries} == {"Blue-box"}
    assert find(sandbox="Blue-box") == find(search="LUE-b") == entries
    by_key = [each for each in entries if each.get("key_name") == "Nightly"]
    assert find(key="Nightly") == find(key=key["id"]) == find(search="nightl") == find(search=key["id"]) == by_key != []
    (started,) = find(event="program.started")
    for text in ("echo GRÜSSE", 'A "b"', "fumehood_home/x"):
        assert find(search=text) == [started]
    for text in (str(alice.server.home), "tenant_id", started["hash"], started["previous"]):
        assert find(search=text) == []
    assert find(since=started["time"], until=started["time"]) == [started]
    assert find(search="blue", before=entries[1]["number"]) == entries[2:]
    assert find(bob, search="blue") == find(bob, key="Nightly") == find(bob, tenant=alice.name) == []
    assert find(alice.server.admin, sandbox="Blue-box", tenant=alice.name) == entries
    listed = support.cli("audit", "--search", "grüße", "--key", "Nightly", "--json", env=alice.variables).stdout
    assert json.loads(listed) == started


def test_an_export_has_every_entry_of_a_long_log(alice):
    alice.ok("POST", "/keys")
    own = {"tenant_id": alice.ok("GET", "/audit")[0]["tenant_id"]}
    log = audit.AuditLog(alice.server.home)
    for count in range(1200):
        log.add("filler", own | {"count": count, "text": "x" * 300})
    assert [each["count"] for each in alice.lines("GET", "/audit/export?event=filler")] == list(range(1200))[::-1]


def test_a_change_to_a_file_is_logged_with_its_name_even_if_it_fails(alice):
    sandbox = alice.create(network={"secrets": [{"env": "KEY", "value": "hunter2", "hosts": ["a.test"]}]})

    def last(**query):
        (entry,) = alice.ok("GET", "/audit", event="request", limit=1, **query)
        return [entry.get(name) for name in ("file", "target", "error")], entry.get("cause")

    assert alice.put(f"{sandbox}/files?path=pur%E9e", content=b"1").is_success
    assert last() == (["pur\udce9e", None, None], None)
    assert alice.post(f"{sandbox}/files/move", content=json.dumps({"path": "pur\udce9e", "target": "b"})).is_success
    assert last() == (["pur\udce9e", "b", None], None)
    error = alice.put(f"{sandbox}/files?path=b/hunter2", content=b"1").json()["error"]
    assert last() == (["b/[secret]", None, error["type"]], error["cause"].replace("hunter2", "[secret]"))
    with socket.create_connection(("127.0.0.1", alice.server.port)) as client:
        head = f"PUT /api/v1{sandbox}/files?path=half HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {alice.key}\r\n"
        client.sendall(f"{head}Content-Length: 100\r\n\r\nsome".encode())
    support.wait_until(lambda: last()[0][0] == "half")
    assert (bool(last()[0][2]), last()[1]) == (True, "the client disconnected")
    assert "b 204" in support.cli("audit", "--search", "pur", "-n", "1", env=alice.variables, text=True).stdout


def test_the_library_writes_the_audit_log_only_if_asked(home, monkeypatch):
    with servers.temporary_store(home) as store:
        monkeypatch.setenv("FUMEHOOD_HOME", str(store))
        fumehood.exec("true")
        assert not (store / "audit").exists()
        monkeypatch.setenv("FUMEHOOD_AUDIT", "1")
        network = fumehood.Network(secrets=[fumehood.Secret("KEY", "hunter2", ["a.test"])])
        fumehood.run(
            "import urllib.request as r; r.urlopen('http://a.invalid')", args=["\x1b[2Jhunter2"], network=network
        )
        with fumehood.Sandbox() as sb:
            sb.spawn("exit 4").wait()
        fumehood.run('(module (func (export "_start")))')
        events = [each["event"] for each in audit.AuditLog(store).search({})][::-1]
        assert events == ["program.started", "egress", "program.ended", *["program.started", "program.ended"] * 2]
        table = support.cli("audit", "--since", "1h", text=True).stdout
        assert ("[secret]" in table, "refused a.invalid" in table, "exit_code=4" in table, "\x1b" in table) == (
            True,
            True,
            True,
            False,
        )
        assert support.cli("audit", "--verify").returncode == 0
        (path,) = store.glob("audit/*")
        assert b"hunter2" not in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(b'"exit_code": 4', b'"exit_code": 0'))
        verdict = support.cli("audit", "--verify", text=True)
        assert (verdict.returncode, "line 5 of" in verdict.stdout) == (1, True)
