"""What the server and the library write to the audit log."""

import hashlib
import json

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
