"""Routes that run a program to its end, in a fresh sandbox or a long-lived one."""

import dataclasses
from typing import Any

from starlette.responses import Response

from fumehood.model import encoding
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.server.http.context import RequestContext
from fumehood.server.http.dependencies import Auth, Context, OwnSandbox, Programs
from fumehood.server.http.responses import SendEvent, json_lines, json_response
from fumehood.server.routes.table import route
from fumehood.server.schemas import CallOptionsIn, ExecIn, LabExecIn, OptionsIn, ResultOut, RunIn
from fumehood.server.services.programs import Execution, ProgramService
from fumehood.server.services.uploads import decode_base64
from fumehood.server.tenancy.callers import Caller


@route("POST", "/run", "run", ResultOut)
async def run(ctx: Context, caller: Auth, programs: Programs, body: RunIn) -> Response:
    """Run a program in a fresh sandbox, and destroy the sandbox. The status is 200 even if the program fails."""
    execution = programs.prepare_run(caller, _program(programs, body), body.given(OptionsIn), _arguments(body))
    return await respond(ctx, caller, execution, is_streamed=body.stream)


@route("POST", "/sandboxes/{sandbox}/exec", "run", ResultOut)
async def exec(ctx: Context, caller: Auth, programs: Programs, sandbox: OwnSandbox, body: ExecIn) -> Response:
    """Run a command or source code to its end. It is killed if the client disconnects first."""
    request = sandbox.controller.request(_program(programs, body), _arguments(body) | body.given(CallOptionsIn))
    return await respond(ctx, caller, programs.prepare_exec(caller, sandbox, request), is_streamed=body.stream)


async def respond(ctx: RequestContext, caller: Caller, execution: Execution, *, is_streamed: bool) -> Response:
    """Run a program, and answer with its result or with a stream of its output."""
    ctx.cancel_on_disconnect()

    async def produce(send: SendEvent) -> None:
        execution.request.listener = send
        result = await runner.with_listener(execution.request, execution.run)
        await send({"result": encoding.result_fields(dataclasses.replace(result, stdout_bytes=b"", stderr_bytes=b""))})

    if is_streamed:
        return json_lines(ctx.redact, produce)
    response = json_response(encoding.result_fields(result := await execution.run()))
    caller.release(len(result.stdout_bytes) + len(result.stderr_bytes) + sum(map(len, result.files.values())))
    caller.hold(len(response.body))
    return response


def _program(programs: ProgramService, body: ExecIn) -> Program:
    expected = 0 if body.entrypoint and body.command is None else 1
    if sum(each is not None for each in (body.code, body.code_base64, body.command)) != expected:
        raise InvalidInput("give one of code, code_base64 and command", 'For example: {"code": "print(6 * 7)"}')
    code = body.code if body.code_base64 is None else decode_base64(body.code_base64, "code_base64")
    if code is not None:
        return programs.from_source(code, body.language, body.args)
    if body.language or body.args:
        raise InvalidInput("language and args do not apply to a command", "Give code, or leave them out.")
    return program.from_command(body.command or [], entrypoint=body.entrypoint)


def _arguments(body: ExecIn) -> dict[str, Any]:
    """Return the call's arguments. None is a `Path`, so none can name a file on the host."""
    files = body.files | {name: decode_base64(content, name) for name, content in body.files_base64.items()}
    given = {"stdin": stdin_of(body), "files": files, "collect": body.collect, "cwd": body.cwd}
    return given | ({"timeout": body.timeout} if "timeout" in body.model_fields_set else {})


def stdin_of(body: ExecIn | LabExecIn) -> str | bytes | None:
    if body.stdin is not None and body.stdin_base64 is not None:
        raise InvalidInput("there is both stdin and stdin_base64", "Give one.")
    return body.stdin if body.stdin_base64 is None else decode_base64(body.stdin_base64, "stdin_base64")
