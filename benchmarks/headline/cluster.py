"""The caller's CPU time for each job of a pool, on the tests' cluster of a head and two workers."""

import json
import os
import subprocess
import sys
import time

import fumehood
from benchmarks.headline import table
from benchmarks.headline.timing import Timing
from fumehood import config
from tests import support
from tests.helpers import ray_nodes

SIZE = 4


def run_jobs(connection, count, backend="process"):
    """Make a pool, run jobs that each have their own input, and close it."""
    with connection.Pool(SIZE, backend=backend) as pool:
        results = pool.map(fumehood.Job("print(input())", stdin=str(number)) for number in range(count))
        assert sum(each.stdout == f"{number}\n" for number, each in enumerate(results)) == count


def caller_cpu(backend, rounds):
    """Ray needs a network namespace of its own, so this measures in another process."""
    command = [
        support.CHECKOUT / "tests/offline.sh",
        sys.executable,
        "-m",
        __name__,
        backend,
        str(max(1, rounds // 10)),
    ]
    times = json.loads(subprocess.check_output(command).splitlines()[-1])
    return [table.Row(table.CLUSTER, backend, "1,000 jobs a pool", Timing(times), "the allowance", Timing([1]))]


def _main(backend, turns):
    import ray

    os.environ.update(ray_nodes.VARIABLES)
    times = []
    with ray_nodes.cluster(config.load().host.home), ray.init(ray_nodes.ADDRESS, logging_level="error"):
        run_jobs(fumehood.cluster, 10 * SIZE, backend)  # This sends the image.
        for _ in range(int(turns)):
            started = time.process_time()  # It covers all threads, and so Ray's own.
            run_jobs(fumehood.cluster, 1000, backend)
            times.append(time.process_time() - started)  # Seconds for 1,000 jobs are ms for one.
    print(json.dumps(times))


if __name__ == "__main__":
    _main(*sys.argv[1:])
