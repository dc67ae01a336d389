"""Runs one program in a guest: files in, the command, files out."""

import dataclasses
import posixpath
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, TypeVar

from fumehood._util import tasks
from fumehood.agent_client import calls
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import KILLED, Attach, Command, Exit, Script
from fumehood.model import languages
from fumehood.model.errors import ErrorCode, FumehoodError, InvalidInput, SandboxGone, code_of
from fumehood.model.result import Result
from fumehood.sandbox.exec import compile_and_run, outputs
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.guest import Guest

T = TypeVar("T")

# The script's name that a template's waiting Python was started with.
_STANDBY_SCRIPT = "main.py"
_MAX_INLINE_BYTES = 256 << 10


async def execute(session: AbstractAsyncContextManager[Guest], request: ExecRequest) -> Result:
    """Get a guest from `session`, run the request there, and give the guest back. Every `run` and `exec` comes here."""
    return await with_listener(request, lambda: within(session, lambda guest: run(guest, request)))


async def within(session: AbstractAsyncContextManager[T], work: Callable[[T], Awaitable[Result]]) -> Result:
    """Enter the session, do the work, and leave. If only the closing fails, its error carries the result."""
    result = None
    try:
        async with session as started:
            result = await work(started)
    except FumehoodError as error:
        error.result = result or error.result
        raise
    return result


async def with_listener(request: ExecRequest, work: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
    """Pass the output to the request's listener. A slow listener does not keep the sandbox alive."""
    if request.listener is None:
        return await work()
    async with tasks.background(work()) as running:
        running.add_done_callback(lambda _: request.capture.end())
        await request.capture.forward(request.listener)
        return running.result()


async def run(guest: Guest, request: ExecRequest) -> Result:
    with request.audit_in(guest) as audit:
        prepared = await prepare(guest, request)
        prepared.buffered = request.program.language is languages.PYTHON
        prepared.prestart = prepared.buffered and not request.is_alone
        command = request.amend(prepared)
        meter = guest.meter(is_alone=request.is_alone)
        try:
            request.ended = ended = await _run_command(guest, request, command)
            result = request.result(guest.backend, await meter.read(ended))
        except SandboxGone as error:
            if not (result := request.result(guest.backend, await meter.read(KILLED))).out_of_memory:
                raise type(error)(*error.args, result=result) from None
            return audit.set_result(result)
        finally:
            await remove_script(guest, request)
        return audit.set_result(await collect(guest, request, result))


async def _run_command(guest: Guest, request: ExecRequest, command: Command | Attach) -> Exit:
    try:
        return await guest.agent.run(command, request.stdin, request.capture.add, request.timeout)
    except InvalidInput as error:
        is_repeatable = code_of(error) is ErrorCode.NO_SPACE and calls.is_small(request.stdin)
        if not (is_repeatable and isinstance(command, Command) and command.script and (file := request.program.file)):
            raise
        if command.script.name != file.name:
            raise
    # The disk is full, and this script may be the one that frees it. So it goes into memory.
    await remove_script(guest, request)
    command.script.name = command.argv[0] = path = f"/dev/shm/{file.name}"
    request.program = dataclasses.replace(request.program, file=dataclasses.replace(file, name=path))
    if request.program.language is languages.PYTHON:  # Its imports would start from the script's directory.
        command.env["PYTHONPATH"] = ":".join(filter(None, [command.cwd, command.env.get("PYTHONPATH")]))
    return await guest.agent.run(command, request.stdin, request.capture.add, request.timeout)


async def prepare(guest: Guest, request: ExecRequest) -> Command:
    """Copy the input files in, and return the command to send."""
    request.program.check_runs_on(guest.architecture)
    request.resolve(guest.image)
    program, options, client = request.program, request.options, _files(guest, request)
    env, files = guest.environment(options.env), request.files
    if program.is_compiled:
        program, files = await compile_and_run.prepare(guest, request, env, client)
    command = command_for(program, env, client.user, client.cwd)
    files = [*files, *([program.file] if program.file and not command.script else [])]
    # An input file might be one that Python reads as it starts, or have the name of the waiting script.
    clashes = any(file.name.split("/")[0] in ("", "..", _STANDBY_SCRIPT) for file in files)
    command.standby = program.language is languages.PYTHON and request.cwd is None and request.is_alone and not clashes
    command.output_limit = options.max_output_bytes + 1  # The extra byte shows that there was more.
    command.is_alone, command.timeout, command.other_user = request.is_alone, request.timeout, request.is_other_user
    command.account = guest.image.name.startswith("@") and client.user != "0"
    if files:
        await client.put(inputs.bundle_of(files), standby=command.standby)
    return command


def command_for(program: Program, env: dict[str, str], user: str, cwd: str) -> Command:
    """Build a program's command, with its script inside if that is small."""
    command, file = Command(argv=program.argv, env=env, user=user, cwd=cwd), program.file
    if program.language:
        command.interpreters = languages.interpreters(program.language)
        if file and isinstance(file.content, bytes) and file.size <= _MAX_INLINE_BYTES:
            command.script = Script.of(file.name, file.content)
    return command


def _files(guest: Guest, request: ExecRequest) -> FileClient:
    cwd = posixpath.normpath(posixpath.join(guest.image.workdir, request.cwd or "."))
    client = guest.files(request.options.user, cwd)
    return dataclasses.replace(client, is_other_user=True) if request.is_other_user else client


async def remove_script(guest: Guest, request: ExecRequest) -> None:
    if request.program.file and not request.is_alone and not guest.agent.connection.failed:
        with suppress(FumehoodError):  # The program may have removed it, or have a more important error.
            if request.build_directory:
                await _files(guest, request).remove(request.build_directory, recursive=True)
            elif not request.program.is_compiled:
                await _files(guest, request).remove(request.program.file.name)


async def collect(guest: Guest, request: ExecRequest, result: Result) -> Result:
    """Add the files that the request asked for to the result."""
    if not request.patterns or guest.agent.connection.failed:
        return result
    options, script = request.options, request.program.file
    collection = outputs.Collection(request.patterns, options)
    timeout = calls.transfer_timeout(options.max_collect_bytes, options.max_collect_files)

    def add(kind: int, data: bytes) -> None:
        request.capture.on_growth(len(data))
        collection(kind, data)

    try:
        skipped = [script.name] if script and not request.program.is_compiled else []
        await _files(guest, request).collect(request.patterns, skipped, add, timeout, kill=request.is_alone)
        collection.end()
    except FumehoodError as error:
        error.result = dataclasses.replace(result, files=collection.files)
        raise
    return dataclasses.replace(result, files=collection.files)
