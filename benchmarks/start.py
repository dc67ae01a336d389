"""The starts that `benchmarks.headline` leaves out: a cold boot, and a cached WebAssembly module."""

import fumehood
from benchmarks.race import BACKENDS, CODE, bare_python, race
from benchmarks.report import heading, target

ROUNDS = 40
MODULE = r"""(module
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "\08\00\00\00\02\00\00\001\n")
  (func (export "_start") (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))))"""


def cold_against_template(backend):
    contenders = {
        backend: lambda: fumehood.run(CODE, **BACKENDS[backend]).stdout,
        "cold=True": lambda: fumehood.run(CODE, cold=True, **BACKENDS[backend]).stdout,
    }
    template, cold = race(contenders, ROUNDS, rarely="cold=True")
    return cold / template


def main():
    heading()
    cold_against_template("gvisor")
    emulated = cold_against_template("qemu")
    bare, wasm = race({"bare Python": bare_python, "wasm": lambda: fumehood.run(MODULE, backend="wasm").stdout}, ROUNDS)
    target("cold=True against a template, on qemu", emulated, "x", at_least=15)
    target("a cached module against bare Python", wasm / bare, "x", at_most=0.5)


if __name__ == "__main__":
    main()
