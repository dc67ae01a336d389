"""A call against a plain `run` of the same code, with the same input and the same memory."""

import os
import tempfile
from pathlib import Path

import fumehood
from benchmarks.race import race
from benchmarks.report import heading, target
from fumehood.capabilities import keys

SOURCES = {
    "python": 'import json, sys\nprint(json.dumps(json.load(sys.stdin)["n"]))',
    "javascript": 'console.log(JSON.stringify(JSON.parse(require("fs").readFileSync(0)).n))',
    "wasm": r"""(module
      (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
      (memory (export "memory") 1) (data (i32.const 0) "\08\00\00\00\02\00\00\001\n")
      (func (export "_start") (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))))""",
}
SCHEMAS = {"input_schema": {"properties": {"n": {"type": "integer"}}}, "output_schema": {"type": "integer"}}
CASES = [("python", "gvisor"), ("python", "qemu"), ("python", "process"), ("javascript", "gvisor"), ("wasm", "wasm")]


def compare(runtime, backend, key):
    source, registry = SOURCES[runtime], fumehood.Registry(backend=backend)
    fields = {"id": f"benchmark-{os.urandom(4).hex()}", "runtime": runtime, "source": source}
    fields["limits"] = {"memory_mib": 256}
    try:
        first = registry.add(fields | {"version": "1", "preload": False})
        often = registry.add(fields | {"version": "2"})
        registry.sign(checked := registry.add(fields | SCHEMAS | {"version": "3"}), key)
        for each in [often, checked] * 4:
            registry.call(each, {"n": 1})

        def calling(capability, **options):
            return lambda: f"{registry.call(capability, {'n': 1}, **options).output}\n"

        print(f"{runtime} on {backend}")
        contenders = {
            "run": lambda: fumehood.run(source, language=runtime, stdin='{"n":1}', backend=backend).stdout,
            "a first call": calling(first),
            "a later call": calling(often),
            "with every check": calling(checked, receipt=True),
        }
        plain, *calls = race(contenders, 200 if runtime == "wasm" else 30)
    finally:
        registry.remove(fields["id"])
    return [
        (f"{name}, {runtime} on {backend}", each / plain) for name, each in zip([*contenders][1:], calls, strict=True)
    ]


def main():
    heading()
    with tempfile.TemporaryDirectory() as top:
        keys.generate(key := Path(top, "key"))
        ratios = [each for case in CASES for each in compare(*case, key)]
    for name, ratio in ratios:
        target(name, ratio, "x", at_most=1.2)


if __name__ == "__main__":
    main()
