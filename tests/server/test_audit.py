"""The audit log."""

import hashlib
import json
import multiprocessing

import pytest

import fumehood
from fumehood import config
from fumehood.sandbox import audit_events
from fumehood.storage import audit
from tests import serving, support


@pytest.fixture
def trail(tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "FILE_BYTES", 1000)
    made = audit.AuditLog(tmp_path)
    for number in range(20):
        made.add("test", {"n": number, "text": "é\n\udc80"})
    return made


def test_who_ran_what_where_under_which_limits_and_how_it_ended(alice):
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


def test_the_library_writes_it_if_asked(home, monkeypatch):
    with serving.a_store(home) as store:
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


def test_any_change_is_seen(trail, tmp_path):
    sound = trail.verify()
    assert (sound.entries, sound.fault) == (20, None)
    first, middle, *_, last = sorted(tmp_path.glob("audit/*"))
    content = middle.read_bytes()
    lines = content.splitlines(keepends=True)
    changes = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in range(len(content))]
    for changed in (*changes, b"".join(lines[1:]), b"".join(lines[::-1]), content + lines[-1], b""):
        middle.write_bytes(changed)
        assert trail.verify().fault, changed
    middle.write_bytes(content)
    first.unlink()  # As an operator archives old files.
    assert trail.verify()._replace(entries=0) == (0, int(middle.stem), sound.last_hash, None)
    last.unlink()
    assert (trail.verify().fault, bool(trail.verify(sound.last_hash).fault)) == (None, True)


def test_searching_across_files(trail):
    assert [each["n"] for each in trail.search({"event": "test"}, before=8)] == list(range(6, -1, -1))
    assert [each["text"] for each in trail.search({"n": 1})] == ["é\n\udc80"]


def test_several_writers_and_a_torn_line(trail, tmp_path):
    def write():
        for _ in range(100):
            trail.add("test", {})

    with max(tmp_path.glob("audit/*")).open("ab") as file:
        file.write(b'{"format": 1, "num')
    writers = [multiprocessing.get_context("fork").Process(target=write) for _ in range(4)]
    for step in ("start", "join"):
        for writer in writers:
            getattr(writer, step)()
    assert (trail.verify().entries, trail.verify().fault) == (420, None)


def test_an_entry_is_small_whatever_a_tenant_sends(tmp_path):
    secrets = [fumehood.Secret(f"A{n}", value, ["a.test"]) for n, value in enumerate(["e"] * 63 + ["Z" * 8000])]
    settings = config.load({"home": str(tmp_path), "network": fumehood.Network(secrets=secrets)})
    argv = ["e", "a" * 1000 + "Z" * 8000, *["😀" * 9999] * 999]
    audit_events.add(settings, "test", {"env": [""] * 99_999, "argv": argv, "cwd": "e" * 9999})
    (path,) = tmp_path.glob("audit/*")
    assert json.loads(path.read_bytes())["argv"][:2] == ["[secret]", "a" * 1000 + "[secret]"]
    assert path.stat().st_size < 12_000
