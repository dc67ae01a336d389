import socket

import pytest

import fumehood
from fumehood import Mount
from tests.helpers import matrix

except_firecracker = matrix.on("mounts", firecracker=False)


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
