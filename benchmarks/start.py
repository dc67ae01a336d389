"""How soon a sandbox that nobody has used answers `print(1)`, on emulated QEMU and with no pool.

Each time runs from the call until the sandbox is destroyed. The contenders take turns, so that a noisy
host treats them alike.
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path

import fumehood
from benchmarks import idle
from benchmarks.report import heading, target

ROUNDS = 40
COLD_EVERY = 10
CODE = "print(1)"
EMULATED = {"backend": "qemu", "isolation": "emulated"}
COMMAND = [Path(sys.executable).with_name("fumehood"), "run", "--backend=qemu", "--isolation=emulated", "-c", CODE]


def output_of(command):
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True).stdout


CONTENDERS = {
    "bare Python": lambda: output_of(["/usr/bin/python3", "-I", "-c", CODE]),
    "fumehood.run": lambda: fumehood.run(CODE, **EMULATED).stdout,
    "fumehood run": lambda: output_of(COMMAND),
    "cold=True": lambda: fumehood.run(CODE, cold=True, **EMULATED).stdout,
}


def milliseconds(contender):
    started = time.perf_counter()
    output = contender()
    elapsed = time.perf_counter() - started
    assert output == "1\n", output
    return elapsed * 1000


def main():
    heading()
    fumehood.run(CODE, **EMULATED).check()  # Builds the template, if there is none.
    times = {name: [] for name in CONTENDERS}
    for turn in range(ROUNDS):
        for name, contender in CONTENDERS.items():
            if name != "cold=True" or turn % COLD_EVERY == 0:
                times[name].append(milliseconds(contender))

    print(f"{'ms':<16}{'median':>9}{'fastest':>9}{'slowest':>9}{'runs':>6}")
    for name, each in times.items():
        print(f"{name:<16}{statistics.median(each):>9.1f}{min(each):>9.1f}{max(each):>9.1f}{len(each):>6}")
    bare, library, command, cold = map(statistics.median, times.values())
    print()
    target("fumehood.run against bare Python", library / bare, "x", at_most=16)
    target("cold=True against fumehood.run", cold / library, "x", at_least=15)
    target("the command over the library call", command - library, " ms", at_most=150)
    idle.report(EMULATED)


if __name__ == "__main__":
    main()
