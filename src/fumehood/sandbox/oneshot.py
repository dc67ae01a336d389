"""One program in a sandbox of its own: files in, run, files out."""

import dataclasses
import posixpath
import time

from fumehood import plugins, tasks
from fumehood.errors import FumehoodError, SandboxGone
from fumehood.languages import PYTHON
from fumehood.result import Result, Usage
from fumehood.sandbox import direct, inputs, jobs, outputs, templates
from fumehood.sandbox.attach import Sandbox
from fumehood.sandbox.launch import launch
from fumehood.sandbox.order import Order
from fumehood.wire.frames import Message


async def run(order: Order) -> Result:
    if order.listener is None:
        return await _run(order)
    # The sandbox goes as soon as its program ends, however far behind the listener is.
    async with tasks.background(_run(order)) as running:
        running.add_done_callback(lambda _: order.capture.end())
        await order.capture.tell(order.listener)
        return running.result()


async def _run(order: Order) -> Result:
    if isinstance(order.choice.backend, plugins.Backend):
        return await direct.run(order, order.choice.backend)
    async with launch(order.choice, order.settings) as sandbox:
        return await run_inside(sandbox, order)


async def run_inside(sandbox: Sandbox, order: Order) -> Result:
    cwd = posixpath.normpath(posixpath.join(sandbox.image.workdir, order.cwd or "."))
    identity = jobs.identity(sandbox.image, order.settings, cwd)
    script = order.program.file
    files = [*order.files, *([script] if script and not jobs.is_inline(order.program) else [])]
    # An input file might be one that Python reads as it starts, or have the waiting script's name.
    clashes = any(file.name.split("/")[0] in ("", "..", templates.SCRIPT) for file in files)
    context = identity | {"standby": order.program.language is PYTHON and order.cwd is None and not clashes}
    if files:
        await jobs.transfer(sandbox.connection, {"op": "put", **context}, stdin=inputs.bundle_chunks(files))
    result = await _execute(sandbox, order, context)
    if order.patterns and not sandbox.connection.failed:
        result = await _collect(sandbox, order, identity, result)
    return result


async def _execute(sandbox: Sandbox, order: Order, context: Message) -> Result:
    request = jobs.command(order.program) | context
    request["env"] = jobs.environment(sandbox.image, order.settings, sandbox.hostname)
    request["output_limit"] = order.settings.max_output_bytes + 1  # The extra byte shows that there was more.
    started, kills_before = time.monotonic(), sandbox.machine.memory_kills()

    def result(ending: jobs.Ending) -> Result:
        wall_time = time.monotonic() - started
        if ending.status and sandbox.machine.memory_kills() > kills_before:
            ending = ending._replace(status=-9, out_of_memory=True)
        seen, told = sandbox.machine.usage(), ending.usage
        peak = seen.peak_memory_bytes or told.peak_memory_bytes
        return order.result(ending, Usage(cpu_time=seen.cpu_time or told.cpu_time, peak_memory_bytes=peak), wall_time)

    try:
        sink = order.capture.add
        return result(
            await jobs.perform(sandbox.connection, request, stdin=order.stdin, sink=sink, timeout=order.timeout)
        )
    except SandboxGone as error:
        error.result = result(jobs.Ending(-9))
        if error.result.out_of_memory:
            return error.result
        raise


async def _collect(sandbox: Sandbox, order: Order, identity: Message, result: Result) -> Result:
    collection = outputs.Collection(order.patterns, order.settings)
    script = [order.program.file.name] if order.program.file else []
    request = {"op": "collect", "patterns": order.patterns, "except": script, "kill_all": True, **identity}
    try:
        await jobs.transfer(sandbox.connection, request, sink=collection.add, timeout=collection.timeout)
        collection.end()
    except FumehoodError as error:
        error.result = dataclasses.replace(result, files=collection.files)
        raise
    return dataclasses.replace(result, files=collection.files)
