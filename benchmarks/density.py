"""Many idle clones: what each costs, and how soon one more starts."""

import asyncio
import re
import statistics
import time
from contextlib import AsyncExitStack
from pathlib import Path

import fumehood
from benchmarks.idle import private_mib
from benchmarks.race import BACKENDS
from benchmarks.report import heading, target
from fumehood.backends.host import processes
from fumehood.backends.host.probe import allow_many_open_files

_SETTLING, _IDLE, _SAMPLE = 10, 20, 9


def _proportional_mib(pid):
    """Return the proportional set size, which divides each shared page among the processes that map it."""
    return int(re.search(r"Pss:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) / 1024


async def measure(options, count):
    """Return the mean private MiB, the mean proportional MiB, the share of one core, and a ratio of start times.

    The ratio compares the median of several starts beside `count - 1` idle clones with that beside none.
    """

    async def median_start():
        times = []
        for _ in range(_SAMPLE):
            started = time.perf_counter()
            async with fumehood.aio.Sandbox(**options):
                times.append(time.perf_counter() - started)
        return statistics.median(times)

    allow_many_open_files()
    async with AsyncExitStack() as stack:
        first = await median_start()
        clones = [await stack.enter_async_context(fumehood.aio.Sandbox(**options)) for _ in range(count - 1)]
        last = await median_start()
        clones.append(await stack.enter_async_context(fumehood.aio.Sandbox(**options)))
        pids = [each._controller._guest.machine.resources.pid for each in clones]

        def cpu_time():
            return time.process_time() + sum(processes.usage(pid).cpu_time for pid in pids)

        await asyncio.sleep(_SETTLING)
        before = cpu_time()
        await asyncio.sleep(_IDLE)
        share = (cpu_time() - before) / _IDLE
        return (
            statistics.mean(map(private_mib, pids)),
            statistics.mean(map(_proportional_mib, pids)),
            share,
            last / first,
        )


def main(count=200):
    heading()
    private, proportional, share, slowing = asyncio.run(measure(BACKENDS["qemu"], count))
    print(f"{count} idle clones on emulated QEMU, each {proportional:.1f} MiB with its share of what they share")
    target("private memory of each", private, " MiB", at_most=30)
    target("of one core, in all", 100 * share, "%", at_most=25)
    target("the last one's start by the first's", slowing, "x", at_most=1.5)


if __name__ == "__main__":
    main()
