"""Which backend a call gets, and backends from other packages."""

import json
import os
import re

import pytest

import fumehood
from fumehood import backends, config
from fumehood.backends.gvisor import release
from fumehood.backends.host import cgroups, probe
from tests.support import CHECKOUT, cli


@pytest.fixture(autouse=True)
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


def chosen(**options):
    return str(backends.choose(config.load(options)).declaration)


def test_auto_takes_gvisor_then_emulation_and_never_process(monkeypatch, tmp_path):
    assert chosen() == chosen(isolation=["process", "emulated", "gvisor"]) == "gvisor (gvisor)"
    assert chosen(isolation="emulated") == chosen(kernel=str(tmp_path)) == "qemu (emulated)"
    monkeypatch.setenv("FUMEHOOD_RUNSC", "/no/runsc")
    assert chosen() == "qemu (emulated)"
    with pytest.raises(fumehood.BackendUnavailable, match="Correct the runsc setting"):
        chosen(backend="gvisor")
    monkeypatch.setenv("FUMEHOOD_QEMU", "/no/qemu")
    with pytest.raises(fumehood.BackendUnavailable, match="no accepted backend works"):
        chosen()
    with pytest.raises(fumehood.BackendUnavailable, match='only as backend="process"'):
        chosen(isolation="process")
    assert chosen(backend="process") == "process (process)"


def test_the_argument_then_the_variable_then_the_file(monkeypatch, tmp_path):
    (tmp_path / "config.toml").write_text('backend = "process"')
    monkeypatch.setenv("FUMEHOOD_CONFIG", str(tmp_path / "config.toml"))
    assert fumehood.run("").backend == "process"
    monkeypatch.setenv("FUMEHOOD_BACKEND", "gvisor")
    assert (fumehood.run("").backend, fumehood.run("", backend="qemu").backend) == ("gvisor", "qemu")
    with pytest.raises(fumehood.BackendUnavailable, match="cannot give this call isolation 'vm'"):
        fumehood.run("", isolation="vm")


@pytest.mark.parametrize("name", ["gvisor", "process"])
def test_a_limit_that_needs_a_cgroup_is_listed_or_refused(monkeypatch, name):
    monkeypatch.setattr(cgroups, "parents", dict)
    assert fumehood.run("", backend=name).check().unenforced == ("cpus", "hard_memory_limit")
    with pytest.raises(fumehood.Unsupported, match=f"{name} cannot enforce a limit on cpus for this user"):
        fumehood.run("", backend=name, cpus=1)
    assert chosen(cpus=1) == "qemu (emulated)"


def test_an_old_runsc_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "runsc").write_text("#!/bin/sh\necho 'runsc version 0.0~20221219.0'")
    (tmp_path / "runsc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(fumehood.BackendUnavailable, match=r"(?s)from 20221219.*fumehood setup"):
        release.find(config.load({"home": str(tmp_path / "empty")}))
    assert release.find(config.load({})).parent != tmp_path


def test_doctor_shows_the_order_and_what_keeps_each_limit():
    report = json.loads(cli("doctor", "--json").stdout)["backends"]
    assert [(each["name"], each["automatic"]) for each in report] == [
        (str(each), each.automatic) for each in backends.BUILT_IN
    ]
    process = report[-1]["limits"]
    assert process["memory_mib"] == ("cgroup" if "memory" in cgroups.parents() else "rlimit, each process")
    assert process["fuel"] is None
    assert re.search(r"process \(process\) .* tmpfs", cli("doctor").stdout.decode())


def package(directory, source, entry_points):
    """The environment of a Python that has such a package installed."""
    (directory / "theirs.py").write_text(source)
    (metadata := directory / "theirs-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[fumehood.backends]\n{entry_points}\n")
    return os.environ | {"PYTHONPATH": str(directory)}


def test_the_docs_plugin_runs_when_it_is_named(tmp_path):
    (source,) = re.findall(r"(?s)```python\n(.*?)```", (CHECKOUT / "docs/plugins.md").read_text())
    env = package(tmp_path, source, "nested = theirs:Nested\ngvisor = theirs:Nested")

    def run(*arguments):
        return json.loads(cli("run", "--json", *arguments, env=env, input=b"in").stdout)

    result = run("--backend", "nested", "--max-output", "3", "-c", "print(input() * 2); exit(3)")
    assert (result["stdout"], result["truncated"], result["exit_code"], result["backend"]) == ("ini", True, 3, "nested")
    assert result["unenforced"] == ["cpus", "disk_mib", "max_processes"]
    assert run("--backend", "nested", "--timeout", "1", "--", "sleep", "99")["timed_out"]
    assert run("--backend", "nested", "--cpus", "1", "-c", "")["error"]["type"] == "Unsupported"
    assert run("-c", "")["backend"] != "nested"
    assert run("--backend", "gvisor", "--user", "1", "-c", "")["ok"]
    assert b"theirs.Nested" in cli("doctor", env=env).stdout


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("import missing", "No module named 'missing'"),
        ("class B: pass", "not a subclass"),
        ("class B(Backend): isolation, features = 'strong', ()", "its isolation is not one of"),
        ("class B(Backend): isolation, features = 'vm', {'collect'}", "cannot declare collect"),
        ("class B(Backend): isolation, features = 'vm', {'commands'}", "does not start: TypeError"),
    ],
)
def test_a_broken_plugin_stops_only_itself(tmp_path, source, said):
    env = package(tmp_path, f"from fumehood.plugins import Backend\n{source}", "broken = theirs:B")
    done = cli("run", "--backend", "broken", "-c", "", env=env)
    assert (done.returncode, said in done.stderr.decode()) == (125, True)
    doctor = cli("doctor", env=env)
    assert (doctor.returncode, said in doctor.stdout.decode()) == (0, True)
