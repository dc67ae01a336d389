"""A VMM that dies while its memory is saved must not leave a snapshot with its template's memory."""

import mmap
import os
import subprocess

import pytest

from fumehood.backends.qemu import private_memory


@pytest.mark.parametrize("is_killed", [True, False], ids=["it dies", "the pid is its jail's"])
def test_memory_that_cannot_be_read_is_an_error(is_killed, tmp_path, monkeypatch):
    def opening(path, *arguments, **options):
        file = open(path, *arguments, **options)  # noqa: SIM115
        if is_killed and str(path).endswith("/mem"):
            process.kill()
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        return file

    monkeypatch.setattr(private_memory, "open", opening, raising=False)
    (base := tmp_path / "base").write_bytes(b"x" * mmap.PAGESIZE)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process, pytest.raises(ProcessLookupError):
        private_memory.save(process.pid, 1 << 32, mmap.PAGESIZE, base, tmp_path / "memory")
