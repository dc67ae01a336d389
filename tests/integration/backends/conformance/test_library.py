"""`run` and `exec`: what goes in, what comes out, and where they can be called from."""

import asyncio
import io
import multiprocessing
import os
import pickle
import random
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fumehood
from fumehood.agent_client.duplex import Duplex
from fumehood.agent_client.messages import Command
from fumehood.sandbox.fs import stdin
from tests import support
from tests.helpers import matrix


@pytest.mark.smoke
def test_run_returns_a_complete_result():
    result = fumehood.run("print(6 * 7)")
    assert (result.stdout, result.stderr, result.exit_code, result.signal, result.ok) == ("42\n", "", 0, None, True)
    assert (result.timed_out, result.out_of_memory, result.truncated) == (False, False, False)
    assert result.files == {}
    assert (result.backend, result.isolation) in {("firecracker", "vm"), ("qemu", "vm"), ("gvisor", "gvisor")}
    assert result.check() is result


def test_check_raises_with_the_cause_and_the_result():
    with pytest.raises(fumehood.ProgramFailed, match=r"(?s)exited with 1.*KeyError: 'k'") as raised:
        fumehood.run("print('so far'); {}['k']").check()
    assert pickle.loads(pickle.dumps(raised.value)).result.stdout == "so far\n"


@pytest.mark.thorough_on("qemu")
@matrix.each_as_default
def test_arguments_reach_the_program_exactly():
    words = ["", "a b", "$HOME; `x`", "'\"\\", "-c", "ü\n", os.fsdecode(b"\xff")]
    result = fumehood.exec(["printf", r"%s\0", *words])
    assert result.stdout_bytes.split(b"\0")[:-1] == [os.fsencode(word) for word in words]


@pytest.mark.thorough_on("qemu", "gvisor")
@pytest.mark.parametrize(
    ("command", "code", "message"),
    [(["nope"], 127, "fumehood: nope: command not found\n"), (["/etc"], 126, "fumehood: /etc: Permission denied\n")],
)
@matrix.each_as_default
def test_a_command_that_cannot_start_is_a_result(command, code, message):
    result = fumehood.exec(command)
    assert (result.exit_code, result.stderr) == (code, message)


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.each_as_default
def test_a_native_binary_from_the_host(home):
    busybox = next(home.glob("runtimes/*/early/busybox"))
    assert fumehood.run(busybox, args=["expr", "6", "*", "7"]).stdout == "42\n"
    assert fumehood.run(Path(shutil.which("echo")).read_bytes(), args=["linked"]).stdout == "linked\n"


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("job.sh", 'echo "$0 ${BASH:+bash}"', "job.sh bash\n"),
        ("tool", "#!/usr/bin/awk -f\nBEGIN { print 42 }", "42\n"),
        ("tool", "#!/usr/bin/env python3\nprint(__file__)", "/workspace/tool\n"),
        ("-odd.py", "print(__name__)", "__main__\n"),
    ],
)
@matrix.as_default("image")
@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
def test_a_scripts_language_comes_from_its_extension_or_shebang(tmp_path, name, content, expected):
    (tmp_path / name).write_text(content)
    assert fumehood.run(tmp_path / name, image="@python").stdout == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(("name", "source"), [("a.py", "x = 'é'\r\nprint(x)\r\n"), ("a", "#!/bin/sh\r\necho é\r\n")])
@matrix.as_default("image")
@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
def test_a_script_saved_on_windows(tmp_path, name, source, encoding):
    (tmp_path / name).write_bytes(source.encode(encoding))
    assert fumehood.run(tmp_path / name, image="@python").stdout == "é\n"


@pytest.mark.parametrize(
    "code",
    ["# coding: latin-1\nprint('é')", b"# coding: latin-1\nprint('\xe9')", "# coding: ascii\nprint('é')"],
)
@matrix.each_as_default
@pytest.mark.thorough_on("qemu", "gvisor-connect")
def test_a_coding_line_does_not_garble_the_source(code):
    assert fumehood.run(code).stdout == "é\n"


@pytest.mark.parametrize("given", [str, str.encode, lambda text: io.BytesIO(text.encode()), io.StringIO])
@matrix.each_as_default
@pytest.mark.thorough_on("qemu", "gvisor")
def test_stdin_as_text_bytes_or_a_file(given):
    assert fumehood.exec(["cat"], stdin=given("é\n")).stdout == "é\n"


@pytest.mark.thorough_on("qemu")
@matrix.each_as_default
def test_stdin_that_never_ends_does_not_block_the_run():
    readable, writable = os.pipe()
    os.write(writable, b"line\n")
    with open(readable, "rb", buffering=0) as pipe:
        assert fumehood.run("print(input())", stdin=pipe).stdout == "line\n"
        os.close(writable)


@pytest.mark.parametrize("mode", ["r", "rb"])
@pytest.mark.parametrize("kind", ["file", "pipe"])
@matrix.each_as_default
@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
def test_stdin_goes_on_from_where_the_caller_stopped_reading(tmp_path, kind, mode):
    (tmp_path / "in").write_text("header\na\nb\n")
    with subprocess.Popen(["cat", tmp_path / "in"], stdout=subprocess.PIPE) as cat:
        source = tmp_path / "in" if kind == "file" else os.dup(cat.stdout.fileno())
        with open(source, mode) as file:
            file.readline()
            assert fumehood.exec(["cat"], stdin=file).stdout == "a\nb\n"


@pytest.mark.parametrize(
    "call",
    [
        "job(stdin=sys.stdin)",
        "threading.Thread(target=lambda: (threading.main_thread().join(), job())).start()",
        "job(False); atexit.register(job)",
    ],
)
def test_the_callers_python_can_exit(call):
    source = f"""
import atexit, sys, threading, fumehood
def job(show=True, **options):
    print(fumehood.run("print(1)", **options).stdout * show, end="")
{call}"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, "-c", source], **pipes) as process:
        assert (process.stdout.read(), process.wait()) == (b"1\n", 0)


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.as_default("files")
def test_an_input_file_that_reports_no_size_is_copied_whole():
    result = fumehood.exec(["cat", "version"], files={"version": Path("/proc/version")})
    assert result.stdout == Path("/proc/version").read_text()


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.as_default("collect")
def test_collecting_follows_no_link_to_a_directory_unless_it_is_named():
    script = "mkdir d; echo x >d/a.txt; ln -s d e; ln -s d named; ln -s . a; ln -s . b"
    assert set(fumehood.exec(script, collect=["**/*.txt", "*", "named/*"]).files) == {"d/a.txt", "named/a.txt"}


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.each_as_default
def test_stdin_that_fails_is_an_error_not_an_early_end(tmp_path):
    with (tmp_path / "out").open("wb") as unreadable, pytest.raises(fumehood.InvalidInput, match="cannot read stdin"):
        fumehood.exec(["cat"], stdin=unreadable)


@matrix.on("commands", "files", "collect")
def test_files_go_in_and_out(backend_options, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "run").write_text("#!/bin/sh\ncat in/*.bin >out/sub/all; cp /opt/text out/text.png; : >out/skip")
    (tmp_path / "run").chmod(0o755)
    (tmp_path / "link").symlink_to("/etc/machine-id")
    data = random.Random(0).randbytes(1 << 20)
    result = fumehood.exec(
        "mkdir -p out/sub; tool/run; test -d tool/empty; readlink tool/link; mkfifo out/fifo.png",
        files={"in/a.bin": data, "/opt/text": "é", "tool": tmp_path},
        collect=["out/*.png", "out/sub", "/opt/t*", "missing/**"],
        timeout=200,
        **backend_options,
    )
    assert (result.stdout, result.stderr) == ("/etc/machine-id\n", "")
    assert result.files == {"out/text.png": "é".encode(), "out/sub/all": data, "/opt/text": "é".encode()}


@pytest.mark.thorough_on("gvisor-connect")
@matrix.as_default("files", "user")
def test_input_files_belong_to_the_user():
    result = fumehood.exec("echo y >>job/x && touch job/z && stat -c %u job job/x", files={"job/x": b""}, user=1000)
    assert result.stdout == "1000\n1000\n"


@pytest.mark.thorough_on("qemu")
@matrix.as_default("collect")
def test_collecting_takes_any_name_but_not_the_script():
    source = "for name in (b'\\xff\\n', b'-a b'): open(name, 'w').write('x')"
    assert fumehood.run(source, collect="**").files == {os.fsdecode(b"\xff\n"): b"x", "-a b": b"x"}


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.as_default("collect")
def test_files_are_collected_after_a_timeout(backend_options):
    result = fumehood.exec("echo so-far >log; sleep 99", timeout=matrix.time_to_start(backend_options), collect=["log"])
    assert (result.timed_out, result.files) == (True, {"log": b"so-far\n"})


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.as_default("collect")
def test_exceeding_the_collect_limit_keeps_the_rest_of_the_result():
    with pytest.raises(fumehood.LimitExceeded, match="raise max_collect_bytes") as raised:
        fumehood.exec("echo done | tee a; truncate -s 1T b", collect=["*"])
    assert (raised.value.result.stdout, raised.value.result.files) == ("done\n", {"a": b"done\n"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"user": "ghost"}, "no user named 'ghost'"),
        ({"user": "0:ghosts"}, "no group named 'ghosts'"),
        ({"cwd": "/etc/passwd"}, "/etc/passwd"),
        ({"files": {"a": b"", "a/b": b""}}, "cannot write 'a/b'"),
        ({"env": {"PATH": "/nowhere"}}, "tried python3, python"),
    ],
)
@matrix.as_default("live")
@pytest.mark.thorough_on("qemu", "gvisor")
def test_options_that_do_not_fit_the_image_are_rejected(options, cause):
    with pytest.raises(fumehood.InvalidInput, match=cause):
        fumehood.run("pass", **options)


@pytest.mark.thorough_on("qemu")
@matrix.each_as_default
def test_output_arrives_while_the_program_runs_and_in_the_callers_thread():
    readable, writable = os.pipe()
    threads = set()

    def answer(piece):
        threads.add(threading.current_thread())
        if "ping" in piece.text:
            os.write(writable, b"pong\n")

    with open(readable, "rb", buffering=0) as pipe:
        result = fumehood.exec("echo ping; head -n 1 >&2", stdin=pipe, on_output=answer)
        os.close(writable)
    assert (result.stderr, threads) == ("pong\n", {threading.current_thread()})


@pytest.mark.thorough_on("qemu", "gvisor")
@matrix.each_as_default
def test_an_output_callback_that_raises_ends_the_run():
    with pytest.raises(ZeroDivisionError):
        fumehood.exec("echo go; sleep 999", timeout=None, on_output=lambda _: 1 / 0)


@matrix.on("commands")
def test_concurrent_sandboxes_share_no_files(backend_options):
    async def main():
        script = "echo $N >/tmp/n; sync; sleep 2; cat /tmp/n"
        return await asyncio.gather(
            *(fumehood.aio.exec(script, env={"N": n}, timeout=90, **backend_options) for n in "12")
        )

    assert [result.stdout for result in asyncio.run(main())] == ["1\n", "2\n"]


def square(number):
    return int(fumehood.run(f"print({number} ** 2)").stdout)


@pytest.mark.thorough_on("qemu", "gvisor")
@pytest.mark.filterwarnings("ignore:.*use of fork")
@matrix.each_as_default
def test_from_threads_a_running_loop_and_a_forked_process():
    async def notebook_cell():
        return square(4)

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(square, [2, 3])) == [4, 9]
    assert asyncio.run(notebook_cell()) == 16
    with multiprocessing.get_context("fork").Pool(1) as processes:
        assert processes.apply(square, [5]) == 25


@matrix.on("commands", "live")
@pytest.mark.local
def test_a_reconnect_loses_and_repeats_no_output(backend_options, monkeypatch):
    data = random.Random(1).randbytes(8 << 20)
    pipes, received = [], bytearray()

    def recording(*arguments):
        pipes.append(Duplex(*arguments))
        return pipes[-1]

    async def scenario(sandbox, _execute):
        def receive_and_cut(_kind, piece):
            received.extend(piece)
            if len(pipes) <= 5:
                pipes[-1]._end(ConnectionResetError())

        command = Command(argv=["/bin/cat"], env={}, user="0", cwd="/")
        return await sandbox.agent.run(command, stdin=stdin.chunks(data), sink=receive_and_cut, timeout=300)

    fumehood.exec(["true"], **backend_options)  # So that no template is built below.
    monkeypatch.setattr("fumehood.agent_client.pipe.Duplex", recording)
    assert support.in_one_sandbox(backend_options, scenario).status == 0
    assert len(pipes) >= 4
    assert received == data
