"""A contender is a context that starts `print(1)` or its like, calls `mark` at the output, and tidies up after."""

import math
import subprocess
import time
from typing import NamedTuple

from benchmarks.race import CODE


class Timing(NamedTuple):
    times: list[float]

    def percentile(self, share):
        """By nearest rank, so the 99th of 100 runs or fewer is about the slowest."""
        return sorted(self.times)[math.ceil(share * len(self.times)) - 1]

    p50 = property(lambda self: self.percentile(0.5))
    p99 = property(lambda self: self.percentile(0.99))


def a_command(command):
    def contend(mark):
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
            mark(process.stdout.readline())

    return contend


def a_run(run, **options):
    return lambda mark: run(CODE, on_output=lambda piece: mark(piece.data), **options).check()


def until_the_output(contender):
    heard = []
    started = time.perf_counter()
    contender(lambda data: heard.append((time.perf_counter(), data)))
    assert b"".join(data for _, data in heard) == b"1\n", heard
    return (heard[0][0] - started) * 1000


def take_turns(contenders, rounds, before_each=lambda: None):
    """So that a noisy host treats them alike. A first turn builds whatever one lacks, and does not count."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, contender in contenders.items():
            before_each()
            times[name].append(until_the_output(contender))
    return {name: Timing(each[1:]) for name, each in times.items()}


def show(title, timings):
    print(f"{title:<44}{'p50':>10}{'p99':>10}{'runs':>6}")
    for name, each in timings.items():
        print(f"  {name:<42}{each.p50:>10.1f}{each.p99:>10.1f}{len(each.times):>6}")
    print(flush=True)
