"""Bad input is refused before anything starts, with its cause and the way out."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest

import fumehood
from fumehood import BackendUnavailable, InvalidInput, NotFound, config
from fumehood.model import text
from fumehood.sandbox.exec import outputs


@pytest.mark.parametrize(
    ("options", "kind", "said"),
    [
        ({"memory": 512}, InvalidInput, "Did you mean 'memory_mib'"),
        ({"unsafe_no_jail": True}, InvalidInput, "no option named"),
        ({"memory_mib": 64}, InvalidInput, "from 128 MiB"),
        ({"memory_mib": 256.5}, InvalidInput, "whole number"),
        ({"cpus": 0}, InvalidInput, "from 1 to 32"),
        ({"cpus": True}, InvalidInput, "whole number"),
        ({"timeout": 0}, InvalidInput, "above 0"),
        ({"timeout": float("nan")}, InvalidInput, "above 0"),
        ({"backend": "qmeu"}, InvalidInput, "Did you mean 'qemu'"),
        ({"isolation": "strong"}, InvalidInput, "one or more of vm"),
        ({"isolation": []}, InvalidInput, "one or more of vm"),
        ({"backend": "firecracker", "isolation": "emulated"}, BackendUnavailable, "It offers firecracker"),
        ({"image": "python"}, fumehood.BuildFailed, "Did you mean '@python'"),
        ({"image": "../runtimes"}, InvalidInput, "cannot name an image"),
        ({"language": "pyhton"}, InvalidInput, "Did you mean 'python'"),
        ({"args": "a b"}, InvalidInput, "list of strings"),
        ({"args": [1]}, InvalidInput, "Each is a str"),
        ({"args": ["a\0"]}, InvalidInput, "no NUL"),
        ({"args": ["\ud800"]}, InvalidInput, "not valid text"),
        ({"args": ["x" * 200_000]}, InvalidInput, "128 KiB each"),
        ({"env": {"A=B": ""}}, InvalidInput, "cannot name a variable"),
        ({"env": {"N": 1}}, InvalidInput, "the variable N"),
        ({"user": "a:b:c"}, InvalidInput, "USER:GROUP"),
        ({"user": 2**32}, InvalidInput, "USER:GROUP"),
        ({"stdin": 5}, InvalidInput, "bytes, text or an open file"),
        ({"files": ["a.csv"]}, InvalidInput, "Map names"),
        ({"files": {"": b""}}, InvalidInput, "name of an input file"),
        ({"files": {"a": Path("/no/such")}}, NotFound, "no file /no/such"),
        ({"files": {"a": Path("/dev/zero")}}, InvalidInput, "not a file or a directory"),
        ({"files": {"./main.py": b""}}, InvalidInput, "would replace the program"),
        ({"files": {"a": bytes(17 << 20)}, "disk_mib": 16}, InvalidInput, "Raise disk_mib"),
        ({"collect": ["../*"]}, InvalidInput, "absolute path"),
        ({"on_output": "print"}, InvalidInput, "not callable"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_a_bad_option(options, kind, said):
    with pytest.raises(kind, match=said) as raised:
        fumehood.run("pass", **options)
    assert raised.value.cause and raised.value.hint


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("notes.txt", b"print(1)", "cannot tell which language"),
        ("setup.exe", b"MZ\x90\0\x03\0", "Windows program"),
        ("arm", b"\x7fELF" + bytes(14) + b"\xb7\0", "another processor"),
        ("cut.py", "print(1)".encode("utf-16")[:-1], "Save it as UTF-8"),
    ],
)
def test_a_file_that_cannot_run(tmp_path, name, content, said):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InvalidInput, match=said):
        fumehood.run(tmp_path / name)


def test_endless_source_is_refused():
    with pytest.raises(InvalidInput, match="larger than 64 MiB"):
        fumehood.run(Path("/dev/zero"))


@pytest.mark.parametrize("command", [[], [""], None, b"ls"])
def test_a_bad_command(command):
    with pytest.raises(InvalidInput, match="the command"):
        fumehood.exec(command)


def test_arguments_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    (tmp_path / "config.toml").write_text('cpus = 2\nmemory_mib = "1G"\ndisk_mib = 100\nkernel = "boot/vmlinux"\n')
    monkeypatch.setenv("FUMEHOOD_MEMORY_MIB", "512")
    monkeypatch.setenv("FUMEHOOD_CPUS", "3")
    settings = config.load({"cpus": 4, "disk_mib": None}, tmp_path / "config.toml")
    assert (settings.cpus, settings.memory_mib, settings.disk_mib) == (4, 512, 100)
    assert settings.kernel == tmp_path / "boot/vmlinux"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_config_file_saved_on_windows(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "fumehood").mkdir()
    (tmp_path / "fumehood/config.toml").write_bytes('# é\r\nisolation = ["vm"]\r\n'.encode(encoding))
    assert config.load({}).isolation == ("vm",)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"cpu = 2", "no setting 'cpu'\nDid you mean 'cpus'"),
        (b"keep_logs = 'perhaps'", "keep_logs in .*true or false|It must be true or false"),
        (b"\nbackend = qemu", "not TOML.*line 2"),
        (b"\n# caf\xe9", "line 2 of .* is not UTF-8"),
    ],
)
def test_a_bad_config_file(tmp_path, content, said):
    (tmp_path / "config.toml").write_bytes(content)
    with pytest.raises(InvalidInput, match=said):
        config.load({}, tmp_path / "config.toml")


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_UNSAFE_NO_JAIL", "maybe")
    with pytest.raises(InvalidInput, match="FUMEHOOD_UNSAFE_NO_JAIL cannot be 'maybe'"):
        config.load({})


def test_units():
    assert [text.parse_size(size) for size in ("7", "2k", "512M", "1.5 GiB", "3mb")] == [
        7,
        2048,
        2**29,
        3 << 29,
        3 << 20,
    ]
    assert [text.parse_duration(time) for time in ("90", "500ms", "2m", "1.5h")] == [90, 0.5, 120, 5400]
    for wrong in ("", "M", "-1", "1x", "1,5G"):
        with pytest.raises(ValueError, match="such as"):
            text.parse_size(wrong)


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("*.png", "a.png", True),
        ("*.png", "out/a.png", False),
        ("**/*.png", "a.png", True),
        ("**/*.png", "x/y/a.png", True),
        ("out", "out/x/a", True),
        ("out", "outer", False),
        (".", "a/b", True),
        ("/tmp/*", "/tmp/a", True),
        ("/tmp/*", "tmp/a", False),
        ("**", "/etc/passwd", False),
    ],
)
def test_patterns(pattern, name, expected):
    assert outputs.matches(pattern, name) is expected


@pytest.mark.parametrize(("system", "machine"), [("Darwin", "arm64"), ("Windows", "AMD64"), ("Linux", "aarch64")])
def test_another_kind_of_host_is_told_so(monkeypatch, system, machine):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    with pytest.raises(BackendUnavailable, match=f"x86-64 Linux, and this is {machine} {system}"):
        fumehood.run("pass")


def test_that_message_needs_nothing_that_only_linux_has():
    source = """
import asyncio, platform, sys
sys.modules["fcntl"] = sys.modules["resource"] = None
platform.system = lambda: "Windows"
import fumehood, fumehood.cli
try: fumehood.run("pass")
except fumehood.BackendUnavailable: sys.exit(fumehood.cli.main())"""
    done = subprocess.run([sys.executable, "-c", source, "doctor"], capture_output=True, text=True)
    assert (done.returncode, "inside WSL 2" in done.stderr) == (125, True)


def test_every_public_name_exists_and_every_error_has_one_root():
    values = [getattr(fumehood, name) for name in fumehood.__all__]
    errors = [value for value in values if isinstance(value, type) and issubclass(value, Exception)]
    classes = {value for name, value in vars(fumehood.errors).items() if name[0].isupper() and isinstance(value, type)}
    assert set(errors) == {each for each in classes if issubclass(each, BaseException)}
    assert all(issubclass(error, fumehood.FumehoodError) for error in errors)
