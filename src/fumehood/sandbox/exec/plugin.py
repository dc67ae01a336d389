"""One program on a backend that has no agent: `wasm`, or another package's."""

import asyncio
import functools
import time
from contextlib import AsyncExitStack

from fumehood import plugins
from fumehood.agent_client.jobs import Ending
from fumehood.model import languages
from fumehood.model.errors import BootFailed, SandboxGone, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.result import Result
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.wire.frames import Kind


async def run(order: ExecRequest, backend: plugins.Backend) -> Result:
    with order.recorded(None, None) as record:
        return record.ended(await _run(order, backend))


async def _run(order: ExecRequest, backend: plugins.Backend) -> Result:
    is_built = isinstance(order.settings.image, Image) and "image" in order.choice.declaration.features
    if is_built or order.program.entrypoint:
        cause = f"the {order.choice.declaration.name} backend cannot build an image, or run its entry point"
        raise Unsupported(cause, "Give it an image's name and a whole command.")
    async with AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(order.settings.boot_timeout):
                execution = await stack.enter_async_context(backend.open(_job(order)))
        except TimeoutError:
            cause = f"{order.choice.declaration.name} was not ready in {order.settings.boot_timeout:g} s"
            raise BootFailed(cause, "Raise boot_timeout.") from None
        started = time.monotonic()
        try:
            async with asyncio.timeout(order.timeout) as deadline:
                ended = await execution.run()
            ending = Ending(ended.status, ended.out_of_memory, out_of_fuel=ended.out_of_fuel)
        except TimeoutError:
            if not deadline.expired():
                raise
            ending = Ending(-9, timed_out=True)
        except SandboxGone as error:
            error.result = order.result(Ending(-9), execution.usage(), time.monotonic() - started)
            raise
        return order.result(ending, execution.usage(), time.monotonic() - started)


def _job(order: ExecRequest) -> plugins.Job:
    program, settings = order.program, order.settings
    interpreter = languages.interpreters(program.language)[0] if program.language else []
    return plugins.Job(
        argv=[*interpreter, *program.argv],
        module=program.module,
        files=[*order.files, *([program.file] if program.file else [])],
        env=settings.env,
        stdin=order.stdin,
        stdout=functools.partial(order.capture.add, Kind.DATA),
        stderr=functools.partial(order.capture.add, Kind.STDERR),
        image=str(settings.image) if settings.image and "image" in order.choice.declaration.features else None,
        user=settings.user,
        cwd=order.cwd,
        cpus=settings.cpus,
        memory_mib=settings.memory_mib,
        disk_mib=settings.disk_mib,
        max_processes=settings.max_processes,
        fuel=settings.fuel,
    )
