"""How a pool scales with its workers, and its memory over many jobs. Run it in `tests/offline.sh`.

Ray, the workers and their pools are real. The sandboxes are on the in-process backend, which runs no code.
"""

import argparse
import asyncio
import os
import tempfile
import time
from pathlib import Path

import ray

import fumehood
from benchmarks.report import heading
from fumehood import config
from fumehood.backends import in_process, selection
from fumehood.backends.host import processes
from fumehood.backends.in_process.agent import Reply
from fumehood.images import runtime
from fumehood.storage.store import Store
from tests import support
from tests.helpers import ray_nodes

_SLOTS = 4  # For each worker.


def offer_the_backend():
    """No setting can choose the in-process backend, so each of Ray's processes calls this as it starts."""

    def answer(request):
        *_, number, waits = request["argv"]
        return Reply(number.encode(), status=None if waits else 0)

    selection.BUILT_IN = in_process.declarations(answer)[:1]


def _results(count, workers, seconds=None):
    """With `seconds`, each job holds its slot for that long, until its timeout ends it."""
    with fumehood.cluster.Pool(_SLOTS * workers) as pool:
        jobs = (fumehood.Job("", args=[str(n), "waits" if seconds else ""], timeout=seconds) for n in range(count))
        for number, result in enumerate(pool.map(jobs)):
            assert result.stdout == str(number), result
            yield number + 1


def _cpu_seconds():
    return time.process_time(), sum(processes.usage(pid).cpu_time for pid in ray_nodes.actors("Node"))


def _show_rate(count, workers, seconds=None):
    before, started = _cpu_seconds(), time.perf_counter()
    assert max(_results(count, workers, seconds)) == count
    elapsed = time.perf_counter() - started
    caller, nodes = (now - then for now, then in zip(_cpu_seconds(), before, strict=True))
    each = f"{caller * 1000 / count:.2f} ms of the caller's CPU and {nodes * 1000 / count:.1f} of a worker's"
    print(f"{workers} workers, jobs of {seconds or 0} s: {count / elapsed:.0f} a second, each with {each}", flush=True)


def _mib(pid):
    return int(support.status(pid)["RssAnon"].split()[0]) / 1024


def _show_memory(count, workers):
    started = time.perf_counter()
    for done in _results(count, workers):
        if done % max(1, count // 10) == 0:
            caller, *nodes = (f"{_mib(pid):.1f}" for pid in (os.getpid(), *ray_nodes.actors("Node")))
            elapsed = time.perf_counter() - started
            print(
                f"{done:,} jobs in {elapsed:.0f} s: MiB in the caller {caller}, workers {', '.join(nodes)}", flush=True
            )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster_scale", description=__doc__)
    parser.add_argument("--workers", type=int, default=os.cpu_count() + 2, help="the most nodes to try")
    parser.add_argument("--rate-jobs", type=int, default=3000, help="the jobs for each number of nodes")
    parser.add_argument("--jobs", type=int, default=1_000_000, help="the jobs over which memory is watched")
    arguments = parser.parse_args()
    heading()
    with tempfile.TemporaryDirectory(dir=config.load().host.home, prefix="nodes-") as home, ray_nodes.head(home) as add:
        os.environ.update(ray_nodes.VARIABLES, FUMEHOOD_HOME=home)
        asyncio.run(in_process.fill_store(store := Store(Path(home))))
        (runtime.find(store).path / "vmlinux").touch()  # Every node is sent the kernel.
        offer_the_backend()
        environment = {"worker_process_setup_hook": "benchmarks.cluster_scale.offer_the_backend"}
        environment |= {"env_vars": {"PYTHONPATH": str(support.CHECKOUT)}}
        with ray.init(ray_nodes.ADDRESS, logging_level="error", runtime_env=environment):
            for workers in range(1, arguments.workers + 1):
                add(f"worker-{workers}", _SLOTS)
                assert max(_results(200 * workers, workers))  # The new node starts its actor.
                _show_rate(arguments.rate_jobs, workers)
                _show_rate(arguments.rate_jobs * workers // 5, workers, 0.1)
            _show_memory(arguments.jobs, arguments.workers)


if __name__ == "__main__":
    main()
