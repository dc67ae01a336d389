"""envd's process service."""

import base64
import functools
from typing import Annotated, Literal

from fastapi import Header, Request
from pydantic import BeforeValidator, Field
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.sandbox import process, sandbox
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.server.e2b import connect, entries, errors
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.commands import Command, Commands
from fumehood.server.e2b.inside import Entered, Inside
from fumehood.server.e2b.routes.table import route
from fumehood.server.http.responses import reply

SERVICE = "/process.Process"
PULSE = 20

_Bytes = Annotated[bytes, BeforeValidator(lambda given: base64.b64decode(str(given) + "==", b"-_"))]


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


class Chosen(Body):
    process: _Selector


class Data(Body):
    input: _Input


class SendInput(Chosen, Data):
    pass


class StreamInput(Body):
    start: Chosen | None = None
    data: Data | None = None


class SendSignal(Chosen):
    signal: Literal["SIGNAL_SIGKILL", "SIGNAL_SIGTERM", 9, 15]


class Update(Chosen):
    pty: _Terminal | None = None


async def only_message(request: Request) -> object:
    found = [each async for each in connect.messages(request.stream())]
    return found[0] if found else {}


def _order(inside: Inside, what: Program, **given: object) -> ExecRequest:
    controller = inside.controller
    return sandbox.order_for(
        controller.choice, controller.settings, what, {"max_output_bytes": 0, **given}, is_alone=False
    )


async def _find(inside: Inside, wanted: _Selector) -> Command:
    """Also one that came with a snapshot, or that an earlier server had started."""
    commands = inside.held(Commands)
    async with commands.attaching:
        for each in commands.values():
            if wanted.pid == each.process.pid or (wanted.tag and wanted.tag == each.description.get("tag")):
                return each
        for description in await _others(inside):
            if (pid := description["pid"]) == wanted.pid:
                attach = functools.partial(
                    process.attach, inside.controller, _order(inside, Program([]), timeout=None), pid
                )
                return await commands.add(inside.controller, attach, description)
    raise NotFound(f"no command that is running has the pid or tag {wanted.pid or wanted.tag!r:.80}")


async def _others(inside: Inside) -> list[Fields]:
    listed = [info for info, label in await process.commands(inside.controller) if info.running and label is None]
    return [
        {"pid": each.pid, "config": {"cmd": "".join(each.argv[:1]), "args": each.argv[1:]}}
        for each in listed
        if each.pid not in inside.held(Commands)
    ]


async def _follow(command: Command, tell: connect.Tell, *, ends_input: bool = False) -> None:
    with command.followed() as events:

        async def pass_on() -> None:
            await tell({"event": {"start": {"pid": command.process.pid}}})
            while not isinstance(event := await events.get(), FumehoodError):
                await tell({"event": event})
                if "end" in event:
                    return
            raise event

        if ends_input:
            await command.process.close_stdin()
        await connect.with_pulse(pass_on(), lambda: tell({"event": {"keepalive": {}}}), PULSE)


@route("POST", f"{SERVICE}/Start", "run")
async def start(inside: Entered, request: Request, connect_timeout_ms: Annotated[int, Header(ge=0)] = 0) -> Response:
    """The call's deadline is the command's. If the client only leaves, the command goes on."""
    body, account = Start.parse(await only_message(request)), inside.hosted.tenant.account
    inside.visit.is_running_code, config = True, body.process
    account.check_cpu_time()
    account.count("programs")
    cwd = await inside.path(config.cwd)
    if config.cwd:
        async with inside.mover() as mover:
            if not (there := await entries.perhaps_at(mover, cwd)) or not there.is_directory:
                raise InvalidInput(f"cwd '{cwd}' does not exist", "Make it first.")
    name = "root" if inside.user == "0" else inside.user
    given = {"cwd": cwd, "user": inside.user, "env": {"USER": name, "LOGNAME": name} | config.envs}
    order = _order(
        inside, program.from_command([config.cmd, *config.args]), timeout=connect_timeout_ms / 1000 or None, **given
    )
    size = process.terminal_size((body.pty.size.rows, body.pty.size.cols)) if body.pty else None
    spawn = functools.partial(process.spawn, inside.controller, order, tty=size)
    description = {"config": config.model_dump(exclude_defaults=True)} | ({"tag": body.tag} if body.tag else {})

    async def produce(tell: connect.Tell) -> None:
        command = await inside.held(Commands).add(inside.controller, spawn, description)
        await _follow(command, tell, ends_input=not body.stdin and not body.pty)

    return connect.stream(inside.visit, produce, functools.partial(errors.for_a_call, inside.visit.service))


@route("POST", f"{SERVICE}/Connect", "run")
async def follow(inside: Entered, request: Request) -> Response:
    body, inside.visit.only_reads = Chosen.parse(await only_message(request)), True

    async def produce(tell: connect.Tell) -> None:
        await _follow(await _find(inside, body.process), tell)

    return connect.stream(inside.visit, produce, functools.partial(errors.for_a_call, inside.visit.service))


@route("POST", f"{SERVICE}/List", "run")
async def list_processes(inside: Entered) -> Response:
    inside.visit.only_reads, others = True, await _others(inside)
    return reply({"processes": [*(each.description for each in inside.held(Commands).values()), *others]})


@route("POST", f"{SERVICE}/SendInput", "run")
async def send_input(inside: Entered, body: SendInput) -> Response:
    inside.visit.is_running_code = True
    await (await _find(inside, body.process)).process.write(body.input.stdin or body.input.pty)
    return reply({})


@route("POST", f"{SERVICE}/StreamInput", "run")
async def stream_input(inside: Entered, request: Request) -> Response:
    inside.visit.is_running_code, command = True, None
    inside.visit.stream_the_body(None)
    async for message in connect.messages(request.stream()):
        event = StreamInput.parse(message)
        command = await _find(inside, event.start.process) if event.start else command
        if event.data and not command:
            raise InvalidInput("there is input, and no command for it", "Send `start` first.")
        if event.data and command:
            await command.process.write(event.data.input.stdin or event.data.input.pty)
    return Response(connect.frame({}) + connect.ending(), media_type=connect.MEDIA_TYPE)


@route("POST", f"{SERVICE}/CloseStdin", "run")
async def close_stdin(inside: Entered, body: Chosen) -> Response:
    inside.visit.is_running_code = True
    await (await _find(inside, body.process)).process.close_stdin()
    return reply({})


@route("POST", f"{SERVICE}/SendSignal", "run")
async def send_signal(inside: Entered, body: SendSignal) -> Response:
    number = body.signal.removeprefix("SIGNAL_") if isinstance(body.signal, str) else body.signal
    await (await _find(inside, body.process)).process.kill(number)
    return reply({})


@route("POST", f"{SERVICE}/Update", "run")
async def resize(inside: Entered, body: Update) -> Response:
    inside.visit.is_running_code, command = True, await _find(inside, body.process)
    if body.pty:
        await command.process.resize(body.pty.size.rows, body.pty.size.cols)
    return reply({})
