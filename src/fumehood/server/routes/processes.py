"""Commands that outlive a request, and terminals."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Annotated, Any

from fastapi import Query, Request, WebSocket
from starlette.responses import Response

from fumehood.model.errors import LimitExceeded
from fumehood.model.values import ProcessInfo
from fumehood.sandbox import process, sandbox
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.process import Process
from fumehood.server import schemas
from fumehood.server.http import responses, terminals
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import WEBSOCKET, Owned, Visiting, route
from fumehood.server.sandboxes.record import SandboxRecord

PROCESSES = "/sandboxes/{sandbox}/processes"
# The server holds the last 2 MiB of each one's output.
MAX_PROCESSES = 32

Side = Annotated[int, Query(ge=1, le=65535)]


def _order(hosted: SandboxRecord, what: Program, **given: Any) -> ExecRequest:
    controller = hosted.controller
    return sandbox.order_for(
        controller.choice, controller.settings, what, {"timeout": None, "max_output_bytes": 0, **given}, is_alone=False
    )


async def _follow(hosted: SandboxRecord, start: Callable[[], Awaitable[Process]]) -> Process:
    """The oldest that has ended makes room for it."""
    async with hosted.spawning:
        if len(hosted.processes) >= MAX_PROCESSES:
            if (ended := next((pid for pid, each in hosted.processes.items() if not each.running), None)) is None:
                raise LimitExceeded(f"the server follows at most {MAX_PROCESSES} of a sandbox's processes", "Kill one.")
            del hosted.processes[ended]
        started = await start()
        hosted.processes[started.pid] = started
    return started


async def _spawn(hosted: SandboxRecord, body: schemas.SpawnIn) -> Process:
    controller, account = await hosted.awake(), hosted.tenant.account
    account.check_cpu_time()
    account.count("programs")
    what = program.from_command(body.command, entrypoint=body.entrypoint)
    order = _order(hosted, what, cwd=body.cwd, user=body.user, env=body.env, timeout=body.timeout)
    return await _follow(hosted, lambda: process.spawn(controller, order, tty=body.size if body.tty else None))


async def _find(hosted: SandboxRecord, pid: int) -> Process:
    """Also one that came with a snapshot, or that another server or a client had started."""
    controller, known = await hosted.awake(), hosted.processes.get(pid)
    if known and not known._was_cut:
        return known
    return await _follow(hosted, lambda: process.attach(controller, _order(hosted, Program([])), pid))


@route("POST", PROCESSES, "run", ProcessInfo, status=201)
async def spawn(visit: Visiting, hosted: Owned, body: schemas.SpawnIn) -> Response:
    """Start a command, and answer once it has started."""
    visit.is_running_code = True
    started = await _spawn(hosted, body)
    return reply(ProcessInfo(pid=started.pid, argv=started.argv, tty=started.tty, running=started.running), 201)


@route("GET", PROCESSES, "run", list[ProcessInfo])
async def list_processes(hosted: Owned) -> Response:
    return reply([info for info, label in await process.commands(await hosted.awake()) if label is None])


@route("GET", f"{PROCESSES}/{{pid}}/output", "run", dict[str, Any])
async def read_output(visit: Visiting, hosted: Owned, pid: int) -> Response:
    """Lines of JSON: each piece of output that nobody has read, then the result. A slow reader slows the command."""
    followed = await _find(hosted, pid)
    visit.end_with_its_client()

    async def produce(write: Callable[[object], Awaitable[None]]) -> None:
        await write(None)
        async with aclosing(followed.__aiter__()) as pieces:
            async for piece in pieces:
                await write(piece)
        await write({"result": await terminals.ending_of(followed)})

    return responses.lines(visit.service, produce)


@route("POST", f"{PROCESSES}/{{pid}}/input", "run", takes_bytes=True)
async def write_input(visit: Visiting, request: Request, hosted: Owned, pid: int, close: bool = False) -> Response:
    """Write the body, of any size, to its standard input, and with `close` end that."""
    visit.is_running_code = True
    visit.stream_the_body(None)
    followed = await _find(hosted, pid)
    async for data in request.stream():
        if data:
            await followed.write(data)
    if close:
        await followed.close_stdin()
    return nothing()


@route("POST", f"{PROCESSES}/{{pid}}/signal", "run")
async def send_signal(hosted: Owned, pid: int, body: schemas.SignalIn | None = None) -> Response:
    """SIGKILL, the default, ends all that it started."""
    await (await _find(hosted, pid)).kill(body.signal if body else 9)
    return nothing()


@route("POST", f"{PROCESSES}/{{pid}}/resize", "run")
async def resize(hosted: Owned, pid: int, body: schemas.ResizeIn) -> Response:
    await (await _find(hosted, pid)).resize(*body.size)
    return nothing()


@route(WEBSOCKET, "/sandboxes/{sandbox}/terminal", "run")
async def terminal(
    visit: Visiting, socket: WebSocket, hosted: Owned, rows: Side = 24, columns: Side = 80, command: str = program.SHELL
) -> None:
    visit.is_running_code = True
    shell = await _spawn(hosted, schemas.SpawnIn(command=command, tty=True, size=[rows, columns]))
    try:
        await terminals.carry(visit.service, socket, hosted, shell)
    finally:
        hosted.processes.pop(shell.pid, None)
