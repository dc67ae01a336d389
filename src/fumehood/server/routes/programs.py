"""Running a program to its end, in a fresh sandbox or in one that lives."""

import base64
import dataclasses
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.responses import Response

from fumehood.model import encoding, text
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.model.result import Output, Result
from fumehood.sandbox import sandbox
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.server.http import responses
from fumehood.server.http.context import RequestContext
from fumehood.server.routes.table import Owned, Visiting, route
from fumehood.server.sandboxes.record import Terms
from fumehood.server.schemas import CallOptionsIn, ExecIn, LabExecIn, OptionsIn, ResultOut, RunIn

# As text in JSON, a byte can take six.
MAX_OUTPUT_BYTES = 16 << 20


@route("POST", "/run", "run", ResultOut)
async def run(visit: Visiting, body: RunIn) -> Response:
    """Run a program in a fresh sandbox, and destroy the sandbox. A program that fails is still a 200."""
    service, tenant, is_operator = visit.service, visit.caller.tenant, visit.key is None
    settings = service.plans.settings_for(tenant, body.given(OptionsIn), is_operator=is_operator)
    what, given = _program(visit, body), _arguments(body)
    if what.module is not None:
        order = service.plans.first_that_works(settings, lambda each: ExecRequest(what, each, given))
        return await answer(visit, order, lambda: service.fleet.run_module(tenant, order), is_streamed=body.stream)
    if what.image and not settings.image:
        settings = dataclasses.replace(settings, image=what.image)
    plan = service.fleet.plan(tenant, settings, None, is_32_bit=what.is_32_bit)
    order = ExecRequest(what, plan.settings, given, plan.choice)

    async def work() -> Result:
        hosted = await service.fleet.start(tenant, plan, Terms(is_operators=is_operator))
        try:
            async with hosted.use() as guest:
                result = await runner.run(guest, order)
            return await hosted.controller.close_after(_given(result)) if settings.mounts else result
        finally:
            service.fleet.discard(hosted)

    return await answer(visit, order, work, is_streamed=body.stream)


async def _given(result: Result) -> Result:
    return result


@route("POST", "/sandboxes/{sandbox}/exec", "run", ResultOut)
async def exec(visit: Visiting, hosted: Owned, body: ExecIn) -> Response:
    """Run a command or source code to its end. It is killed if the client goes first."""
    controller = hosted.controller
    given = {"timeout": None, **_arguments(body), **body.given(CallOptionsIn)}
    order = sandbox.order_for(controller.choice, controller.settings, _program(visit, body), given, is_alone=False)

    async def work() -> Result:
        hosted.tenant.account.check_cpu_time()
        async with hosted.use() as guest:
            return await runner.run(guest, order)

    return await answer(visit, order, work, is_streamed=body.stream)


async def answer(
    visit: RequestContext, order: ExecRequest, work: Callable[[], Awaitable[Result]], *, is_streamed: bool
) -> Response:
    visit.is_running_code = True
    visit.end_with_its_client()
    order.capture.on_growth = visit.spend
    if order.settings.max_output_bytes > MAX_OUTPUT_BYTES:
        cause = f"max_output_bytes is at most {text.format_size(MAX_OUTPUT_BYTES)} here"
        raise LimitExceeded(cause, "For more, start a process and read its output, or use the library.")

    async def counted() -> Result:
        visit.caller.tenant.account.count("programs")
        result = await work()
        visit.service.metrics.exec.labels(result.backend).observe(result.usage.wall_time)
        return result

    async def produce(write: Callable[[object], Awaitable[None]]) -> None:
        async def tell(piece: Output) -> None:
            await write(piece)

        order.listener = tell
        result = await runner.telling(order, counted)
        await write({"result": encoding.result_fields(dataclasses.replace(result, stdout_bytes=b"", stderr_bytes=b""))})

    if is_streamed:
        return responses.lines(visit.service, produce)
    response = responses.reply(encoding.result_fields(result := await counted()))
    visit.refund(len(result.stdout_bytes) + len(result.stderr_bytes) + sum(map(len, result.files.values())))
    visit.spend(len(response.body))
    return response


def _program(visit: RequestContext, body: ExecIn) -> Program:
    if sum(each is not None for each in (body.code, body.code_base64, body.command)) != 1 - (
        body.entrypoint and body.command is None
    ):
        raise InvalidInput("give one of code, code_base64 and command", 'For example: {"code": "print(6 * 7)"}')
    code = body.code if body.code_base64 is None else _decoded(body.code_base64, "code_base64")
    if code is not None:
        return program.from_source(code, body.language, body.args, visit.service.settings.languages)
    if body.language or body.args:
        raise InvalidInput("language and args do not apply to a command", "Give code, or leave them out.")
    return program.from_command(body.command or [], entrypoint=body.entrypoint)


def _arguments(body: ExecIn) -> dict[str, Any]:
    """All are text or bytes, never a `Path`, so none can name a file of the host's."""
    files = body.files | {name: _decoded(content, name) for name, content in body.files_base64.items()}
    given = {"stdin": stdin_of(body), "files": files, "collect": body.collect, "cwd": body.cwd}
    return given | ({"timeout": body.timeout} if "timeout" in body.model_fields_set else {})


def stdin_of(body: ExecIn | LabExecIn) -> str | bytes | None:
    if body.stdin is not None and body.stdin_base64 is not None:
        raise InvalidInput("there is both stdin and stdin_base64", "Give one.")
    return body.stdin if body.stdin_base64 is None else _decoded(body.stdin_base64, "stdin_base64")


def _decoded(encoded: str, name: str) -> bytes:
    try:
        return base64.b64decode("".join(encoded.split()), validate=True)
    except ValueError:
        raise InvalidInput(
            f"{name!r:.80} is not in base64", "Encode it with the standard alphabet and padding."
        ) from None
