"""Whole calls, timed in turns so that a noisy host treats them alike.

A contender is a function that makes one call, checks its answer, and returns the milliseconds that it took.
"""

import math
import sys
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

SPACED, BACK_TO_BACK, FIRST_CALL = "spaced", "back to back", "first call"

_SAMPLE_INTERVAL, _IDLE_SAMPLES, _BUSY_SAMPLES, _PATIENCE = 0.002, 20, 2, 3
# A block starts with more calls than a pool or the library holds ready, and those are not counted.
_BLOCK, _LEAD_IN = 15, 4


class Timing(NamedTuple):
    times: list[float]

    def percentile(self, share):
        """Use the nearest rank, so the 99th percentile of 100 runs or fewer is about the slowest."""
        return sorted(self.times)[math.ceil(share * len(self.times)) - 1]

    p50 = property(lambda self: self.percentile(0.5))
    p99 = property(lambda self: self.percentile(0.99))


def timed(call, expected):
    """Return a contender for a call that must return `expected`."""

    def contend():
        started = time.perf_counter()
        answer = call()
        elapsed = time.perf_counter() - started
        assert answer == expected, f"{answer!r:.200}"
        return elapsed * 1000

    return contend


def wait_until_idle():
    """Wait until almost nothing else on the host has been runnable for 40 ms, so that background work has ended."""
    samples, deadline = deque(maxlen=_IDLE_SAMPLES), time.monotonic() + _PATIENCE
    while len(samples) < _IDLE_SAMPLES or samples[-1] or sum(samples) > _BUSY_SAMPLES:
        if time.monotonic() > deadline:
            print(f"The host was still busy after {_PATIENCE} s, so the next time may be too long.", file=sys.stderr)
            return
        time.sleep(_SAMPLE_INTERVAL)
        samples.append(not Path("/proc/loadavg").read_text().split()[3].startswith("1/"))


def spaced(contenders, rounds, *, warm_up=2, before_each=lambda: None):
    """Make each call on an idle host. The first `warm_up` rounds are not counted."""
    times = {name: [] for name in contenders}
    for _ in range(warm_up + rounds):
        for name, contender in contenders.items():
            before_each()
            wait_until_idle()
            times[name].append(contender())
    return {name: Timing(each[warm_up:]) for name, each in times.items()}


def back_to_back(contenders, rounds, *, lead_in=_LEAD_IN):
    """Take turns in blocks of calls with no pause, so that each contender pays for its own background work."""
    times = {name: [] for name in contenders}
    for done in range(0, rounds, _BLOCK):
        for name, contender in contenders.items():
            wait_until_idle()
            times[name] += [contender() for _ in range(lead_in + min(_BLOCK, rounds - done))][lead_in:]
    return {name: Timing(each) for name, each in times.items()}


def both_ways(contenders, rounds):
    return {SPACED: spaced(contenders, rounds), BACK_TO_BACK: back_to_back(contenders, rounds)}
