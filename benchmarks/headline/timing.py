"""Time to first output. A contender is a function that prints 1, calls `mark` with the output, and cleans up."""

import math
import subprocess
import time
from typing import NamedTuple

from benchmarks.race import CODE


class Timing(NamedTuple):
    times: list[float]

    def percentile(self, share):
        """Use the nearest rank, so the 99th percentile of 100 runs or fewer is about the slowest."""
        return sorted(self.times)[math.ceil(share * len(self.times)) - 1]

    p50 = property(lambda self: self.percentile(0.5))
    p99 = property(lambda self: self.percentile(0.99))


def for_command(command):
    def contend(mark):
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
            mark(process.stdout.readline())

    return contend


def for_run(run, **options):
    return lambda mark: run(CODE, on_output=lambda piece: mark(piece.data), **options).check()


def until_the_output(contender):
    outputs = []
    started = time.perf_counter()
    contender(lambda data: outputs.append((time.perf_counter(), data)))
    assert b"".join(data for _, data in outputs) == b"1\n", outputs
    return (outputs[0][0] - started) * 1000


def take_turns(contenders, rounds, before_each=lambda: None):
    """Alternate the contenders, so that noise affects them alike. The first round warms caches and is not counted."""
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
