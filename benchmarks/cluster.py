"""What a pool's job and a lone sandbox cost their caller and Ray's head. Run it in `tests/offline.sh`."""

import argparse
import os
import statistics
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import ray

import fumehood
from benchmarks.headline.cluster import SIZE, run_jobs
from benchmarks.report import heading
from fumehood import config
from tests import support
from tests.helpers import ray_nodes
from tests.soak.leaks import Footprint

_RUNS, _IDLE, _MIB = 100, 30, 128
_SMALL = {"backend": "process", "memory_mib": _MIB}


class _Clock:
    """Measures the CPU time of the caller, and of the head's processes that are still there at the end."""

    def __init__(self, workers):
        (self._head,) = support.SERVICES - {each.process.pid for each in workers}
        self._caller, self._heads = time.process_time(), self._head_seconds()

    def _head_seconds(self):
        found = {}
        for pid in support.descendants(self._head):
            with suppress(OSError):
                ticks = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:13]
                found[pid] = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        return found

    def ms_for_each(self, count):
        caller = time.process_time() - self._caller
        head = sum(seconds - self._heads.get(pid, 0) for pid, seconds in self._head_seconds().items())
        return caller * 1000 / count, head * 1000 / count


def _median_ms(run):
    times = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        assert run("print(1)", **_SMALL).stdout == "1\n"
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1000


def _judge(count, case_count=100):
    """Every submission has the same cases, as the solutions of one problem do."""
    cases = [fumehood.Case(f"{number}\n", f"{number}\n") for number in range(case_count)]
    with fumehood.cluster.Pool(SIZE, backend="process") as pool:
        submissions = (fumehood.Submission(f"cat # {number}", cases) for number in range(count))
        assert sum(each.ok for each in pool.judge_many(submissions, language="shell")) == count


def _show_batch(title, workers, count, work):
    """An idle cluster uses CPU time too, so that is measured for as long as the batch took, up to 20 s."""
    clock, started = _Clock(workers), time.perf_counter()
    work(count)
    busy, elapsed = clock.ms_for_each(count), time.perf_counter() - started
    clock = _Clock(workers)
    time.sleep(pause := min(elapsed, 20))
    idle = clock.ms_for_each(count * pause / elapsed)
    caller, head = (f"{ms:.2f} ms ({rest:.2f} when idle for as long)" for ms, rest in zip(busy, idle, strict=True))
    print(f"{title}: {count:,} at {count / elapsed:.1f} a second. For each, the caller {caller}, the head {head}")


def _show_sandboxes(workers):
    _median_ms(fumehood.cluster.run)  # This first round sends the image.
    clock, median = _Clock(workers), _median_ms(fumehood.cluster.run)
    caller, head = clock.ms_for_each(_RUNS)
    print(f"On the cluster: {median:.0f} ms, with {caller:.1f} ms of the caller's CPU and {head:.1f} of the head's")
    with ExitStack() as stack:
        empty = Footprint.of(os.getpid())
        idle = [stack.enter_context(fumehood.cluster.Sandbox(**_SMALL)) for _ in range(_IDLE)]
        descriptors, mib = ((now - then) / _IDLE for now, then in zip(Footprint.of(os.getpid()), empty, strict=True))
        print(f"An idle sandbox holds {descriptors:.1f} of the caller's descriptors, and {mib * 1024:.0f} KiB")

        started, size = time.perf_counter(), 128 << 20
        assert len(idle[0].exec(f"head -c {size} /dev/zero", max_output_bytes=size, timeout=None).stdout_bytes) == size
        print(f"Output arrives at {size / 1e6 / (time.perf_counter() - started):.0f} MB/s")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--jobs", type=int, default=2000, help="a tenth as many have 100 cases")
    parser.add_argument("--only-pools", action="store_true", help="leave out the sandboxes that are in no pool")
    arguments = parser.parse_args()
    os.environ["FUMEHOOD_PRESTART"] = "0"  # A cluster starts nothing ahead either.
    heading()
    os.environ.update(ray_nodes.VARIABLES, FUMEHOOD_RAY_CPU_SHARE="0.01")
    with ray_nodes.cluster(config.load().host.home) as workers:
        with fumehood.connect(ray_nodes.CLIENTS) as remote:
            run_jobs(remote, 10 * SIZE)  # This sends the image.
            _show_batch("A pool's jobs, through ray://", workers, arguments.jobs, lambda count: run_jobs(remote, count))
        with ray.init(ray_nodes.ADDRESS, logging_level="error"):
            _judge(2 * SIZE)
            _show_batch("A pool's jobs", workers, arguments.jobs, lambda count: run_jobs(fumehood.cluster, count))
            _show_batch("Submissions of 3 cases", workers, arguments.jobs, lambda count: _judge(count, 3))
            _show_batch("Submissions of 100 cases", workers, arguments.jobs // 10, _judge)
            if not arguments.only_pools:
                print(f"A run on `process`, with no cluster: {_median_ms(fumehood.run):.0f} ms")
                _show_sandboxes(workers)


main()
