import os
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress

import pytest

import fumehood
from fumehood import Mount, Volume
from fumehood.backends.gvisor import Gvisor
from tests import support
from tests.helpers import matrix

except_firecracker = matrix.on("mounts", firecracker=False)
NOTES = Volume("notes")
WRITING, READING = {"mounts": [Mount(NOTES, "/v", read_only=False)]}, {"mounts": [Mount(NOTES, "/v")]}

FILE_SYSTEM = """
import mmap, os, sqlite3, stat, subprocess
os.chdir("/v")
os.makedirs("a/b")
data = os.urandom(700_001)
with open("a/b/f", "wb") as file:
    file.write(data)
os.link("a/b/f", "second")
os.rename("a", "c")
os.symlink("c/b/f", "link")
assert open("link", "rb").read() == data and os.stat("second").st_nlink == 2
with open("second", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
    mapped[:2] = b"hi"
    mapped.flush()
os.truncate("second", 2)
assert open("c/b/f").read() == "hi"
for drop in (lambda: os.unlink("gone"), lambda: (open("new", "w").close(), os.replace("new", "gone"))):
    with open("gone", "w+") as file:
        drop()
        assert (file.write("still here"), file.seek(0), file.read()) == (10, 0, "still here")
os.write(os.open("locked", os.O_WRONLY | os.O_CREAT, 0), b"x")
os.utime("locked", ns=(1, 1_600_000_000_250_000_000))
os.mkdir(b"caf\\xe9", 0o500)
names = {str(n) * 40 for n in range(COUNT)}
for name in names:
    os.mknod(b"caf\\xe9/" + name.encode())
assert set(os.listdir("caf\\udce9")) == names
with sqlite3.connect("db") as database:
    database.executescript("pragma journal_mode=wal; create table t(a); insert into t values (7)")
database.close()
subprocess.run("cp /bin/echo . && ./echo ran && ! rmdir c 2>/dev/null", shell=True, check=True)
subprocess.run(["chown", "7:8", "echo"])
"""
LISTING = "cd /v; echo *; cat link locked; stat -c ' %a %.2Y' locked; stat -c %u:%g echo"
LISTED = "c caf\ufffd db echo gone link locked second\nhix 0 1600000000.25\n7:8\n"


@pytest.fixture(autouse=True)
def _remove_the_volume(through_a_server):
    yield
    for each in fumehood.list_volumes():
        fumehood.remove_volume(each)


@except_firecracker
def test_a_volume_is_an_ordinary_file_system(backend_options):
    result = fumehood.run(FILE_SYSTEM.replace("COUNT", "30"), timeout=300, **WRITING, **backend_options).check()
    assert (result.stdout, "volume_durability" in result.unenforced) == ("ran\n", False)
    for name in {backend_options["backend"], "gvisor"}:
        assert fumehood.exec(LISTING, **READING, backend=name).stdout == LISTED


@pytest.mark.parametrize("backend", ["gvisor", "process", pytest.param("qemu", marks=pytest.mark.thorough)])
def test_a_user_who_is_not_root_has_volumes_too(unprivileged, home, backend):
    unprivileged.install(home)
    source = f"""
        from fumehood import Mount, Volume, exec, list_volumes, remove_volume, run
        options = dict(mounts=[Mount(Volume("v"), "/v", read_only=False)], backend={backend!r}, timeout=300)
        print(*run({FILE_SYSTEM.replace("COUNT", "3")!r}, **options).check().unenforced)
        print(ascii(exec({LISTING!r}, **options).check().stdout))
        options["mounts"] = [Mount(Volume("w"), "/v", read_only=False)]
        print(*exec("mkdir /v/d; echo 1 >/v/d/f", user=1000, **options).check().unenforced)
        print(exec("echo 2 >>/v/d/f; cat /v/d/f", user=1000, **options).check().stdout.split())
        for each in list_volumes():
            remove_volume(each)"""
    of_root, listed, of_another, appended = unprivileged.run(
        [unprivileged.python, "-c", textwrap.dedent(source)]
    ).splitlines()
    assert listed == ascii(LISTED if backend == "qemu" else LISTED.replace("7:8", "0:0"))
    assert ("file_owners" in of_root, "volume_durability" in of_root) == (backend != "qemu", False)
    assert ("volume_durability" in of_another, appended) == (backend == "gvisor", "['1', '2']")
    assert list(unprivileged.home.glob("volumes/*")) == list(unprivileged.home.glob("staging/*")) == []


@matrix.on("mounts")
@pytest.mark.local
def test_writes_survive_the_death_of_the_machine_and_take_none_of_its_disk(backend_options):
    sb = fumehood.Sandbox(user=1000, **WRITING, **backend_options)
    used = sb.exec("df --output=used /").stdout
    sb.exec(["sh", "-c", "head -c 3M /dev/zero >/v/large; echo kept >/v/a; sync /v/a /v"]).check()
    assert sb.exec("df --output=used /").stdout == used
    os.kill(sb._inner._controller._guest.machine.resources.pid, signal.SIGKILL)
    with pytest.raises(fumehood.SandboxGone):
        sb.exec("sleep 9")
    sb.close()
    assert fumehood.exec("cat /v/a; stat -c %s /v/large", **READING, backend="process").stdout == f"kept\n{3 << 20}\n"


@pytest.mark.thorough_on("qemu")
@except_firecracker
@pytest.mark.local
def test_writes_survive_the_death_of_the_caller_and_close_needs_no_guest(backend_options, home):
    source = f"""
        import os, fumehood
        mount = fumehood.Mount(fumehood.Volume("notes"), "/v", read_only=False)
        sb = fumehood.Sandbox(mounts=[mount], **{backend_options})
        sb.files.write("/v/a", "kept")
        os.kill(os.getpid(), 9)"""
    assert subprocess.run([sys.executable, "-c", textwrap.dedent(source)]).returncode == -9
    support.wait_until(lambda: not list(home.glob("run/*")))
    with fumehood.Sandbox(**WRITING, **backend_options) as sb:
        sb.files.write("/v/a", " twice", append=True)
        top = sb._inner._controller._guest.machine.resources.pid
        for pid in (top, *support.descendants(top)):
            with suppress(ProcessLookupError):  # The helper that wrote the file may have just ended.
                os.kill(pid, signal.SIGSTOP)
    assert fumehood.exec("cat /v/a", **READING, backend="process").stdout == "kept twice"


def test_many_sandboxes_read_a_volume_while_one_writes_it():
    with fumehood.Sandbox(**WRITING, backend="process") as writer:
        writer.files.write("/v/a", "shared")
        with fumehood.Sandbox(**READING, backend="qemu") as vm, fumehood.Sandbox(**READING, backend="gvisor") as other:
            (fork,) = other.fork()
            with fork:
                for each in (vm, other, fork):
                    result = each.exec("cat /v/a; mount -o remount,rw /v; touch /v/b /dev/.mounts/0/b")
                    assert (result.stdout, "Read-only" in result.stderr) == ("shared", True)
        assert [each.path for each in writer.files.list("/v")] == ["/v/a"]
    done = support.cli("run", "--volume", "notes:/elsewhere:ro", "--", "cat", "/elsewhere/a")
    assert (done.stdout, fumehood.list_volumes()) == (b"shared", [NOTES])


@except_firecracker
def test_a_volume_is_outside_snapshots_and_has_one_writer(backend_options):
    writing = WRITING | backend_options
    with fumehood.Sandbox(**writing) as sb:
        sb.exec("echo 1 | tee /v/n n /v/old; ls /v")
        snapshot = sb.snapshot()
        sb.exec("echo 2 | tee /v/n n; rm /v/old")
        sb.rollback(snapshot)
        assert sb.exec("cat n /v/*; ls /v").stdout == "1\n2\nn\n"
        for call in (lambda: fumehood.Sandbox(**writing), lambda: fumehood.remove_volume(NOTES)):
            with pytest.raises(fumehood.InvalidInput, match="being written"):
                call()
        with pytest.raises(fumehood.InvalidInput, match="a fork would share"):
            sb.fork()
        if matrix.declares(backend_options, "pause"):
            appending = sb.spawn("exec >>/v/n; read line; echo $line")
            sb.pause()
            sb.resume()
            appending.write("3\n")
            assert (appending.wait().exit_code, sb.files.read("/v/n")) == (0, b"2\n3\n")
    with fumehood.Sandbox(snapshot=snapshot, **backend_options) as sb:
        assert sb.files.list("/v") == []
    assert fumehood.exec("head -1 /v/n", **READING, **backend_options).stdout == "2\n"
    fumehood.remove_snapshot(snapshot)


def test_a_process_in_a_snapshot_cannot_write_to_another_volume():
    other = {"mounts": [Mount(Volume("other"), "/v", read_only=False)], "backend": "gvisor"}
    fumehood.exec("echo kept >/v/log", **other)
    with fumehood.Sandbox(**WRITING, backend="gvisor") as sb:
        clean = sb.snapshot()
        next(iter(sb.spawn("exec 3>/v/log; echo; while :; do echo x >&3; sleep 0.01; done")))
        writing = sb.snapshot()
    with pytest.raises(fumehood.BootFailed, match="cold=True"):
        fumehood.Sandbox(snapshot=writing, **other)
    with fumehood.Sandbox(snapshot=clean, **other) as sb:
        assert sb.files.read("/v/log") == b"kept\n"
    for each in (clean, writing):
        fumehood.remove_snapshot(each)


def test_a_snapshot_that_gvisor_cannot_make_leaves_the_sandbox_running():
    with fumehood.Sandbox(**WRITING, backend="gvisor") as sb:
        holder = sb.spawn("exec 3>/v/a; rm /v/a; echo; read line")
        next(iter(holder))
        with pytest.raises(fumehood.FumehoodError, match="removed from a volume"):
            sb.pause()
        holder.write("\n")
        holder.wait()
        sb.pause()


@pytest.mark.thorough_on("qemu")
@except_firecracker
@pytest.mark.local
def test_a_volume_has_a_limit_and_can_be_emptied_again(backend_options, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_MAX_VOLUME_BYTES", "1")
    writing = WRITING | backend_options | {"disk_mib": 16, "timeout": 300}
    for hide in ("rm /v/a", "chmod 0 /v/a"):
        fill = f"exec >/v/a; {hide}; head -c 40M /dev/zero && sleep 99"
        if matrix.is_vm(backend_options):
            assert "No space left" in fumehood.exec(fill, **writing).stderr
        else:
            with pytest.raises(fumehood.SandboxGone, match="'notes' passed max_volume_bytes, which is 16 MiB"):
                fumehood.exec(fill, **writing)
    fumehood.exec("sleep 0.5; rm /v/a; echo 1 >/v/b; sleep 0.5", **writing).check()


def test_a_program_that_closes_nothing_ends_quietly_and_keeps_its_volume(home):
    source = """
import fumehood
sb = fumehood.Sandbox(mounts=[fumehood.Mount(fumehood.Volume("notes"), "/v", read_only=False)])
sb.files.write("/v/a", "kept")
pieces, watch, pool = iter(sb.spawn(["yes"])), sb.files.watch(), fumehood.Pool(2)
next(pieces)"""
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert (done.returncode, done.stderr, list(home.glob("run/*"))) == (0, "", [])
    assert fumehood.exec("cat /v/a", **READING).stdout == "kept"


def test_a_copied_volume_that_cannot_be_saved_says_so_and_stays_as_it_was(monkeypatch):
    monkeypatch.setattr(Gvisor, "volume_access", lambda *_: "copy")
    writing = WRITING | {"backend": "gvisor"}
    fumehood.exec("cd /v; mkdir d e; touch d/x f gone", **writing)
    result = fumehood.exec("cd /v; rm -r d f gone; mkdir f; echo kept >d; ln -s d a", **writing)
    assert "volume_durability" in result.unenforced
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
    assert fumehood.exec("cd /v; cat a; ls -F", **READING, backend="process").stdout == "kept\na@\nd\ne/\nf/\n"
