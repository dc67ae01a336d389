"""Which backend a call gets."""

import json
import os
import re

import pytest

import fumehood
from fumehood import config
from fumehood.backends import selection
from fumehood.backends.gvisor import release
from fumehood.backends.host import cgroups, probe
from tests.support import cli, plan


@pytest.fixture(autouse=True)
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


def chosen(**options):
    return str(plan(**options).choice.declaration)


def test_auto_prefers_gvisor_then_emulation_and_never_picks_process(monkeypatch, tmp_path):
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


def test_the_backend_argument_overrides_the_variable_which_overrides_the_file(monkeypatch, tmp_path):
    (tmp_path / "config.toml").write_text('backend = "process"')
    monkeypatch.setenv("FUMEHOOD_CONFIG", str(tmp_path / "config.toml"))
    assert fumehood.run("").backend == "process"
    monkeypatch.setenv("FUMEHOOD_BACKEND", "gvisor")
    assert (fumehood.run("").backend, fumehood.run("", backend="qemu").backend) == ("gvisor", "qemu")
    with pytest.raises(fumehood.BackendUnavailable, match="cannot give this call isolation 'vm'"):
        fumehood.run("", isolation="vm")


@pytest.mark.parametrize("name", ["gvisor", "process"])
def test_without_cgroups_a_limit_is_reported_as_unenforced_or_refused(monkeypatch, name):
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
        release.find(config.load({"home": str(tmp_path / "empty")}).host)
    assert release.find(config.load().host).parent != tmp_path


def test_doctor_lists_the_backends_in_order_and_how_each_limit_is_enforced():
    report = json.loads(cli("doctor", "--json").stdout)["backends"]
    assert [(each["name"], each["automatic"]) for each in report] == [
        (str(each), each.automatic) for each in selection.BUILT_IN
    ]
    process = report[-1]["limits"]
    assert process["memory_mib"] == ("cgroup" if "memory" in cgroups.parents() else "rlimit, each process")
    assert process["fuel"] is None
    assert re.search(r"process \(process\) .* tmpfs", cli("doctor").stdout.decode())
