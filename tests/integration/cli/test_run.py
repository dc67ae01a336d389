import base64
import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.support import COMMAND, cli


def outcome(done):
    return done.returncode, done.stdout.decode(), done.stderr.decode()


@pytest.mark.smoke
def test_run_prints_the_programs_output():
    assert outcome(cli("run", "-c", "print(6 * 7)")) == (0, "42\n", "")


def test_the_programs_streams_and_exit_code_pass_through():
    done = cli("run", "--", "sh", "-c", r"cat; printf '\376' >&2; exit 7", input=b"\xff\0in")
    assert (done.returncode, done.stdout, done.stderr) == (7, b"\xff\0in", b"\xfe")


@pytest.mark.usefixtures("on_process")
@pytest.mark.parametrize("form", ["file", "code", "stdin"])
def test_arguments_after_the_program_are_passed_to_it(tmp_path, form):
    source = "import sys; print(sys.argv[1:])"
    (tmp_path / "job.py").write_text(source)
    program = {"file": ["job.py"], "code": ["-c", source], "stdin": ["-"]}[form]
    done = cli("run", "--timeout", "1m", *program, "--json", "--", "-c", cwd=tmp_path, input=source.encode())
    assert outcome(done)[:2] == (0, "['--json', '--', '-c']\n")
    assert (b"--json goes to the program" in done.stderr) if form == "code" else not done.stderr


@pytest.mark.usefixtures("on_process")
def test_source_piped_in_with_no_file():
    assert outcome(cli("run", "-l", "shell", "--image", "@python", input=b"echo $0")) == (0, "main.sh\n", "")


@pytest.mark.usefixtures("on_process")
def test_variables_user_and_directory():
    options = ["-e", "A=b=c", "--env", "PASSED", "-u", "7:8", "-w", "/srv"]
    script = 'echo "$A $PASSED $KEPT $(id -u):$(id -g) $PWD"'
    done = cli("run", *options, "--", "sh", "-c", script, env={**os.environ, "PASSED": "yes", "KEPT": "back"})
    assert outcome(done) == (0, "b=c yes  7:8 /srv\n", "")


@pytest.mark.parametrize(
    ("options", "code", "expected"),
    [
        (["--timeout", "1500ms"], "import time; time.sleep(99)", (124, "timed out")),
        (["--max-output", "1K"], "print('x' * 2000)", (0, "output was cut at 1 KiB; raise --max-output")),
        (
            ["--backend", "qemu", "--timeout", "5m"],
            "[b'm' * (8 << 20) for _ in range(99)]",
            (137, "out of memory at 256 MiB; raise --memory"),
        ),
    ],
)
def test_an_exceeded_limit_is_named(options, code, expected):
    status, _, stderr = outcome(cli("run", *options, "-c", code))
    assert (status, expected[1] in stderr) == (expected[0], True)


@pytest.mark.usefixtures("on_process")
def test_json_has_the_results_fields():
    done = cli("run", "--json", "--collect", "f", "--", "sh", "-c", r"printf '\377' | tee f; exit 3")
    fields = json.loads(done.stdout)
    assert (done.returncode, fields["exit_code"], fields["ok"], fields["stdout"]) == (3, 3, False, "\ufffd")
    assert base64.b64decode(fields["stdout_bytes"]) == base64.b64decode(fields["files"]["f"]) == b"\xff"
    assert set(fields) == {
        *("stdout", "stderr", "stdout_bytes", "stderr_bytes", "exit_code", "signal", "timed_out", "out_of_memory"),
        *("out_of_fuel", "connections"),
        *("truncated", "ok", "backend", "isolation", "unenforced", "files", "usage"),
    }


@pytest.mark.usefixtures("on_process")
def test_files_in_and_out(tmp_path):
    (tmp_path / "a.txt").write_text("A")
    options = ["-f", "a.txt", "--file", "a.txt:/opt/", "--collect", "out/*", "--collect", "/opt/*"]
    assert cli("run", *options, "--", "sh", "-c", "mkdir out; cat a.txt /opt/* >out/b", cwd=tmp_path).returncode == 0
    assert [(tmp_path / "collected" / name).read_text() for name in ("out/b", "opt/a.txt")] == ["AA", "A"]


@pytest.mark.usefixtures("on_process")
def test_collected_files_follow_no_link_and_stay_out_of_git(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/precious").write_text("mine")
    (tmp_path / "into").mkdir()
    (tmp_path / "into/dir").symlink_to("../outside")
    (tmp_path / "into/file").symlink_to("../outside/precious")
    script = "mkdir dir .Git; echo theirs | tee dir/precious file .Git/config"
    status, _, stderr = outcome(cli("run", "--collect", ".", "-o", "into", "--", "sh", "-c", script, cwd=tmp_path))
    assert (status, "1 collected file was not saved" in stderr, "under .git" in stderr) == (125, True, True)
    assert [(tmp_path / name).read_text() for name in ("outside/precious", "into/file")] == ["mine", "theirs\n"]
    assert not (tmp_path / "into/.Git").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--memory", "lots", "-c", "1"], "such as 512M"),
        (["run", "--timeout", "soon", "-c", "1"], "such as 30"),
        (["run", "--bogus", "-c", "1"], "unrecognized arguments: --bogus"),
        (["run", "uname", "-a"], "put -- before it"),
        (["run", "-c"], "needs the code"),
        (["run", "--"], "the command is empty"),
        (["run"], "nothing to run"),
        (["run", "-e", "UNSET_ON_THE_HOST", "-c", "1"], "no such variable"),
        (["run", "--collect", "*", "-o", "/dev/null/x", "-c", "1"], "--output-dir"),
        (["--config", "/no/such.toml", "run", "-c", "1"], "no config file"),
        (["frobnicate"], "invalid choice"),
    ],
)
def test_usage_errors_exit_with_125(arguments, message):
    status, stdout, stderr = outcome(cli(*arguments))
    assert (status, stdout, message in stderr, "Traceback" in stderr) == (125, "", True, False)


def test_an_error_is_printed_as_json():
    done = cli("run", "--json", "--image", "@none", "-c", "1")
    assert (done.returncode, json.loads(done.stdout)["error"]["type"]) == (125, "NotFound")


def test_a_closed_stdout_ends_the_run_quietly():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "run", "--timeout", "none", "--", "yes"], **pipes) as process:
        assert process.stdout.readline() == b"y\n"
        process.stdout.close()
        assert (process.wait(), process.stderr.read()) == (141, b"")


@pytest.mark.slow
def test_progress_shows_on_a_terminal():
    terminal, device = pty.openpty()
    command = [*COMMAND, "run", "--disk", "33M", "-c", "print(1)"]
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "env": {**os.environ, "TERM": "xterm"}}
    with subprocess.Popen(command, stderr=device, **options) as process:
        os.close(device)
        shown = b""
        with suppress(OSError):
            while data := os.read(terminal, 4096):
                shown += data
        os.close(terminal)
        assert process.stdout.read() == b"1\n"
    assert b"Booting a template" in shown
