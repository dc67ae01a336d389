"""The private memory of an idle clone: what one more of them costs the host."""

import argparse
import asyncio
import re
import statistics
from contextlib import AsyncExitStack
from pathlib import Path

from benchmarks.report import heading, target
from fumehood import backends, config
from fumehood.sandbox.lifecycle.launch import launch

CLONES = 3
IDLE_SECONDS = 5
LIMITS_MIB = {"qemu": 40, "firecracker": 10}


def private_mib(pid):
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return sum(map(int, re.findall(r"Private_(?:Clean|Dirty):\s+(\d+)", rollup))) / 1024


async def measure(options):
    """Several live at once, so that what they share is not counted as one's own."""
    settings = config.load(options)
    async with AsyncExitStack() as stack:
        clones = [await stack.enter_async_context(launch(backends.choose(settings), settings)) for _ in range(CLONES)]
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
