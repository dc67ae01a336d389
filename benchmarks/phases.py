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
from fumehood import config
from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.messages import Hello
from fumehood.agent_client.pipe import PipeConnection
from fumehood.backends import selection
from fumehood.backends.context import Context
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan


async def time_phases(loaded, times):
    last = time.perf_counter()

    def mark(phase):
        nonlocal last
        times[phase].append((time.perf_counter() - last) * 1000)
        last = time.perf_counter()

    request = ExecRequest(program.from_source(CODE, None, []), loaded.options, {})
    plan = Plan.choose(Context(loaded.host), request.options, request.needs)
    backend, spec = plan.backend, await launch.spec_for(plan)
    template = await templates.ensure(plan, spec) if launch.clones(plan) else None
    mark("the call's checks, and finding the template")
    async with AsyncExitStack() as stack:
        machine = await stack.enter_async_context(
            backend.restore(spec, template.path) if template else backend.boot(spec)
        )
        mark("the host resources, and starting the jail")
        await machine.start()
        mark("the VMM starts and loads its state")
        connection = PipeConnection(Hello("phases", max_processes=512, gateway=False))
        stack.push_async_callback(connection.disconnect)
        guest = LocalGuest(
            agent=AgentClient(connection),
            connection=connection,
            hostname="phases",
            image=spec.image,
            backend=plan.choice.info,
            machine=machine,
            spec=spec,
        )
        await guest.connect(loaded.host.boot_timeout)
        mark("the guest wakes, and answers the hello")
        pending = ["the program, to its output"]
        request.capture.on_growth = lambda size: pending and mark(pending.pop())
        await runner.run(guest, request)
        mark("the program ends")
        times["(page faults of the VMM)"].append(
            int(Path(f"/proc/{machine.resources.pid}/stat").read_text().rpartition(")")[2].split()[7])
        )
    mark("teardown")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--backend", default="qemu", choices=[each.name for each in selection.BUILT_IN if "live" in each.features]
    )
    parser.add_argument("--rounds", type=int, default=30)
    arguments, times = parser.parse_args(), defaultdict(list)
    heading()
    for _ in range(arguments.rounds):
        asyncio.run(time_phases(config.load({"backend": arguments.backend}), times))
    for phase, each in times.items():
        print(f"{phase:<48}{statistics.median(each):>8.1f}")


if __name__ == "__main__":
    main()
