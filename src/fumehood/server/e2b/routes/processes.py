"""Routes for envd's process service."""

import base64
import functools
from typing import Annotated, Literal

from fastapi import Header, Request
from pydantic import BeforeValidator, Field
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.sandbox import process
from fumehood.sandbox.exec import program
from fumehood.server.e2b import connect, entries, errors, recovery
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.commands import Command, Commands
from fumehood.server.e2b.routes.table import CurrentSession, route
from fumehood.server.e2b.session import Session
from fumehood.server.http.dependencies import Auth, Context, Programs
from fumehood.server.http.responses import SendEvent, json_response

SERVICE = "/process.Process"

_Bytes = Annotated[bytes, BeforeValidator(lambda value: base64.b64decode(str(value) + "==", b"-_"))]


class _Config(Body):
    cmd: str
    args: list[str] = []
    envs: dict[str, str] = {}
    cwd: str = ""


class _Size(Body):
    rows: int = 24
    cols: int = 80


class _Terminal(Body):
    size: _Size = _Size()


class _Selector(Body):
    pid: int | None = None
    tag: str | None = None


class _Input(Body):
    stdin: _Bytes = b""
    pty: _Bytes = b""


class Start(Body):
    process: _Config
    pty: _Terminal | None = None
    tag: str | None = Field(None, max_length=256)
    stdin: bool = True


class Selected(Body):
    process: _Selector


class Data(Body):
    input: _Input


class SendInput(Selected, Data):
    pass


class StreamInput(Body):
    start: Selected | None = None
    data: Data | None = None


class SendSignal(Selected):
    signal: Literal["SIGNAL_SIGKILL", "SIGNAL_SIGTERM", 9, 15]


class Update(Selected):
    pty: _Terminal | None = None


async def _find(session: Session, wanted: _Selector, *, or_ended: bool = False) -> Command:
    """Return a running command. With `or_ended`, it may be one that ended while no server was following it."""

    def is_wanted(description: Fields) -> bool:
        return wanted.pid == description["pid"] or bool(wanted.tag and wanted.tag == description.get("tag"))

    commands = session.sandbox.attachment(Commands)
    async with commands.attaching:
        for each in commands.values():
            if is_wanted(each.description):
                return each
        for status in reversed(await recovery.unfollowed(session.sandbox)):
            if (status.running or or_ended) and is_wanted(recovery.describe(status)):
                return await recovery.attach(session.sandbox, status)
    raise NotFound(f"no running command has the pid or tag {wanted.pid or wanted.tag!r:.80}")


async def _follow(command: Command, send: SendEvent, *, ends_input: bool = False) -> None:
    with command.followed() as events:

        async def forward() -> None:
            await send({"event": {"start": {"pid": command.process.pid}}})
            while not isinstance(event := await events.get(), FumehoodError):
                await send({"event": event})
                if "end" in event:
                    return
            raise event

        if ends_input:
            await command.process.close_stdin()
        await connect.with_keepalive(forward(), send, {"event": {"keepalive": {}}})


@route("POST", f"{SERVICE}/Start", "run", runs_code=True)
async def start(
    ctx: Context,
    session: CurrentSession,
    caller: Auth,
    programs: Programs,
    request: Request,
    connect_timeout_ms: Annotated[int, Header(ge=0)] = 0,
) -> Response:
    """Start a command, with the call's deadline as its timeout. It keeps running if the client disconnects."""
    config = (body := Start.parse(await connect.only_message(request))).process
    programs.admit(caller)
    cwd = await session.path(config.cwd)
    if config.cwd:
        async with session.files() as files:
            if not (existing := await entries.find(files, cwd)) or not existing.is_directory:
                raise InvalidInput(f"cwd '{cwd}' does not exist", "Create it first.")
    name = "root" if session.user == "0" else session.user
    options: Fields = {"cwd": cwd, "user": session.user, "env": {"USER": name, "LOGNAME": name} | config.envs}
    options |= {"timeout": connect_timeout_ms / 1000 or None, "max_output_bytes": 0}
    command_request = session.controller.request(program.from_command([config.cmd, *config.args]), options)
    size = process.terminal_size((body.pty.size.rows, body.pty.size.cols)) if body.pty else None
    spawn = functools.partial(process.spawn, session.controller, command_request, tty=size)
    description = {"config": config.model_dump(exclude_defaults=True)} | ({"tag": body.tag} if body.tag else {})
    recovery.make_durable(command_request, session.sandbox, description)

    async def produce(send: SendEvent) -> None:
        command = await session.sandbox.attachment(Commands).add(session.controller, spawn, description)
        await _follow(command, send, ends_input=not body.stdin and not body.pty)

    return errors.rpc_stream(ctx, produce)


@route("POST", f"{SERVICE}/Connect", "run", only_reads=True)
async def follow(ctx: Context, session: CurrentSession, request: Request) -> Response:
    body = Selected.parse(await connect.only_message(request))

    async def produce(send: SendEvent) -> None:
        await _follow(await _find(session, body.process, or_ended=True), send)

    return errors.rpc_stream(ctx, produce)


@route("POST", f"{SERVICE}/List", "run", only_reads=True)
async def list_processes(session: CurrentSession) -> Response:
    unfollowed = await recovery.unfollowed(session.sandbox)
    others = [recovery.describe(each) for each in unfollowed if each.running]
    followed = session.sandbox.attachment(Commands).values()
    return json_response({"processes": [*(each.description for each in followed), *others]})


@route("POST", f"{SERVICE}/SendInput", "run", runs_code=True)
async def send_input(session: CurrentSession, body: SendInput) -> Response:
    await (await _find(session, body.process)).process.write(body.input.stdin or body.input.pty)
    return json_response({})


@route("POST", f"{SERVICE}/StreamInput", "run", runs_code=True)
async def stream_input(ctx: Context, session: CurrentSession, request: Request) -> Response:
    command = None
    ctx.stream_body(None)
    async for message in connect.messages(request.stream()):
        event = StreamInput.parse(message)
        command = await _find(session, event.start.process) if event.start else command
        if event.data and not command:
            raise InvalidInput("there is input, and no command for it", "Send `start` first.")
        if event.data and command:
            await command.process.write(event.data.input.stdin or event.data.input.pty)
    return Response(connect.frame({}) + connect.trailer(), media_type=connect.MEDIA_TYPE)


@route("POST", f"{SERVICE}/CloseStdin", "run", runs_code=True)
async def close_stdin(session: CurrentSession, body: Selected) -> Response:
    await (await _find(session, body.process)).process.close_stdin()
    return json_response({})


@route("POST", f"{SERVICE}/SendSignal", "run")
async def send_signal(session: CurrentSession, body: SendSignal) -> Response:
    number = body.signal.removeprefix("SIGNAL_") if isinstance(body.signal, str) else body.signal
    await (await _find(session, body.process)).process.kill(number)
    return json_response({})


@route("POST", f"{SERVICE}/Update", "run", runs_code=True)
async def resize(session: CurrentSession, body: Update) -> Response:
    command = await _find(session, body.process)
    if body.pty:
        await command.process.resize(body.pty.size.rows, body.pty.size.cols)
    return json_response({})
