import os
import signal
import socket
import subprocess
import sys

import pytest

import fumehood
from fumehood import Mount, Volume
from tests.helpers import matrix
from tests.support import cli

except_firecracker = matrix.on("mounts", firecracker=False)


@pytest.fixture
def volume():
    yield Volume("notes")
    fumehood.remove_volume("notes")
    assert fumehood.list_volumes() == []


def directory(path, **files):
    path.mkdir()
    for name, content in files.items():
        (path / name).write_text(content)
        (path / name).chmod(0o600)
    return path


@matrix.on("mounts")
@pytest.mark.local
def test_a_host_directory_is_mounted_read_only_without_its_sockets(backend_options, tmp_path):
    first, second = directory(tmp_path / "a", x="X"), directory(tmp_path / "b", y="Y")
    with socket.socket(socket.AF_UNIX) as live:
        live.bind(str(first / "socket"))
    options = {
        "mounts": [Mount(first, "/data"), Mount(str(second), "/opt/b")],
        "user": 7,
        "timeout": 200,
        **backend_options,
    }
    result = fumehood.exec("ls /data; cat /data/x /opt/b/y; touch /data/new; df --output=fstype /data >&2", **options)
    assert (result.stdout, "cannot touch" in result.stderr) == ("x\nXY", True)
    assert ("squashfs" in result.stderr) == matrix.is_vm(backend_options)
    (first / "x").write_text("changed")
    assert fumehood.exec("cat /data/x", **options).stdout == "changed"


@pytest.mark.thorough_on("qemu")
@except_firecracker
@pytest.mark.local
def test_a_fork_keeps_its_mounts_and_a_snapshot_does_not(backend_options, tmp_path):
    old, new = directory(tmp_path / "old", a="A"), directory(tmp_path / "new", b="B")
    with fumehood.Sandbox(mounts=[Mount(old, "/data")], **backend_options) as sb:
        assert sb.exec("cat /data/*").stdout == "A"
        snapshot = sb.snapshot()
        (old / "a").write_text("later")
        fumehood.exec(["true"], mounts=[Mount(old, "/data")], **backend_options)
        sb.rollback(snapshot)
        (fork,) = sb.fork()
        with fork:
            assert fork.exec("cat /data/*").stdout == "A"
    for mounts, expected in (([], ""), ([Mount(new, "/other")], "B")):
        with fumehood.Sandbox(snapshot=snapshot, mounts=mounts, **backend_options) as sb:
            assert sb.exec("cat /data/* /other/* /dev/.mounts/0/a").stdout == expected
    fumehood.remove_snapshot(snapshot)


def test_a_volume_outlives_sandboxes_on_any_backend(volume):
    for name in ("qemu", "gvisor", "process"):
        script = (
            f"cd /v; echo {name} >>log; ln -sf log link; mkdir -p d; rm -f gone; test {name} = process || touch gone"
        )
        fumehood.exec(script, mounts=[Mount(volume, "/v", read_only=False)], backend=name).check()
    done = cli("run", "--volume", "notes:/elsewhere:ro", "--", "sh", "-c", "cd /elsewhere; ls; cat link; touch x")
    assert (done.stdout.split(), b"Read-only" in done.stderr) == (b"d link log qemu gvisor process".split(), True)
    assert fumehood.list_volumes() == [volume]


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_a_volume_is_outside_snapshots_and_has_one_writer(backend_options, volume):
    writing = {"mounts": [Mount(volume, "/v", read_only=False)], **backend_options}
    with fumehood.Sandbox(**writing) as sb:
        sb.exec("echo 1 | tee /v/n n /v/old")
        snapshot = sb.snapshot()
        sb.exec("echo 2 | tee /v/n n; rm /v/old")
        sb.rollback(snapshot)
        assert sb.exec("cat n /v/*").stdout == "1\n2\n"
        for call in (lambda: fumehood.Sandbox(**writing), lambda: fumehood.remove_volume(volume)):
            with pytest.raises(fumehood.InvalidInput, match="being written"):
                call()
        with pytest.raises(fumehood.InvalidInput, match="a fork would share"):
            sb.fork()
    with fumehood.Sandbox(snapshot=snapshot, **backend_options) as sb:
        assert sb.files.list("/v") == []
    fumehood.remove_snapshot(snapshot)


def test_a_program_that_closes_nothing_ends_quietly_and_keeps_its_volume(volume, home):
    source = """
import fumehood
sb = fumehood.Sandbox(mounts=[fumehood.Mount(fumehood.Volume("notes"), "/v", read_only=False)])
sb.files.write("/v/a", "kept")
pieces, watch, pool = iter(sb.spawn(["yes"])), sb.files.watch(), fumehood.Pool(2)
next(pieces)"""
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert (done.returncode, done.stderr, list(home.glob("run/*"))) == (0, "", [])
    assert fumehood.exec("cat /v/a", mounts=[Mount(volume, "/v")]).stdout == "kept"


def test_a_volume_that_cannot_be_saved_says_so_and_stays_as_it_was(volume):
    writing = {"mounts": [Mount(volume, "/v", read_only=False)], "backend": "process"}
    fumehood.exec("echo kept >/v/a", **writing)
    with pytest.raises(fumehood.InvalidInput, match="no longer a directory") as raised:
        fumehood.exec("mv /v /tmp; echo out | tee /v", **writing)
    assert raised.value.result.stdout == "out\n"
    sb = fumehood.Sandbox(**writing)
    sb.files.write("/v/a", "lost")
    os.kill(sb._inner._controller._guest.machine.resources.pid, signal.SIGKILL)
    with pytest.raises(fumehood.SandboxGone):
        sb.exec("sleep 9")
    with pytest.raises(fumehood.SandboxGone, match="last written to notes is lost"):
        sb.close()
    sb.close()
    assert fumehood.exec("cat /v/a", **writing).stdout == "kept\n"


@pytest.mark.parametrize(
    ("mounts", "message"),
    [
        ([Mount(".", "/a", read_only=False)], "only read-only"),
        ([Mount(".", "a")], "absolute"),
        ([Mount(".", "//proc/x")], "no target at /"),
        ([Mount(".", "/a"), Mount(".", "/a/b")], "inside another"),
        ([Mount("/no/such", "/a")], "no directory /no/such"),
        (["/a:/b"], "list of Mount"),
    ],
)
def test_a_bad_mount(mounts, message):
    with pytest.raises(fumehood.FumehoodError, match=message):
        fumehood.exec(["true"], mounts=mounts)
