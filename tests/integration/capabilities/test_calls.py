"""The calling convention, and what each kind of failure raises."""

import asyncio
import json
import os
from pathlib import Path

import pytest

import fumehood
from tests import support
from tests.helpers import matrix, oci
from tests.helpers.manifests import JAVASCRIPT, manifest, write

AWKWARD = {"é😀\u2028\0": ["\ud800", "\\\"'$(x)\r\n", 2**53 + 1, -(10**40), 0.1, 1e300, None, True, {}], "__proto__": 1}
CAT = """(module
  (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 2)
  (func (export "_start") (local $left i32)
    (loop $more
      (i64.store (i32.const 0) (i64.const 0x0001000000000040))
      (drop (call $read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 4)))
      (if (i32.eqz (i32.load (i32.const 4))) (then return))
      (loop $rest
        (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))
        (i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.load (i32.const 8))))
        (i32.store (i32.const 4) (local.tee $left (i32.sub (i32.load (i32.const 4)) (i32.load (i32.const 8)))))
        (br_if $rest (local.get $left)))
      (br $more))))"""
ECHOES = {
    "python": manifest(),
    "javascript": manifest("const main = async (value) => value", **JAVASCRIPT),
    "shell": manifest("cat", runtime="shell"),
    "wasm": manifest(CAT, runtime="wasm"),
}
READ_EVERY_INPUT = """
    import json, os, sys
    places = [open(os.environ[name]).read() for name in ("FUMEHOOD_INPUT_FILE", "RTFS_INPUT_FILE")]
    print("to the log", file=sys.stderr)
    print(json.dumps([json.loads(each) for each in (*places, sys.stdin.read(), *sys.argv[1:])]))
"""


@pytest.fixture(autouse=True)
def images(built):
    built("@node")
    built("@shell")


@pytest.mark.parametrize("runtime", ECHOES)
def test_unicode_and_large_integers_come_back_unchanged(registry, runtime):
    added = registry.add(ECHOES[runtime])
    for value in (AWKWARD, None, "", 10**400):
        assert registry.call(added, value).output == value
    assert registry.call(added).output == {}


@pytest.mark.slow
@pytest.mark.parametrize("runtime", matrix.some_thorough(ECHOES, "javascript", "shell"))
def test_a_payload_of_50_mb(runtime):
    registry, value = fumehood.Registry(), {"text": "a" * 50_000_000 + "😀", "number": 2**70}
    added = registry.add(ECHOES[runtime] | {"input_schema": {"required": ["text"]}, "limits": {"timeout": 300}})
    is_the_same = registry.call(added, value).output == value
    assert is_the_same


@pytest.mark.parametrize(
    "fields",
    [
        manifest(READ_EVERY_INPUT, entry_point=None),
        manifest(
            """echo to the log >&2
            echo "[$(cat "$FUMEHOOD_INPUT_FILE"), $(cat "$RTFS_INPUT_FILE"), $(cat)${1:+, $1}]" """,
            runtime="shell",
        ),
    ],
    ids=["python", "shell"],
)
def test_the_input_is_in_two_variables_on_stdin_and_if_small_an_argument(registry, fields):
    added = registry.add(fields)
    for value, count in (({"é": "$(a) 😀"}, 4), ("x" * 40_000, 3)):
        result = registry.call(added, value)
        assert (result.output, result.log) == ([value] * count, "to the log\n")


@pytest.mark.parametrize(
    "fields",
    [
        manifest("import os\nprint('a')\nasync def main(v):\n  os.system('echo b')\n  return v + 1"),
        manifest("console.log('a'); exports.main = (v) => { console.error('b'); return v + 1 }", **JAVASCRIPT),
        manifest(
            """import { execSync } from 'child_process'; console.log('a'); setInterval(() => {}, 1000);
            export default (v) => { execSync('echo b', {stdio: 'inherit'}); return v + 1 }""",
            **JAVASCRIPT | {"entry_point": "default"},
        ),
    ],
    ids=["python", "commonjs", "module"],
)
def test_a_function_may_print_freely(registry, fields):
    result = registry.call(registry.add(fields), 1)
    assert (result.output, result.log) == (2, "a\nb\n")


def test_a_directory_with_a_package_and_its_data(registry, tmp_path):
    files = {"src/tool/__init__.py": "", "src/tool/api.py": "from . import words\ndef go(v): return words.read()"}
    files |= {"src/tool/words.py": "def read(): return open('data/words.txt').read()", "data/words.txt": "a\r\n"}
    files |= {"src/json.py": "raise SystemExit(3)", "src/.env": "KEY=1", "src/.gitignore": ".env", "other": ""}
    fields = manifest(None, source_path="src", entry_point="tool.api:go", files=["data"])
    added = registry.add(fields, directory=write(tmp_path, files))
    assert added.files == ("data/words.txt", "json.py", "tool/__init__.py", "tool/api.py", "tool/words.py")
    (tmp_path / "data/words.txt").write_text("changed since")
    assert registry.call(added).output == "a\n"


def test_an_image_whose_user_is_not_root(tmp_path):
    data = write(tmp_path / "data", {"a": "7"})
    registry = fumehood.Registry(policy=fumehood.CapabilityPolicy(files=[data]))
    fumehood.build_image(fumehood.Image("@python").user(1234).workdir("/app"), "unprivileged")
    source = "import os\ndef main(v): return [os.getuid(), open(v).read()]"
    added = registry.add(manifest(source, image="unprivileged", files=[str(data)]))
    fumehood.remove_image("unprivileged")
    fumehood.gc(everything=False)
    assert registry.call(added, str(data / "a")).output == [1234, "7"]


def test_a_native_program_in_an_image_with_no_python(registry, tmp_path):
    fumehood.import_image(oci.layout(tmp_path, oci.busybox()), "only-busybox")
    added = registry.add(manifest('#!/bin/sh\r\necho "[$1]"\r\n', runtime="native", image="only-busybox"))
    assert registry.call(added, 1).output == [1]


@pytest.mark.parametrize(
    ("source", "more", "kind", "words"),
    [
        ("def main(v): return 1 / 0", {}, "CapabilityCrashed", 'exited with 1:\n.*\n.*main.py", line 1, in main'),
        ("import os\ndef main(v): os.kill(os.getpid(), 11)", {}, "CapabilityCrashed", "SIGSEGV"),
        ("main = 1", {}, "CapabilityCrashed", "no function named main"),
        ("function main() { throw new Error('no') }", JAVASCRIPT, "CapabilityCrashed", "Error: no"),
        ("print('hello')", {"entry_point": None}, "OutputRejected", "is not JSON"),
        ("print(1); print(2)", {"entry_point": None}, "OutputRejected", "is not JSON"),
        ("pass", {"entry_point": None}, "OutputRejected", "is not JSON"),
        ("def main(v): return {1}", {}, "OutputRejected", "is not JSON"),
        ("def main(v): return float('nan')", {}, "OutputRejected", "is not JSON"),
        ("const main = () => NaN", JAVASCRIPT, "OutputRejected", "is not JSON"),
        ("def main(v): return [1]", {"output_schema": {"items": {"type": "string"}}}, "OutputRejected", r"at \$\[0\]"),
        ("def main(v): return 'a' * 9", {"limits": {"max_output_bytes": 10}}, "OutputRejected", "over 10"),
        ("def main(v):\n    while True: pass", {"limits": {"timeout": 0.5}}, "CapabilityTimedOut", "timed out"),
        (
            '(module (func (export "_start") (loop (br 0))))',
            {"runtime": "wasm", "limits": {"fuel": 1000}},
            "CapabilityTimedOut",
            "out of fuel",
        ),
    ],
)
def test_each_failure_has_its_own_error(registry, source, more, kind, words):
    added = registry.add(manifest(source, **more))
    with pytest.raises(fumehood.CapabilityFailed, match=words) as caught:
        registry.call(added)
    assert type(caught.value).__name__ == kind and caught.value.result is not None
    assert [(each.calls, each.failures, each.refusals) for each in registry.usage(added.id)] == [(1, 1, 0)]


def test_output_at_its_limit_passes_whatever_is_logged(registry):
    added = registry.add(manifest("def main(v): print('x' * 999); return 'a' * 8", limits={"max_output_bytes": 10}))
    assert len(registry.call(added).log) == 1000


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ({"n": "1"}, r"at \$.n:\n  '1' is not of type 'integer'"),
        ({"n": {1}}, "not JSON"),
        ({"n": float("inf")}, "not JSON"),
        ({"n": 10**5000}, "not JSON"),
        ({"pad": "x" * 100}, "over 64"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(home, value, words):
    # Nothing could run, since this backend is missing.
    fields = manifest(input_schema={"properties": {"n": {"type": "integer"}}}, limits={"max_input_bytes": 64})
    registry = fumehood.Registry(backend="firecracker")
    with pytest.raises(fumehood.InputRejected, match=words):
        registry.call(registry.add(fields), value)
    assert not any(each.calls for each in registry.usage())


def test_a_schema_that_would_take_for_ever_is_stopped(registry, monkeypatch):
    added = registry.add(manifest(input_schema={"pattern": "^(a+)+$"}))
    monkeypatch.setattr("fumehood.capabilities.payloads._SECONDS", 1)
    with pytest.raises(fumehood.InputRejected, match="more than 1 s"):
        registry.call(added, "a" * 100 + "!")


def test_a_cancelled_call_leaves_nothing_and_is_still_counted(home):
    source = "import os\ndef main(v): os.execvp('sleep', ['sleep', '600'])"

    def is_sleeping():
        processes = (Path(f"/proc/{pid}") for pid in support.descendants(os.getpid()))
        return b"sleep\x00600\x00" in map(support.command_line, processes)

    async def scenario():
        registry = fumehood.aio.Registry(backend="process")
        call = asyncio.create_task(registry.call(await registry.add(manifest(source, limits={"timeout": 600}))))
        await asyncio.to_thread(support.wait_until, lambda: call.done() or is_sleeping())
        call.cancel()
        with pytest.raises(asyncio.CancelledError):
            await call
        return await registry.usage()

    (usage,) = asyncio.run(scenario())
    assert (usage.calls, usage.failures) == (1, 1) and usage.cpu_time > 0
    assert json.loads(next(home.glob("usage/*/quota-*.json")).read_bytes())["cpu_time"] == usage.cpu_time
