import io
import os
import random
import subprocess
import tracemalloc

import pytest

import fumehood
from fumehood import FileEvent, Transfer
from tests.helpers import matrix

except_firecracker = matrix.on("live", firecracker=False)
ODD = os.fsdecode(b"-a b\n\xff\"'\\*")


@pytest.mark.thorough_on("firecracker")
@matrix.on("live")
def test_the_files_api_and_commands_see_the_same_files(sb):
    sb.files.write(f"d/{ODD}", "é", mode=0o600)
    sb.files.write(f"d/{ODD}", io.BytesIO(b"!"), append=True)
    sb.exec(["sh", "-c", 'ln -s -- "$1" d/link; echo shared >/dev/shm/s', "sh", ODD]).check()
    assert (sb.files.read_text("d/link"), sb.files.read("/dev/shm/s")) == ("é!", b"shared\n")
    listed = [(info.name, info.kind, info.target) for info in sb.files.list("d")]
    assert listed == [(ODD, "file", None), ("link", "link", ODD)]
    info = sb.files.stat("d/link", follow_links=True)
    assert (info.size, info.mode, sb.files.stat("d/link").kind) == (3, 0o600, "link")
    sb.files.move("d", "/dev/shm/to/e")
    assert [info.path for info in sb.files.list("/dev/shm/to", recursive=True)][-1] == "/dev/shm/to/e/link"
    assert (sb.files.stat(f"/dev/shm/to/e/{ODD}").mtime_ns, sb.files.exists("d")) == (info.mtime_ns, False)


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_errors_name_the_path_and_change_nothing(sb):
    sb.files.move("/etc/apt", "apt")
    for call in (sb.files.read, sb.files.stat, sb.files.list, sb.files.remove, sb.files.watch):
        with pytest.raises(fumehood.NotFound, match="/etc/apt"):
            call("/etc/apt")
    with pytest.raises(fumehood.InvalidInput, match="not empty"):
        sb.files.remove("apt")
    with pytest.raises(fumehood.InvalidInput, match="Is a directory"):
        sb.files.read("apt")
    with pytest.raises(fumehood.LimitExceeded, match="max_bytes"):
        sb.files.read("/dev/zero", max_bytes=1 << 20)
    with pytest.raises(fumehood.LimitExceeded, match="more than 10 files"):
        sb.files.list("/usr", recursive=True, max_files=10)
    sb.files.remove("apt", recursive=True)
    assert sb.files.list() == []


@except_firecracker
def test_uploads_belong_to_the_user(backend_options, tmp_path):
    (tmp_path / "x").write_text("x\n")
    (tmp_path / "x").chmod(0o600)
    with fumehood.Sandbox(user=1000, **backend_options) as sb:
        sb.files.upload(tmp_path / "x", "job/in/x")
        sb.files.upload(tmp_path, "/tmp")
        result = sb.exec("cat job/in/x && echo y >>job/in/x && touch job/in/z && stat -c %a job/in/x /tmp")
        assert (result.stdout, result.exit_code) == ("x\n600\n1777\n", 0)


@pytest.mark.thorough_on("firecracker", "qemu")
@matrix.on("live")
def test_links_modes_and_times_survive_and_a_second_copy_moves_nothing(sb, tmp_path):
    script = "mkdir v1 empty; echo true >v1/go; chmod 755 v1/go; ln -s v1 cur; ln -s none dead; "
    (source := tmp_path / "in").mkdir()
    subprocess.run(f"{script} touch -d @1600000000.25 v1/go v1; chmod 750 empty", shell=True, cwd=source, check=True)
    for expected in (Transfer(files=3, bytes=11), Transfer()):
        assert (sb.files.upload(source, "t"), sb.files.download("t", tmp_path / "out")) == (expected, expected)
    out = tmp_path / "out"
    assert [os.readlink(out / name) for name in ("cur", "dead")] == ["v1", "none"]
    assert [(out / name).stat().st_mode & 0o777 for name in ("empty", "v1/go")] == [0o750, 0o755]
    assert {(out / name).stat().st_mtime for name in ("v1", "v1/go")} == {1600000000.25}


@pytest.mark.thorough_on("qemu", "gvisor")
@except_firecracker
@pytest.mark.parametrize("user", [0, 1000])
def test_a_large_tree_keeps_its_modes_and_only_what_differs_travels(backend_options, tmp_path, user):
    modes = [0o644, 0o666, 0o400, 0o4755]
    for number in range(240):
        (path := tmp_path / f"{number % 3}/in/{number}").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{number}\n" * (100_000 if number == 7 else number % 5))
        path.chmod(modes[number % 4])
    listing = ["find", "-L", "0", "1", "2", "-type", "f", "-printf", "%p %m %s %T@\n"]
    with fumehood.Sandbox(user=user, **backend_options) as sb:
        # A setgid directory gives new files its own group, and a link stands in for another directory.
        sb.exec("mkdir -p t/0/in linked; chgrp 5 t/0/in; chmod g+s t/0/in; ln -s ../linked t/1", user=0).check()
        sb.exec("echo old >t/0/in/3; ln -s none t/0/in/6", user=0).check()
        assert sb.files.upload(tmp_path, "t").files == 240
        expected = subprocess.check_output(listing, cwd=tmp_path, text=True)
        assert sorted(sb.exec(listing, cwd="t").stdout.splitlines()) == sorted(expected.splitlines())
        assert (
            sb.exec("find t linked -type f -printf '%U:%G\n' | sort -u").stdout
            == sb.exec("echo $(id -u):$(id -g)").stdout
        )
        assert sb.files.read("linked/in/7") == b"7\n" * 100_000
        sb.exec("rm -r t/2/in linked/in/1").check()
        assert sb.files.upload(tmp_path, "t").files == 81
        assert sb.files.upload(tmp_path, "new").files == 240


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_a_download_drops_unsafe_entries_and_follows_no_link(sb, tmp_path):
    (tmp_path / "outside").mkdir()
    sb.exec(f"mkdir t; cd t; ln -s {tmp_path}/outside d; mkfifo pipe; mkdir .git; echo x >run; chmod 6755 run").check()
    sb.files.download("t", tmp_path / "out")
    assert (sorted(os.listdir(tmp_path / "out")), (tmp_path / "out/run").stat().st_mode) == (["d", "run"], 0o100755)
    sb.exec("rm t/d; mkdir t/d; echo x >t/d/planted; truncate -s 10M big").check()
    with pytest.raises(fumehood.InvalidInput, match="No link there is followed"):
        sb.files.download("t", tmp_path / "out")
    with pytest.raises(fumehood.LimitExceeded, match="max_bytes"):
        sb.files.download("big", tmp_path / "outside", max_bytes=1 << 20)
    with pytest.raises(fumehood.InvalidInput, match="is a link"):
        sb.files.download("t/d", tmp_path / "out/d")
    assert os.listdir(tmp_path / "outside") == []
    sb.files.download("t", tmp_path / "whole", git=True)
    assert (tmp_path / "whole/.git").is_dir()
    sb.files.download("t/run", tmp_path / "outside")
    sb.files.download("t/run", tmp_path / "new/name")
    assert (tmp_path / "outside/run").read_text() == (tmp_path / "new/name").read_text() == "x\n"


@pytest.mark.thorough_on("qemu", "gvisor")
@pytest.mark.slow
@except_firecracker
def test_a_large_file_streams(sb, tmp_path):
    (tmp_path / "in").write_bytes(data := random.Random(4).randbytes(48 << 20))
    tracemalloc.start()
    try:
        sb.files.upload(tmp_path / "in")
        sb.files.download("in", tmp_path / "out")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ((tmp_path / "out").read_bytes() == data, peak < 8 << 20) == (True, True)


@except_firecracker
def test_a_watch_reports_created_modified_and_deleted_files(sb):
    def until(kind, name):
        while watch.next(timeout=30) != FileEvent(kind=kind, path=f"/workspace/w/{name}".rstrip("/")):
            pass

    sb.files.mkdir("w/old")
    with sb.files.watch("w") as watch:
        with pytest.raises(fumehood.StillRunning):
            watch.next(timeout=0.1)
        sb.exec("mkdir -p w/a/b; touch w/a/b/c")
        until("created", "a/b/c")
        sb.exec("echo x >>w/a/b/c; mv w/a w/old/a")
        until("modified", "a/b/c")
        until("deleted", "a")
        until("created", "old/a/b/c")
        sb.exec("rm w/old/a/b/c")
        until("deleted", "old/a/b/c")
    assert all(event.kind != "overflow" for event in watch)


def test_a_time_beyond_64_bits_of_nanoseconds_is_clamped(tmp_path):
    with fumehood.Sandbox(backend="process") as sb:
        made = sb.exec("mkdir /dev/shm/d; cd /dev/shm/d; echo late >f; touch -d @99999999999 f; stat -c %Y f")
        assert made.stdout == "99999999999\n"
        assert [each.mtime_ns for each in sb.files.list("/dev/shm/d")] == [2**63 - 1]
        sb.files.download("/dev/shm/d", tmp_path / "d")
        assert (tmp_path / "d/f").read_text() == "late\n"
