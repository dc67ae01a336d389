"""Where an unpooled `print(1)` spends its time, phase by phase, on one backend."""

import argparse
import asyncio
import statistics
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from pathlib import Path

from benchmarks.race import CODE
from benchmarks.report import heading
from fumehood import backends, config
from fumehood.agent_client.connection import Connection
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import attach, launch, templates
from fumehood.storage.store import Store


async def one(settings, times):
    last = time.perf_counter()

    def mark(phase):
        nonlocal last
        times[phase].append((time.perf_counter() - last) * 1000)
        last = time.perf_counter()

    order = ExecRequest(program.from_source(CODE, None, []), settings, {})
    backend, spec = order.choice.backend, await launch.prepare(store := Store(settings.home), settings)
    template = await templates.ensure(store, backend, spec, settings) if launch.clones(order.choice, settings) else None
    mark("the call's checks, and finding the template")
    async with AsyncExitStack() as stack:
        machine = await stack.enter_async_context(
            backend.restore(spec, template.path) if template else backend.boot(spec)
        )
        mark("the cell, and starting its jail")
        await machine.start()
        mark("the VMM starts and loads its state")
        stack.push_async_callback((connection := Connection({"hostname": "phases", "max_processes": 512})).unplug)
        await attach.greet(machine, connection, settings)
        mark("the guest wakes, and answers the hello")
        pending = ["the program, to its output"]
        order.capture.on_growth = lambda size: pending and mark(pending.pop())
        await runner.run(attach.Guest(machine, connection, spec, "phases"), order)
        mark("the program ends")
        times["(page faults of the VMM)"].append(
            int(Path(f"/proc/{machine.resources.pid}/stat").read_text().rpartition(")")[2].split()[7])
        )
    mark("teardown")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--backend", default="qemu", choices=[each.name for each in backends.BUILT_IN if "live" in each.features]
    )
    parser.add_argument("--rounds", type=int, default=30)
    arguments, times = parser.parse_args(), defaultdict(list)
    heading()
    for _ in range(arguments.rounds):
        asyncio.run(one(config.load({"backend": arguments.backend}), times))
    for phase, each in times.items():
        print(f"{phase:<48}{statistics.median(each):>8.1f}")


if __name__ == "__main__":
    main()
