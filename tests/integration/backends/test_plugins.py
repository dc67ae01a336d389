"""Backends that other packages provide."""

import json
import os
import re
import subprocess

import pytest

from fumehood.backends.host import probe
from tests.support import CHECKOUT, cli


@pytest.fixture(autouse=True)
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


def package(directory, source, entry_points):
    """Return the environment of a Python that has such a package installed."""
    (directory / "theirs.py").write_text(source)
    (metadata := directory / "theirs-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[fumehood.backends]\n{entry_points}\n")
    return os.environ | {"PYTHONPATH": str(directory)}


def test_the_docs_plugin_runs_when_it_is_named(tmp_path):
    (source,) = re.findall(r"(?s)```python\n(.*?)```", (CHECKOUT / "docs/guides/plugins.md").read_text())
    env = package(tmp_path, source, "nested = theirs:Nested\ngvisor = theirs:Nested")

    def run(*arguments):
        return json.loads(cli("run", "--json", *arguments, env=env, input=b"in").stdout)

    result = run("--backend", "nested", "--max-output", "3", "-c", "print(input() * 2); exit(3)")
    assert (result["stdout"], result["truncated"], result["exit_code"], result["backend"]) == ("ini", True, 3, "nested")
    assert result["unenforced"] == ["cpus", "disk_mib", "max_processes"]
    assert run("--backend", "nested", "--timeout", "1", "--", "sleep", "99")["timed_out"]
    assert run("--backend", "nested", "--cpus", "1", "-c", "")["error"]["type"] == "Unsupported"
    (config := tmp_path / "config.toml").write_text(
        "[languages.x]\nextension = 'x'\ncompile = 'cp {source} {build}/out'\ncommand = 'sh {build}/out'"
    )
    assert run("--backend", "nested", "--config", str(config), "-l", "x", "-c", "cat")["stdout"] == "in"
    (script := tmp_path / "tool").write_text("#!/bin/sh\necho ran")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as endless:
        assert cli("run", "--backend", "nested", script, env=env, stdin=endless.stdout).stdout == b"ran\n"
    assert run("-c", "")["backend"] != "nested"
    assert run("--backend", "gvisor", "--user", "1", "-c", "")["ok"]
    assert b"theirs.Nested" in cli("doctor", env=env).stdout


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import missing", "No module named 'missing'"),
        ("class B: pass", "not a subclass"),
        ("class B(Backend): isolation, features = 'strong', ()", "its isolation is not one of"),
        ("class B(Backend): isolation, features = 'vm', {'collect'}", "cannot declare collect"),
        ("class B(Backend): isolation, features = 'vm', {'commands'}", "does not start: TypeError"),
    ],
)
def test_a_broken_plugin_is_reported_and_does_not_break_doctor(tmp_path, source, message):
    env = package(tmp_path, f"from fumehood.plugins import Backend\n{source}", "broken = theirs:B")
    done = cli("run", "--backend", "broken", "-c", "", env=env)
    assert (done.returncode, message in done.stderr.decode()) == (125, True)
    doctor = cli("doctor", env=env)
    assert (doctor.returncode, message in doctor.stdout.decode()) == (0, True)
