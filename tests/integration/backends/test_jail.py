"""What confines a VMM, seen from the host."""

import asyncio
import os
import shutil
from pathlib import Path

import pytest

import fumehood
from fumehood.backends import janitor
from fumehood.backends.firecracker import api
from fumehood.backends.host import jail, probe
from fumehood.sandbox.lifecycle import launch
from tests import support
from tests.helpers import matrix, wheels


def observe(pid):
    status = support.status(pid)
    own = [
        name
        for name in ("mnt", "net", "ipc", "uts")
        if not os.path.samefile(*(f"/proc/{each}/ns/{name}" for each in (pid, "self")))
    ]
    return {
        "name": status["Name"],
        "uids": set(map(int, status["Uid"].split())),
        "confined": (int(status["CapEff"], 16), int(status["CapPrm"], 16), status["NoNewPrivs"], status["Seccomp"]),
        "namespaces": own,
        "root": set(os.listdir(f"/proc/{pid}/root")),
    }


def assert_jailed(seen):
    assert seen["confined"] == (0, 0, "1", "2")
    assert seen["namespaces"] == ["mnt", "net", "ipc", "uts"]
    assert not seen["root"] & {"home", "root", "proc", "tmp", "var"}


async def look(sandbox, _execute):
    return observe(sandbox.machine.resources.pid)


@matrix.on("kernel")
def test_the_vmm_is_jailed_under_a_uid_of_its_own(backend_options):
    first, second = (support.in_one_sandbox(backend_options, look) for _ in range(2))
    assert first["name"].startswith(backend_options["backend"])
    assert_jailed(first)
    if jail.privileged():
        assert min(first["uids"]) > janitor.FIRST_UID
        assert first["uids"] != second["uids"]
    else:
        assert first["uids"] == {os.getuid()}


def test_qemu_opens_the_template_read_only(home):
    async def scenario(sandbox, _execute):
        process = Path(f"/proc/{sandbox.machine.resources.pid}")
        shared = {path.stat().st_ino for path in home.glob("[itr]*s/*/*")}
        return {
            Path(os.readlink(fd)).name: bool(fd.lstat().st_mode & 0o200)
            for fd in (process / "fd").iterdir()
            if fd.is_file() and fd.stat().st_ino in shared
        }

    writable = support.in_one_sandbox({"backend": "qemu"}, scenario)
    assert writable == {"memory": False, "runtime.squashfs": False, "image.squashfs": False}


def test_running_without_a_jail_needs_the_unsafe_setting(tmp_path, monkeypatch):
    (tmp_path / "bwrap").write_text("#!/bin/sh\necho 'bwrap: No permissions to create a new namespace' >&2; exit 1")
    (tmp_path / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(fumehood.BackendUnavailable, match=r"(?s)No permissions.*FUMEHOOD_UNSAFE_NO_JAIL=1"):
        fumehood.run("print(1)", backend="qemu")
    monkeypatch.setenv("FUMEHOOD_UNSAFE_NO_JAIL", "1")
    result = fumehood.run("print(1)", backend="qemu")
    assert (result.stdout, result.unenforced) == ("1\n", ("jail",))


@pytest.mark.parametrize("_host", ["this host", pytest.param("the rig", marks=pytest.mark.kvm)])
def test_the_jailer_sets_cgroup_limits_and_the_cgroups_are_removed(monkeypatch, _host):
    """No guest starts, so this needs no KVM and runs under whichever cgroup version each host has."""
    monkeypatch.setattr(probe, "check_kvm", lambda: None)
    plan = support.plan(backend="firecracker", firecracker=str(wheels.firecracker_directory() / "firecracker"))

    async def main():
        async with plan.backend.boot(await launch.spec_for(plan)) as machine:
            await api.call(machine.resources, [("PUT", "/entropy", {})])
            with pytest.raises(fumehood.SandboxGone, match=r"refused PUT /vsock: .*missing field"):
                await api.call(machine.resources, [("PUT", "/vsock", {})])
            groups = [top / machine.resources.id for top in support.cgroups(machine.resources.id)]
            names = ("memory.max", "memory.limit_in_bytes", "pids.max", "cpu.max", "cpu.cfs_quota_us")
            files = [top / name for top in groups for name in names if (top / name).exists()]
            inside = {str(machine.resources.pid) in (top / "cgroup.procs").read_text().split() for top in groups}
            return machine.resources.id, {int(file.read_text().split()[0]) for file in files}, inside

    run_id, limits, inside = asyncio.run(main())
    assert (limits, inside) == (({384 << 20, 17, 150_000}, {True}) if jail.privileged() else (set(), set()))
    assert support.cgroups(run_id) == []


@pytest.mark.kvm
@pytest.mark.parametrize("cold", matrix.some_thorough([False, True], True))  # Building the template is a boot too.
def test_auto_picks_firecracker_and_its_guest_has_an_entropy_device(cold):
    result = fumehood.run("print(open('/sys/class/misc/hw_random/rng_current').read())", cold=cold, isolation="vm")
    assert (result.backend, result.isolation, result.stdout.strip()) == ("firecracker", "vm", "virtio_rng.0")


@pytest.mark.thorough
@pytest.mark.kvm
def test_qemu_on_kvm():
    result = fumehood.exec("dmesg | grep -c 'Hypervisor detected: KVM'", backend="qemu", timeout=120)
    assert (result.backend, result.isolation, result.stdout) == ("qemu", "vm", "1\n")


SNAPSHOT_AND_RESTORE = """
import fumehood
with fumehood.Sandbox(backend="firecracker") as sb:
    sb.files.write("/dev/shm/a", "kept")
    snapshot = sb.snapshot()
with fumehood.Sandbox(snapshot=snapshot) as sb:
    print(sb.backend, sb.files.read_text("/dev/shm/a"))
"""


@pytest.mark.kvm
def test_a_user_who_is_not_root_gets_a_jailed_firecracker_and_its_snapshots(home, unprivileged):
    shutil.copy(shutil.which("firecracker"), unprivileged.path)
    unprivileged.install(home)
    unprivileged.env["FUMEHOOD_FIRECRACKER"] = str(unprivileged.path / "firecracker")
    command = [unprivileged.python, "-m", "fumehood", "run", "--backend", "firecracker", "--timeout", "99"]
    with unprivileged.popen([*command, "--", "sh", "-c", "echo up; cat"], stdin=-1) as process:
        assert process.stdout.readline() == "up\n", process.stderr.read()
        seen = next(seen for seen in map(observe, support.descendants(process.pid)) if seen["name"] == "firecracker")
        assert process.communicate("in") == ("in", "")
    assert_jailed(seen)
    assert seen["uids"] == {unprivileged.uid}
    assert unprivileged.run([unprivileged.python, "-c", SNAPSHOT_AND_RESTORE]) == "firecracker kept\n"
    assert list(unprivileged.home.glob("run/*")) == []
