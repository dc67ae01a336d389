"""One program in a guest: files in, run, files out."""

import dataclasses
import posixpath
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from fumehood._util import tasks
from fumehood.agent_client import jobs
from fumehood.model.errors import FumehoodError, SandboxGone
from fumehood.model.languages import PYTHON
from fumehood.model.result import Result, Usage
from fumehood.sandbox.exec import outputs
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.lifecycle import templates
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.wire.frames import Message


async def telling(order: ExecRequest, work: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
    """Pass the output on to the order's listener. The work ends with its program, however far behind that is."""
    if order.listener is None:
        return await work()
    async with tasks.background(work()) as running:
        running.add_done_callback(lambda _: order.capture.end())
        await order.capture.tell(order.listener)
        return running.result()


async def run(guest: Guest, order: ExecRequest) -> Result:
    with order.recorded(guest.hostname, guest.image.name) as record:
        return record.ended(await _run(guest, order))


async def _run(guest: Guest, order: ExecRequest) -> Result:
    context = await put_files(guest, order)
    meter, sink = Meter(guest, is_alone=order.is_alone), order.capture.add
    try:
        ordered = request(guest, order, context)
        ending = await jobs.perform(guest.connection, ordered, stdin=order.stdin, sink=sink, timeout=order.timeout)
        result = await meter.result(order, ending)
    except SandboxGone as error:
        if (result := await meter.result(order, jobs.Ending(-9))).out_of_memory:
            return result
        raise type(error)(*error.args, result=result) from None
    finally:
        await remove_script(guest, order)
    return await collect(guest, order, result)


def _identity(guest: Guest, order: ExecRequest) -> Message:
    return jobs.identity(
        guest.image, order.settings, posixpath.normpath(posixpath.join(guest.image.workdir, order.cwd or "."))
    )


async def put_files(guest: Guest, order: ExecRequest) -> Message:
    """Returns who is to run the program and where, and whether the waiting Python may."""
    order.fit(guest.image)
    script = order.program.file
    files = [*order.files, *([script] if script and not jobs.is_inline(order.program) else [])]
    # An input file might be one that Python reads as it starts, or have the waiting script's name.
    clashes = any(file.name.split("/")[0] in ("", "..", templates.SCRIPT) for file in files)
    may_wait = order.program.language is PYTHON and order.cwd is None and not clashes and order.is_alone
    context = _identity(guest, order) | {"standby": may_wait}
    if files:
        await jobs.transfer(guest.connection, {"op": "put", **context}, stdin=inputs.bundle_chunks(files))
    return context


def request(guest: Guest, order: ExecRequest, context: Message) -> Message:
    env = jobs.environment(guest, order.settings)
    # The extra byte shows that there was more.
    fields = {"env": env, "output_limit": order.settings.max_output_bytes + 1}
    for_a_server = {"alone": order.is_alone, "timeout": order.timeout} if guest.report else {}
    return jobs.command(order.program) | context | fields | for_a_server | order.amendment


async def remove_script(guest: Guest, order: ExecRequest) -> None:
    if order.program.file and not order.is_alone and not guest.connection.failed:
        removing = {"op": "remove", "path": order.program.file.name, "recursive": False, **_identity(guest, order)}
        with suppress(FumehoodError):  # The program may have removed it, or its refusal be the one to tell.
            await jobs.transfer(guest.connection, removing)


class Meter:
    """Measures from its making. A program that `is_alone` in the sandbox is also charged for the start."""

    def __init__(self, guest: Guest, *, is_alone: bool) -> None:
        self._guest, self._started = guest, guest.connection.clock()
        self._kills = guest.machine.memory_kills()
        self._cpu_time = 0.0 if is_alone else guest.machine.usage().cpu_time
        self.logged = guest.egress.log.count if guest.egress else 0

    def corrected(self, ending: jobs.Ending) -> jobs.Ending:
        """With what the host saw, wherever it could see."""
        machine, wall_time = self._guest.machine, self._guest.connection.clock() - self._started
        if ending.status and machine.memory_kills() > self._kills:
            ending = ending._replace(status=-9, out_of_memory=True)
        seen, told = machine.usage(), ending.usage
        cpu_time = max(0.0, seen.cpu_time - self._cpu_time) or told.cpu_time
        peak = seen.peak_memory_bytes or told.peak_memory_bytes
        return ending._replace(usage=Usage(wall_time=wall_time, cpu_time=cpu_time, peak_memory_bytes=peak))

    async def result(self, order: ExecRequest, ending: jobs.Ending) -> Result:
        guest, ending = self._guest, self.corrected(ending)
        result = order.result(ending, ending.usage, ending.usage.wall_time)
        if lacking := guest.machine.unenforced:
            result = dataclasses.replace(result, unenforced=tuple(sorted({*result.unenforced, *lacking})))
        if guest.report and ending.told:
            return dataclasses.replace(result, **await guest.report(ending.told))
        if guest.egress:
            return dataclasses.replace(result, connections=tuple(await guest.egress.connections(self.logged)))
        return result


async def collect(guest: Guest, order: ExecRequest, result: Result) -> Result:
    if not order.patterns or guest.connection.failed:
        return result
    collection = outputs.Collection(order.patterns, order.settings)
    script = [order.program.file.name] if order.program.file else []
    asking = {"op": "collect", "patterns": order.patterns, "except": script, "kill_all": order.is_alone}

    def add(kind: int, data: bytes) -> None:
        order.capture.on_growth(len(data))
        collection.add(kind, data)

    try:
        await jobs.transfer(guest.connection, asking | _identity(guest, order), sink=add, timeout=collection.timeout)
        collection.end()
    except FumehoodError as error:
        error.result = dataclasses.replace(result, files=collection.files)
        raise
    return dataclasses.replace(result, files=collection.files)
