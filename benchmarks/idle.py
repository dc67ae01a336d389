"""The private memory of an idle clone: what one more of them costs the host."""

import argparse
import asyncio
import re
import statistics
from contextlib import AsyncExitStack
from pathlib import Path

from benchmarks.report import heading, target
from fumehood import config
from fumehood.backends.context import Context
from fumehood.sandbox.lifecycle.launch import launch
from fumehood.sandbox.lifecycle.plan import Plan

CLONES = 3
IDLE_SECONDS = 5
LIMITS_MIB = {"qemu": 40, "firecracker": 10}


def private_mib(pid):
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return sum(map(int, re.findall(r"Private_(?:Clean|Dirty):\s+(\d+)", rollup))) / 1024


async def measure(options):
    """Start several clones at once, so that the pages that they share do not count as private."""
    loaded = config.load(options)
    plan = Plan.choose(Context(loaded.host), loaded.options)
    async with AsyncExitStack() as stack:
        clones = [await stack.enter_async_context(launch(plan)) for _ in range(CLONES)]
        await asyncio.sleep(IDLE_SECONDS)
        return statistics.median(private_mib(clone.machine.resources.pid) for clone in clones)


def report(options):
    name = options["backend"]
    target(f"an idle {name} clone's private memory", asyncio.run(measure(options)), " MiB", at_most=LIMITS_MIB[name])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=LIMITS_MIB, required=True)
    heading()
    report(vars(parser.parse_args()))
