"""A write replaces a file only once it is whole, whichever part of the agent serves it."""

import os
import random
import threading

import pytest

import fumehood
from tests import support
from tests.helpers import matrix

pytestmark = [matrix.on("live", firecracker=False), pytest.mark.thorough_on("qemu")]

LARGE = random.Random(5).randbytes(3_000_001)
PREPARE = "mkdir real; ln -s real link; cd real; echo old >small; seq 100000 >large"
TEMPORARY = "find / -xdev -name '.fumehood-*ing-*'"


class Paused:
    """A file that gives a first part, and then waits to be told whether to fail or to end."""

    def __init__(self):
        self.pieces, self.go, self.fails = iter([LARGE]), threading.Event(), True

    def read(self, _size):
        if piece := next(self.pieces, None):
            return piece
        self.go.wait()
        return 1 / 0 if self.fails else b""


def during_write(sb, path, action, *, fails=True):
    """Run `action` in the middle of a write, and return the write's errors."""
    source, errors = Paused(), []
    source.fails = fails

    def write():
        try:
            sb.files.write(path, source)
        except fumehood.FumehoodError as error:
            errors.append(error)

    (thread := threading.Thread(target=write)).start()
    try:
        support.wait_until(lambda: sb.exec("find real -name '.fumehood-*' -size +1000k").stdout)
        action()
    finally:
        source.go.set()
        thread.join()
    return errors


def names(sb):
    return sb.exec("ls -A real").stdout.split()


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(sb):
    def check():
        assert sb.exec("cd real; cat small; wc -l <large; test -e new").stdout == "old\n100000\n"
        assert [each.name for each in sb.files.list("real", recursive=True)] == ["large", "small"]

    sb.exec(PREPARE).check()
    for path in ("real/small", "real/large", "real/new", "link/small", "link/new"):
        assert len(during_write(sb, path, check)) == 1
        support.wait_until(lambda: names(sb) == ["large", "small"])
        check()


def test_a_helper_that_is_killed_leaves_nothing(sb):
    sb.exec(PREPARE).check()
    killing = lambda: sb.exec("kill -9 -1; exit 0")  # noqa: E731
    errors = during_write(sb, "link/small", killing, fails=False)
    support.wait_until(lambda: names(sb) == ["large", "small"])
    assert sb.files.read("real/small") == (b"old\n" if errors else LARGE)  # Not every backend lets a command kill it.


def test_an_interrupted_upload_leaves_the_old_file(sb, tmp_path, monkeypatch):
    def shrinks(path, size):
        yield LARGE[: size // 2]
        raise fumehood.InvalidInput(f"{path} shrank while it was read")

    (source := tmp_path / "source").write_bytes(LARGE * 2)
    sb.exec(PREPARE).check()
    with monkeypatch.context() as patch:
        patch.setattr("fumehood.sandbox.fs.inputs.read_host_file", shrinks)
        for path in ("real/small", "real/new"):
            with pytest.raises(fumehood.InvalidInput, match="shrank"):
                sb.files.upload(source, path)
    support.wait_until(lambda: names(sb) == ["large", "small"])
    assert sb.files.read("real/small") == b"old\n"
    os.chmod(source, 0o751)
    sb.files.upload(source, "real/small")
    assert (sb.files.read("real/small"), sb.files.stat("real/small").mode) == (LARGE * 2, 0o751)


@pytest.mark.parametrize("content", [b"new\n", LARGE], ids=["small", "large"])
def test_a_write_keeps_all_but_the_content(sb, content):
    describe = "cd real; stat -c '%n %F %a %u:%g %h' small to-small shared twin"
    attribute = "import os; os.{}xattr('real/small', 'user.a'{})"
    sb.exec(f"{PREPARE}; ln -s small to-small; ln -s absent dead; echo old >shared; ln shared twin").check()
    sb.exec("cd real; chown 1234:4321 small; chmod 751 small")
    has_attribute = sb.run(attribute.format("set", ", b'1'")).ok
    before = sb.exec(describe).stdout
    for top in ("real", "link"):
        expected = top.encode() + content
        for written, read in (("small", "small"), ("to-small", "small"), ("shared", "twin"), ("dead", "absent")):
            sb.files.write(f"{top}/{written}", expected)
            assert sb.files.read(f"real/{read}") == expected
        assert sb.exec(describe).stdout == before
        assert sb.run(attribute.format("get", "")).ok == has_attribute
    assert sb.exec(TEMPORARY).stdout == ""


def test_special_files_and_mount_points_are_written_in_place(sb, tmp_path):
    for content in (b"127.0.0.1 localhost a\n", b"127.0.0.1 localhost b\n" + b"#\n" * 200_000, b"::1 c\n"):
        sb.files.write("/etc/hosts", content)
        assert sb.exec("cat /etc/hosts").stdout_bytes == content
    (tmp_path / "hosts").write_text("::1 uploaded\n")
    sb.files.upload(tmp_path / "hosts", "/etc/hosts")
    assert sb.exec("cat /etc/hosts").stdout == "::1 uploaded\n"
    sb.files.write("/dev/null", LARGE)
    reader = sb.spawn("mkfifo pipe; exec 3<>pipe; touch ready; head -c 3000001 <&3 | wc -c")
    support.wait_until(lambda: sb.files.exists("ready"))
    sb.files.write("pipe", LARGE)
    assert reader.wait().stdout == "3000001\n"
    assert sb.exec(f"test -c /dev/null && test -p pipe && {TEMPORARY}").check().stdout == ""


def test_a_write_that_does_not_fit_leaves_the_old_file(backend_options, tmp_path):
    (tmp_path / "big").write_bytes(big := LARGE * 24)
    with fumehood.Sandbox(disk_mib=64, **backend_options) as sb:
        sb.exec(PREPARE).check()
        attempts = [(sb.files.write, "real/small", big), (sb.files.upload, tmp_path / "big", "real/small")]
        for attempt, *arguments in attempts:
            with pytest.raises(fumehood.FumehoodError, match=r"No space|disk"):
                attempt(*arguments)
            assert (names(sb), sb.files.read("real/small")) == (["large", "small"], b"old\n")
        sb.exec("head -c 80M /dev/zero >filler; while echo 0123456789 >>filler; do :; done")
        sb.files.write("real/small", "new\n")  # It needs no more room than it has.
        with pytest.raises(fumehood.FumehoodError, match=r"No space|disk"):
            sb.files.write("real/small", LARGE[:250_000])
        assert (names(sb), sb.files.read("real/small")) == (["large", "small"], b"new\n")


def test_a_reader_sees_the_old_content_or_the_new(sb):
    sb.files.write("file", b"a" * 200_000)
    loop = "while not os.path.exists('stop'): seen.add(len(open('file').read()))"
    code = f"import os\nseen = set()\nopen('on', 'w')\n{loop}"
    reader = sb.spawn(["python3", "-c", f"{code}\nprint(seen - {{200_000, 100_000}})"])
    support.wait_until(lambda: sb.files.exists("on"))
    for number in range(60):
        sb.files.write("file", b"b" * (100_000 << number % 2))
    sb.files.write("stop", "")
    assert reader.wait().stdout == "set()\n"


def test_a_watch_reports_a_write_as_a_change_to_that_file(sb):
    def take(watch, count):
        return [(each.kind, each.path.rpartition("/")[2]) for each in (watch.next(timeout=60) for _ in range(count))]

    sb.exec(PREPARE).check()
    with sb.files.watch("real") as directory, sb.files.watch("real/small") as file:
        for path in ("real/small", "link/small"):
            sb.files.write(path, "new")
            assert take(directory, 1) == take(file, 1) == [("modified", "small")]
        sb.files.write("real/new", "new")
        assert take(directory, 2) == [("created", "new"), ("modified", "new")]
        sb.files.remove("real/small")
        assert [each.kind for each in file][-1] == "deleted"
