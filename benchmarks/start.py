"""How soon a sandbox that nobody has used answers `print(1)`, on emulated QEMU and with no pool."""

import sys
from pathlib import Path

import fumehood
from benchmarks import idle
from benchmarks.race import CODE, bare_python, output_of, race
from benchmarks.report import heading, target

ROUNDS = 40
EMULATED = {"backend": "qemu", "isolation": "emulated"}
COMMAND = [Path(sys.executable).with_name("fumehood"), "run", "--backend=qemu", "--isolation=emulated", "-c", CODE]


CONTENDERS = {
    "bare Python": bare_python,
    "fumehood.run": lambda: fumehood.run(CODE, **EMULATED).stdout,
    "fumehood run": lambda: output_of(COMMAND),
    "cold=True": lambda: fumehood.run(CODE, cold=True, **EMULATED).stdout,
}


def main():
    heading()
    bare, library, command, cold = race(CONTENDERS, ROUNDS, rarely="cold=True")
    target("fumehood.run against bare Python", library / bare, "x", at_most=16)
    target("cold=True against fumehood.run", cold / library, "x", at_least=15)
    target("the command over the library call", command - library, " ms", at_most=150)
    idle.report(EMULATED)


if __name__ == "__main__":
    main()
