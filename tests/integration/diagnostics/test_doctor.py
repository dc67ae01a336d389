"""`fumehood doctor` and `fumehood smoke`."""

import json
import os
import platform

import pytest

import fumehood
from fumehood import config
from fumehood._util import programs
from fumehood.backends.host import probe
from fumehood.diagnostics import doctor
from tests.support import cli


@pytest.fixture
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


@pytest.fixture
def without(monkeypatch):
    def uninstall(*names):
        find = programs.find
        monkeypatch.setattr(programs, "find", lambda name: None if name in names else find(name))

    return uninstall


def test_doctor_names_the_backend_that_a_run_gets():
    done = cli("doctor", "--json")
    report, result = json.loads(done.stdout), fumehood.run("pass")
    assert (done.returncode, report["ok"]) == (0, True)
    assert (report["backend"], report["isolation"]) == (result.backend, result.isolation)
    assert all(finding["ok"] or finding["fix"] for finding in report["checks"] + report["backends"])
    assert f"Sandboxes run on {result.backend} ({result.isolation})." in cli("doctor").stdout.decode()


def test_doctor_fails_when_nothing_can_run_and_changes_nothing(tmp_path):
    broken = {"FUMEHOOD_BACKEND": "qemu", "FUMEHOOD_QEMU": "/no/qemu", "FUMEHOOD_HOME": str(tmp_path / "home")}
    done = cli("doctor", env=os.environ | broken)
    assert (done.returncode, b"Correct the qemu setting." in done.stdout) == (1, True)
    assert not (tmp_path / "home").exists()


@pytest.mark.parametrize(
    ("release_file", "command"),
    [
        ({"ID": "linuxmint", "ID_LIKE": "ubuntu"}, "sudo apt-get install qemu-system-x86"),
        ({"ID": "rocky", "ID_LIKE": "rhel centos fedora"}, "sudo dnf install qemu-system-x86-core"),
        ({"ID": "arch"}, "sudo pacman -S qemu-base"),
        ({"ID": "void"}, "these Debian packages: qemu-system-x86"),
    ],
)
def test_doctor_gives_the_command_for_this_distribution(monkeypatch, no_kvm, without, release_file, command):
    without("qemu-system-x86_64")
    monkeypatch.setenv("FUMEHOOD_BACKEND", "qemu")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: release_file)
    report = doctor.examine(config.load({}))
    assert (report.ok, command in report.backends[3].fix) == (False, True)


def test_doctor_has_advice_for_wsl_and_containers(monkeypatch):
    monkeypatch.setattr(platform, "release", lambda: "6.6.87.2-microsoft-standard-WSL2")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "example.com")
    topics = [line.split(":")[0] for line in doctor.examine(config.load({})).advice]
    assert topics[-2:] == ["WSL", "Container"]


@pytest.mark.parametrize(
    ("variable", "remedy"), [("", "usermod"), ("GITHUB_ACTIONS", "udevadm"), ("KUBERNETES_SERVICE_HOST", "--group-add")]
)
def test_the_way_to_get_kvm_suits_the_host(monkeypatch, variable, remedy):
    monkeypatch.setattr(os, "environ", {variable: "true"})
    monkeypatch.setattr(os.path, "exists", lambda path: False)
    assert remedy in probe._kvm_access_hint()


@pytest.mark.parametrize(("flags", "count"), [("avx2 amx_tile", 1), ("avx2", 0)])
def test_doctor_warns_about_debians_runsc_on_a_processor_with_amx(monkeypatch, flags, count):
    monkeypatch.setitem(probe.cpu(), "flags", flags)
    assert sum("can corrupt" in line for line in doctor.examine(config.load({})).advice) == count


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_report_has_versions_and_settings_but_no_secret(tmp_path, flags):
    (tmp_path / "fumehood").mkdir()
    (tmp_path / "fumehood/config.toml").write_text('memory_mib = 512\ndebian_mirror = "https://me:hush-1@example.com"')
    variables = {
        "FUMEHOOD_DATABASE_URL": "postgresql://me:hush-2@example.com/db",
        "FUMEHOOD_API_KEY": "hush-3",
        "FUMEHOOD_ADMIN_KEY": "hush-4",
        "FUMEHOOD_URL": "https://hush-5.example.com",
        "https_proxy": "http://me:hush-6@example.com",
        "HOME": str(tmp_path / "hush-7"),
        "FUMEHOOD_HOME": str(tmp_path / "hush-7/store"),
        "XDG_CONFIG_HOME": str(tmp_path),
    }
    report = cli("doctor", "--report", *flags, env=os.environ | variables, text=True).stdout
    assert "hush" not in report
    expected = (fumehood.__version__, platform.release(), "bubblewrap 0.", "memory_mib=512", "database_url (not shown)")
    assert [each for each in (*expected, "~/store") if each not in report] == []


def test_smoke_times_each_phase():
    report = json.loads(cli("smoke", "--json").stdout)
    assert list(report["seconds"]) == ["prepare", "restore", "run", "destroy"]
    assert all(seconds > 0 for seconds in report["seconds"].values())
