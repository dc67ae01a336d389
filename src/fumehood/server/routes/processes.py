"""Routes for background processes, which outlive a request, and for terminals."""

from contextlib import aclosing
from typing import Annotated, Any

from fastapi import Query, Request, WebSocket
from starlette.responses import Response

from fumehood.model.values import ProcessInfo
from fumehood.sandbox import process
from fumehood.sandbox.exec import program
from fumehood.server import schemas
from fumehood.server.http import queries
from fumehood.server.http.dependencies import Auth, Context, OwnSandbox, Programs, provide
from fumehood.server.http.responses import SendEvent, json_lines, json_response
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.http.terminals import final_result, serve_session, serve_terminal
from fumehood.server.routes.table import route
from fumehood.server.services.terminals import TerminalService

PROCESSES = "/sandboxes/{sandbox}/processes"

Dimension = Annotated[int, Query(ge=1, le=65535)]
Terminals = Annotated[TerminalService, provide(TerminalService)]


@route("POST", PROCESSES, "run", ProcessInfo, status=201)
async def spawn(caller: Auth, programs: Programs, sandbox: OwnSandbox, body: schemas.SpawnIn) -> Response:
    """Start a command in the background, and answer as soon as it has started."""
    command = program.from_command(body.command, entrypoint=body.entrypoint)
    options = body.model_dump(include={"cwd", "user", "env", "timeout"})
    started = await programs.spawn(caller, sandbox, command, body.size if body.tty else None, **options)
    return json_response(ProcessInfo(pid=started.pid, argv=started.argv, tty=started.tty, running=started.running), 201)


@route("GET", PROCESSES, "run", list[ProcessInfo])
async def list_processes(sandbox: OwnSandbox) -> Response:
    return json_response([each.info for each in await process.commands(await sandbox.wake()) if each.label is None])


@route("GET", f"{PROCESSES}/{{pid}}/output", "run", dict[str, Any])
async def read_output(ctx: Context, programs: Programs, sandbox: OwnSandbox, pid: int) -> Response:
    """Stream JSON lines: the output that has not been read yet, then the result. A slow reader slows the command."""
    followed = await programs.find_process(sandbox, pid)
    ctx.cancel_on_disconnect()

    async def produce(send: SendEvent) -> None:
        await send(None)
        async with aclosing(followed.__aiter__()) as chunks:
            async for chunk in chunks:
                await send(chunk)
        await send({"result": await final_result(followed)})

    return json_lines(ctx.redact, produce)


@route("POST", f"{PROCESSES}/{{pid}}/input", "run", takes_bytes=True, runs_code=True)
async def write_input(
    ctx: Context, programs: Programs, request: Request, sandbox: OwnSandbox, pid: int, close: bool = False
) -> None:
    """Write a body of any size to the process's standard input. With `close`, close the input afterwards."""
    ctx.stream_body(None)
    followed = await programs.find_process(sandbox, pid)
    async for data in request.stream():
        if data:
            await followed.write(data)
    if close:
        await followed.close_stdin()


@route("POST", f"{PROCESSES}/{{pid}}/signal", "run")
async def send_signal(programs: Programs, sandbox: OwnSandbox, pid: int, body: schemas.SignalIn | None = None) -> None:
    """Send a signal. The default is SIGKILL, which also kills everything that the process started."""
    await (await programs.find_process(sandbox, pid)).kill(body.signal if body else 9)


@route("POST", f"{PROCESSES}/{{pid}}/resize", "run")
async def resize(programs: Programs, sandbox: OwnSandbox, pid: int, body: schemas.ResizeIn) -> None:
    await (await programs.find_process(sandbox, pid)).resize(*body.size)


@route(WEBSOCKET, "/sandboxes/{sandbox}/terminal", "run")
async def terminal(
    ctx: Context,
    caller: Auth,
    programs: Programs,
    terminals: Terminals,
    socket: WebSocket,
    sandbox: OwnSandbox,
    rows: Dimension = 24,
    columns: Dimension = 80,
    command: str = program.SHELL,
    session: str | None = None,
) -> None:
    command = queries.exact(socket).get("command", command)
    if session is not None:
        opened = await terminals.open(caller, sandbox, session, program.from_command(command), [rows, columns])
        await serve_session(socket, sandbox, opened)
        return
    shell = await programs.spawn(caller, sandbox, program.from_command(command), [rows, columns])
    try:
        await serve_terminal(ctx.redact, socket, sandbox, shell)
    finally:
        programs.forget_process(sandbox, shell.pid)
