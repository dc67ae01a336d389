"""Contenders that each print 1 take turns, so that a noisy host treats them alike.

Each time runs from the call until all that it started is gone, so `race` lets the library start nothing ahead.
"""

import os
import statistics
import subprocess
import time
from unittest import mock

CODE = "print(1)"
PYTHON = ["/usr/bin/python3", "-I", "-c", CODE]
BACKENDS = {
    "process": {"backend": "process"},
    "gvisor": {"backend": "gvisor"},
    "qemu": {"backend": "qemu", "isolation": "emulated"},
    "firecracker": {"backend": "firecracker"},
}


def output_of(command):
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True).stdout


def bare_python():
    return output_of(PYTHON)


def milliseconds(contender):
    started = time.perf_counter()
    output = contender()
    elapsed = time.perf_counter() - started
    assert output == "1\n", output
    return elapsed * 1000


@mock.patch.dict(os.environ, FUMEHOOD_PRESTART="0")
def race(contenders, rounds, rarely=None, before_each=lambda: None):
    """Print a table, and return each contender's median. `rarely` runs only every tenth round."""
    for contender in contenders.values():
        contender()  # This warms its caches.
    times = {name: [] for name in contenders}
    for turn in range(rounds):
        for name, contender in contenders.items():
            if name != rarely or turn % 10 == 0:
                before_each()
                times[name].append(milliseconds(contender))
    print(f"{'ms':<20}{'median':>9}{'fastest':>9}{'slowest':>9}{'runs':>6}")
    for name, each in times.items():
        print(f"{name:<20}{statistics.median(each):>9.1f}{min(each):>9.1f}{max(each):>9.1f}{len(each):>6}")
    print()
    return [statistics.median(each) for each in times.values()]
