"""What only the `wasm` backend has. `conformance/` has the rest."""

import multiprocessing
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood.backends.wasm import workers
from tests import support
from tests.helpers import probe
from tests.support import cli

WASM = {"backend": "wasm"}
PRINTS_42 = r""";; é
(module
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "\08\00\00\00\03\00\00\0042\n")
  (func (export "_start") (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))))
"""


@pytest.mark.smoke
def test_auto_picks_wasm_for_a_module_in_any_form(tmp_path):
    (tmp_path / "a.WAT").write_bytes(PRINTS_42.replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "no-extension").write_bytes(probe.build(wasm=True))
    for code in (PRINTS_42, PRINTS_42.encode(), tmp_path / "a.WAT"):
        result = fumehood.run(code)
        assert (result.stdout, result.backend, result.isolation, result.unenforced) == ("42\n", "wasm", "wasm", ())
    assert cli("run", tmp_path / "no-extension", "cat", input=b"in").stdout == b"in"
    assert fumehood.run('(func (export "_start"))', language="wat").ok


def test_a_module_is_refused_when_a_vm_is_required():
    with pytest.raises(fumehood.BackendUnavailable, match="cannot give this call isolation 'vm'"):
        fumehood.run(PRINTS_42, isolation="vm")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("(module (func", "expected"),
        (b"\0asm\1\0\0\0\xff", "cannot run"),
        (b"\0asm\x0d\0\1\0", "it is a component"),
        (b"(module) ;; \xff", "utf-8"),
        ("(module)", "no function _start"),
        ('(module (import "env" "f" (func)) (func (export "_start")))', "env::f"),
    ],
)
def test_a_module_that_cannot_run(code, message):
    with pytest.raises(fumehood.InvalidInput, match=message):
        fumehood.run(code)
    assert fumehood.run(PRINTS_42).stdout == "42\n"


def test_an_empty_module():
    with pytest.raises(fumehood.InvalidInput, match="it is empty"):
        fumehood.run("", language="wasm")


def test_arguments_must_be_text():
    with pytest.raises(fumehood.InvalidInput, match="not UTF-8"):
        fumehood.run(PRINTS_42, args=[os.fsdecode(b"\xff")])


def test_stdin_that_fails_is_an_error_not_an_early_end(tmp_path):
    with (tmp_path / "out").open("wb") as unreadable, pytest.raises(fumehood.InvalidInput, match="cannot read stdin"):
        probe.run(WASM, "cat", stdin=unreadable)


def test_the_fuel_limit_stops_a_module(tmp_path):
    spent = probe.run(WASM, "spin", fuel=1_000_000)
    assert (spent.out_of_fuel, spent.timed_out, spent.exit_code, spent.stdout) == (True, False, 137, "step 1\n")
    assert [probe.run(WASM, "count", lines, fuel=1_000_000).ok for lines in (10, 100_000)] == [True, False]
    (tmp_path / "p.wasm").write_bytes(probe.build(wasm=True))
    assert b"out of fuel at 500; raise --fuel" in cli("run", "--fuel", "500", tmp_path / "p.wasm", "spin").stderr


def test_the_memory_limit_stops_a_module():
    """Each asks for a bounded amount, so a limit that failed would not exhaust the host."""
    assert [probe.run(WASM, "hold", 160, memory_mib=limit).out_of_memory for limit in (128, 256)] == [True, False]
    assert fumehood.run('(module (memory 4000) (func (export "_start")))', memory_mib=128).out_of_memory
    assert not fumehood.run(
        '(module (memory (export "memory") 4000) (func (export "_start") unreachable))'
    ).out_of_memory
    assert not fumehood.run("(module" + " (memory 2000)" * 3 + ' (func (export "_start")))', memory_mib=128).ok


def test_endless_recursion_is_a_trap():
    result = fumehood.run('(module (func $f (export "_start") (call $f)))')
    assert (result.signal, "call stack exhausted" in result.stderr) == (signal.SIGABRT, True)


def test_files_are_read_only_and_nothing_is_written_through_a_link(tmp_path):
    assert probe.run(WASM, "write", "a", "new", files={"a": b""}).stdout == "[refused][refused]"
    assert probe.run(WASM, "read", "/a", "../../etc/passwd", files={"../../a": "A"}).stdout == "A[refused]"
    for name in ("tree", "outside", "links"):
        (tmp_path / name).mkdir()
    (tmp_path / "tree/link").symlink_to(tmp_path / "outside")
    (tmp_path / "links/planted").symlink_to("anywhere")
    for content in (b"", tmp_path / "links"):
        with pytest.raises(fumehood.InvalidInput, match="cannot write"):
            probe.run(WASM, "nothing", files={"d": tmp_path / "tree", "d/link/planted": content})
    assert os.listdir(tmp_path / "outside") == []


@pytest.mark.parametrize("name", ["a/" * 1400 + "f", "a" * 300], ids=["deep", "long"])
def test_a_name_that_the_host_cannot_hold(name):
    with pytest.raises(fumehood.InvalidInput, match="another name"):
        fumehood.run(PRINTS_42, files={name: b""})


def test_the_default_image_and_user_do_not_apply_to_modules(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_IMAGE", "@node")
    monkeypatch.setenv("FUMEHOOD_USER", "1000")
    assert fumehood.run(PRINTS_42).ok


def test_a_compiled_module_is_kept_for_other_processes(tmp_path):
    def cached():
        assert cli("run", "-c", PRINTS_42, env=os.environ | {"FUMEHOOD_HOME": str(tmp_path)}).stdout == b"42\n"
        return {path: path.stat().st_ino for path in tmp_path.glob("modules/*/*/*") if not path.suffix}

    first = cached()
    assert len(first) == 1
    assert cached() == first


def test_a_worker_is_reused_unless_it_timed_out():
    fumehood.run(PRINTS_42)
    (worker,) = support.descendants(os.getpid())
    probe.run(WASM, "abort")
    assert support.descendants(os.getpid()) == [worker]
    assert probe.run(WASM, "sleep", 45, timeout=0.2).timed_out
    assert support.descendants(os.getpid()) == []


def test_a_killed_worker_is_an_error_and_is_replaced():
    def kill(*_):
        (worker,) = support.descendants(os.getpid())
        os.kill(worker, signal.SIGKILL)
        return worker

    with pytest.raises(fumehood.SandboxGone, match="worker died") as raised:
        probe.run(WASM, "sleep", 45, on_output=kill)
    assert raised.value.result.stdout == "step 1\n"
    fumehood.run(PRINTS_42)
    dying = kill()
    support.wait_until(lambda: not support.is_running(dying) and support.status(dying)["Threads"] == "1")
    assert fumehood.run(PRINTS_42).stdout == "42\n"


def test_a_worker_dies_with_its_caller(tmp_path, home):
    (tmp_path / "p.wasm").write_bytes(probe.build(wasm=True))
    command = [*support.COMMAND, "run", "-f", tmp_path / "p.wasm", tmp_path / "p.wasm", "spin"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as caller:
        assert caller.stdout.readline() == b"step 1\n"
        beneath = support.descendants(caller.pid)
        caller.kill()
    support.wait_until(lambda: not any(map(support.is_running, beneath)) and not list(home.glob("run/*")))


def echo(number):
    return probe.run(WASM, "arguments", number).stdout


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_from_threads_and_a_forked_process():
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(echo, range(40))) == [f"{number}\0" for number in range(40)]
    assert len(support.descendants(os.getpid())) <= workers._MAX_IDLE
    with multiprocessing.get_context("fork").Pool(1) as processes:
        assert processes.apply(echo, [5]) == "5\0"
    assert echo(6) == "6\0"
