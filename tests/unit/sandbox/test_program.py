"""Programs that are rejected before a backend is chosen."""

from pathlib import Path

import pytest

import fumehood
from fumehood import InvalidInput


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("notes.txt", b"print(1)", "cannot tell which language"),
        ("setup.exe", b"MZ\x90\0\x03\0", "Windows program"),
        ("arm", b"\x7fELF" + bytes(14) + b"\xb7\0", "another processor"),
        ("cut.py", "print(1)".encode("utf-16")[:-1], "Save it as UTF-8"),
    ],
)
def test_a_file_that_cannot_run(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InvalidInput, match=message):
        fumehood.run(tmp_path / name)


def test_endless_source_is_refused():
    with pytest.raises(InvalidInput, match="larger than 64 MiB"):
        fumehood.run(Path("/dev/zero"))


@pytest.mark.parametrize("command", [[], [""], None, b"ls"])
def test_a_bad_command(command):
    with pytest.raises(InvalidInput, match="the command"):
        fumehood.exec(command)
