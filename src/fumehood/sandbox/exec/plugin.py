"""Runs one program on a backend that has no agent: `wasm`, or a plugin."""

import asyncio
import dataclasses
import functools
import time
from contextlib import AsyncExitStack

from fumehood import plugins
from fumehood.agent_client.calls import STDERR, STDOUT
from fumehood.agent_client.messages import KILLED, Exit
from fumehood.backends.context import BackendInfo, Context
from fumehood.model import languages
from fumehood.model.errors import BootFailed, SandboxGone, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.result import Result
from fumehood.sandbox.exec import compile_and_run
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Measurement


async def run(context: Context, backend: plugins.Backend, info: BackendInfo, request: ExecRequest) -> Result:
    with request.audit(context.audit_log, info, None, None) as audit:
        return audit.set_result(await _run(backend, info, request, context.host.boot_timeout))


async def _run(backend: plugins.Backend, info: BackendInfo, request: ExecRequest, boot_timeout: float) -> Result:
    def result(ended: Exit) -> Result:
        usage = dataclasses.replace(execution.usage(), wall_time=time.monotonic() - started)
        return request.result(info, Measurement(ended._replace(usage=usage)))

    if (isinstance(request.options.image, Image) and "image" in info.features) or request.program.entrypoint:
        cause = f"the {info.name} backend cannot build an image, or run its entry point"
        raise Unsupported(cause, "Give it an image's name and a full command.")
    async with AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(boot_timeout):
                execution = await stack.enter_async_context(backend.open(_job(request, info)))
        except TimeoutError:
            raise BootFailed(f"{info.name} was not ready in {boot_timeout:g} s", "Raise boot_timeout.") from None
        started = time.monotonic()
        try:
            async with asyncio.timeout(request.timeout) as deadline:
                ended = await execution.run()
        except TimeoutError:
            if not deadline.expired():
                raise
            return result(KILLED._replace(timed_out=True))
        except SandboxGone as error:
            error.result = result(KILLED)
            raise
        return result(Exit(ended.status, ended.out_of_memory, out_of_fuel=ended.out_of_fuel))


def _job(request: ExecRequest, info: BackendInfo) -> plugins.Job:
    program, options, files = request.program, request.options, request.files
    if program.is_compiled:
        program, files = compile_and_run.as_script(request, "./.fumehood-build", "..")
        files = [each for each in files if each.name != "./.fumehood-build"]  # A plugin makes a file's directories.
    interpreter = languages.interpreters(program.language)[0] if program.language else []
    copied = ("env", "user", "cpus", "memory_mib", "disk_mib", "max_processes", "fuel")
    return plugins.Job(
        argv=[*interpreter, *program.argv],
        module=program.module,
        files=[*files, *([program.file] if program.file else [])],
        stdin=request.stdin,
        stdout=functools.partial(request.capture.add, STDOUT),
        stderr=functools.partial(request.capture.add, STDERR),
        image=str(options.image) if options.image and "image" in info.features else None,
        cwd=request.cwd,
        **{name: getattr(options, name) for name in copied},
    )
