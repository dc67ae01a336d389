import os
import signal
import subprocess
import sys

import pytest

from fumehood.sandbox.fs.safe_directory import SafeDirectory
from tests.support import wait_until

# It replaces one file, and is killed with its whole process group just before the rename that replaces the second.
KILLED_AT_THE_RENAME = """
import os, signal, sys
from pathlib import Path
from fumehood.sandbox.fs.safe_directory import SafeDirectory

kind, first, second = sys.argv[1:]
if kind == "file without O_TMPFILE":
    os.O_TMPFILE = 0  # Opening the directory then fails, as it does on a file system without them.

def replace(directory, name):
    if kind == "link":
        return directory.make_link(name, "new")
    write = directory.make_file(name, 0o644, None)
    write(b"new")
    write(b"")

with SafeDirectory(Path("top")) as directory:
    replace(directory, first)
    os.replace = lambda *_, **__: os.killpg(0, signal.SIGKILL)
    replace(directory, second)
"""


@pytest.mark.parametrize("kind", ["file", "file without O_TMPFILE", "link"])
def test_a_process_that_is_killed_at_the_rename_leaves_no_temporary_file(tmp_path, kind):
    names = ["a directory with a longer name than the next/first", "-$(odd) *\n/second"]
    first, second = (tmp_path / "top" / name for name in names)
    for path in (first, second):
        path.parent.mkdir(parents=True)
        path.write_text("old")
    done = subprocess.run([sys.executable, "-c", KILLED_AT_THE_RENAME, kind, *names], cwd=tmp_path, process_group=0)
    assert done.returncode == -signal.SIGKILL
    wait_until(lambda: os.listdir(second.parent) == ["second"])
    assert os.listdir(first.parent) == ["first"]
    assert (os.readlink(first) if kind == "link" else first.read_text(), second.read_text()) == ("new", "old")


def test_only_a_replacement_starts_a_watchdog_and_it_ends_with_the_directory(tmp_path, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    with SafeDirectory(tmp_path) as directory:
        directory.make_link("link", "file")
        for expected in (0, 1, 1):
            directory.make_file("file", 0o644, None)(b"")
            assert len(started) == expected
    assert (started[0].returncode, sorted(os.listdir(tmp_path))) == (-signal.SIGKILL, ["file", "link"])
