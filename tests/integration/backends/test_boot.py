"""Boots that fail, and the logs of a boot."""

import os

import pytest

import fumehood
from fumehood.backends.host import logs, probe
from tests.support import cli


@pytest.fixture
def no_kvm(monkeypatch):
    monkeypatch.setitem(probe.cpu(), "flags", "fpu sse2")


def test_asking_for_a_vm_without_kvm_fails_instead_of_falling_back(no_kvm):
    for options in ({"isolation": "vm"}, {"backend": "firecracker"}):
        with pytest.raises(fumehood.BackendUnavailable, match="hardware virtualization"):
            fumehood.run("pass", **options)


def test_a_failed_boot_shows_the_vmms_log(tmp_path, monkeypatch):
    (tmp_path / "vmlinux").write_bytes(b"\x7fELF" + bytes(14) + b"\x3e" + bytes(9000))
    monkeypatch.setenv("FUMEHOOD_KERNEL", str(tmp_path / "vmlinux"))
    with pytest.raises(fumehood.BootFailed, match=r"vmm log:\n  qemu"):
        fumehood.run("pass", backend="qemu")


def test_a_boot_has_a_deadline(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_BOOT_TIMEOUT", "100ms")
    with pytest.raises(fumehood.BootFailed, match=r"no answer in 0\.1 s"):
        fumehood.run("pass", backend="qemu", cold=True)


@pytest.mark.thorough
@pytest.mark.slow
def test_logs_are_bounded_and_can_be_kept(home):
    flood = "mknod /dev/ttyS0 c 4 64; seq 100000 120000 >/dev/ttyS0"
    own_kernel = {"FUMEHOOD_KERNEL": str(next(home.glob("runtimes/*/vmlinux")))}
    options = ["--backend", "qemu", "--cold", "--keep-logs"]
    for script in ("true", flood):
        assert cli("run", *options, "--", "sh", "-c", script, env=os.environ | own_kernel).returncode == 0
    quiet, flooded = sorted(home.glob("logs/*"), key=os.path.getmtime)
    assert sorted(os.listdir(quiet)) == ["agent.log", "console.log", "vmm.log"]
    assert "ready" in (quiet / "agent.log").read_text()
    assert (flooded / "console.log").read_text().endswith("120000\n")
    assert (flooded / "console.log").stat().st_size <= logs.LIMIT
