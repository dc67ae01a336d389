"""What one sandbox costs its caller and Ray's head, on the tests' cluster. Run it in `tests/offline.sh`."""

import os
import statistics
import time
from contextlib import ExitStack

import ray

import fumehood
from benchmarks.report import heading
from fumehood import config
from fumehood.backends.host import processes
from tests import support
from tests.helpers import ray_nodes
from tests.soak.leaks import Footprint

_RUNS, _IDLE, _MIB = 100, 30, 128
_SMALL = {"backend": "process", "memory_mib": _MIB}


def _cpu_seconds(workers):
    (head,) = support.SERVICES - {each.process.pid for each in workers}
    return time.process_time(), sum(processes.usage(pid).cpu_time for pid in support.descendants(head))


def _median_ms(run):
    times = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        assert run("print(1)", **_SMALL).stdout == "1\n"
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1000


def main():
    os.environ["FUMEHOOD_PRESTART"] = "0"  # A cluster starts nothing ahead either.
    heading()
    os.environ.update(ray_nodes.VARIABLES, FUMEHOOD_RAY_CPU_SHARE="0.01")
    print(f"A run on `process`, with no cluster: {_median_ms(fumehood.run):.0f} ms")
    with (
        ray_nodes.cluster(config.load().host.home) as workers,
        ray.init(ray_nodes.ADDRESS, logging_level="error"),
        ExitStack() as stack,
    ):
        _median_ms(fumehood.cluster.run)  # This first round sends the image.
        before, median = _cpu_seconds(workers), _median_ms(fumehood.cluster.run)
        caller, head = ((now - then) * 1000 / _RUNS for now, then in zip(_cpu_seconds(workers), before, strict=True))
        print(f"On the cluster: {median:.0f} ms, with {caller:.1f} ms of the caller's CPU and {head:.1f} of the head's")

        empty = Footprint.of(os.getpid())
        idle = [stack.enter_context(fumehood.cluster.Sandbox(**_SMALL)) for _ in range(_IDLE)]
        descriptors, mib = ((now - then) / _IDLE for now, then in zip(Footprint.of(os.getpid()), empty, strict=True))
        print(f"An idle sandbox holds {descriptors:.1f} of the caller's descriptors, and {mib * 1024:.0f} KiB")

        started, size = time.perf_counter(), 128 << 20
        assert len(idle[0].exec(f"head -c {size} /dev/zero", max_output_bytes=size, timeout=None).stdout_bytes) == size
        print(f"Output arrives at {size / 1e6 / (time.perf_counter() - started):.0f} MB/s")


main()
