"""The audit log's hash chain, search and size limits."""

import json
import multiprocessing

import pytest

import fumehood
from fumehood.sandbox import audit_events
from fumehood.storage import audit


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "FILE_BYTES", 1000)
    made = audit.AuditLog(tmp_path)
    for number in range(20):
        made.add("test", {"n": number, "text": "é\n\udc80"})
    return made


def test_verify_detects_any_change(log, tmp_path):
    intact = log.verify()
    assert (intact.entries, intact.fault) == (20, None)
    first, middle, *_, last = sorted(tmp_path.glob("audit/*"))
    content = middle.read_bytes()
    lines = content.splitlines(keepends=True)
    changes = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in range(len(content))]
    for changed in (*changes, b"".join(lines[1:]), b"".join(lines[::-1]), content + lines[-1], b""):
        middle.write_bytes(changed)
        assert log.verify().fault, changed
    middle.write_bytes(content)
    first.unlink()  # As an operator archives old files.
    assert log.verify()._replace(entries=0) == (0, int(middle.stem), intact.last_hash, None)
    last.unlink()
    assert (log.verify().fault, bool(log.verify(intact.last_hash).fault)) == (None, True)


def test_searching_across_files(log):
    assert [each["n"] for each in log.search({"event": "test"}, before=8)] == list(range(6, -1, -1))
    assert [each["text"] for each in log.search({"n": 1})] == ["é\n\udc80"]


def test_several_writers_and_a_torn_line(log, tmp_path):
    def write():
        for _ in range(100):
            log.add("test", {})

    with max(tmp_path.glob("audit/*")).open("ab") as file:
        file.write(b'{"format": 1, "num')
    writers = [multiprocessing.get_context("fork").Process(target=write) for _ in range(4)]
    for step in ("start", "join"):
        for writer in writers:
            getattr(writer, step)()
    assert (log.verify().entries, log.verify().fault) == (420, None)


def test_an_entry_is_small_whatever_a_tenant_sends(tmp_path):
    secrets = [fumehood.Secret(f"A{n}", value, ["a.test"]) for n, value in enumerate(["e"] * 63 + ["Z" * 8000])]
    argv = ["e", "a" * 1000 + "Z" * 8000, *["😀" * 9999] * 999]
    fields = {"env": [""] * 99_999, "argv": argv, "cwd": "e" * 9999}
    audit_events.add(audit.AuditLog(tmp_path), "test", fields, fumehood.Network(secrets=secrets))
    (path,) = tmp_path.glob("audit/*")
    assert json.loads(path.read_bytes())["argv"][:2] == ["[secret]", "a" * 1000 + "[secret]"]
    assert path.stat().st_size < 12_000
