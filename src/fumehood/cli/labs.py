"""`fumehood lab`."""

import argparse
import io
import json
import os
import shlex
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar
from urllib.parse import urlencode

from websockets.exceptions import WebSocketException

from fumehood._util import tasks
from fumehood._util.portal import Call
from fumehood.cli import parser, render, run, session
from fumehood.cli.connection import with_server
from fumehood.client.labs import Lab, Labs
from fumehood.labs.evidence import verify_evidence
from fumehood.labs.values import LabInfo, LabLink, LabRecipe
from fumehood.model import checks, encoding, text
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone
from fumehood.model.result import Output, Result
from fumehood.sandbox.exec import program
from fumehood.sandbox.fs import stdin

T = TypeVar("T")


def _with(arguments: argparse.Namespace, work: Callable[[Labs], Awaitable[T]], call: Call | None = None) -> T:
    return with_server(arguments, lambda server: work(server.Labs()), call)


def _in(arguments: argparse.Namespace, work: Callable[[Lab], Awaitable[T]], call: Call | None = None) -> T:
    async def whole(labs: Labs) -> T:
        return await work(await labs.get(arguments.lab))

    return _with(arguments, whole, call)


def _print(arguments: argparse.Namespace, value: object, plainly: str) -> int:
    print(encoding.dumps(value, indent=2) if arguments.json else text.printable(plainly), flush=True)
    return 0


def add(arguments: argparse.Namespace) -> int:
    added = _with(arguments, lambda labs: labs.add(arguments.directory, arguments.name, shared=arguments.shared))
    return _print(arguments, added, f"{added.name}  {added.digest}")


def recipes(arguments: argparse.Namespace) -> int:
    def row(each: LabRecipe) -> tuple[str, ...]:
        size, shared = f"{each.cpus} CPU, {text.format_size(each.memory_mib << 20)}", "yes" if each.shared else "no"
        return each.name, " ".join(each.services), size, shared, each.description[:60]

    found = _with(arguments, Labs.recipes)
    heading = ("NAME", "SERVICES", "SIZE", "SHARED", "DESCRIPTION")
    return render.print_listing(arguments, {"recipes": found}, heading, map(row, found))


def _for_each(arguments: argparse.Namespace, names: list[str], act: Callable[[Labs, str], Awaitable[object]]) -> int:
    """One that fails does not stop the rest."""

    async def work(labs: Labs) -> int:
        status = 0
        for name in names:
            try:
                await act(labs, name)
            except FumehoodError as error:
                render.print_error(error, as_json=False)
                status = parser.OWN_FAILURE
        return status

    return _with(arguments, work)


def rm(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, arguments.recipes, Labs.remove)


def down(arguments: argparse.Namespace) -> int:
    async def end(labs: Labs, name: str) -> None:
        await (await labs.get(name)).down(purge=arguments.purge)

    return _for_each(arguments, arguments.labs, end)


def up(arguments: argparse.Namespace) -> int:
    given = {name: getattr(arguments, name) for name in ("name", "intent", "lifetime")}
    given |= {"variables": run.variables(arguments.env, "--env"), "wait": not arguments.detach}
    is_a_path = arguments.recipe.startswith(".") or {"/", os.sep} & set(arguments.recipe)

    async def work(labs: Labs) -> LabInfo:
        recipe = await labs.add(arguments.recipe) if is_a_path else arguments.recipe
        return await (await labs.up(recipe, **given)).status()

    if (info := _with(arguments, work)).isolation == "emulated":
        print("fumehood: this lab is emulated, which is for development alone", file=sys.stderr)
    return _print(arguments, info, info.id)


def ls(arguments: argparse.Namespace) -> int:
    def row(each: LabInfo) -> tuple[str, ...]:
        note = (each.reason or each.step or each.intent).partition("\n")[0][:70]
        return each.id, each.name or "", each.recipe, each.state, render.moment(each.created), note

    found = _with(arguments, lambda labs: labs.list(ended=arguments.all))
    if arguments.quiet and not arguments.json:
        print("".join(f"{each.id}\n" for each in found), end="")
        return 0
    heading = ("ID", "NAME", "RECIPE", "STATE", "CREATED", "NOTE")
    return render.print_listing(arguments, {"labs": found}, heading, map(row, found))


def _tell(arguments: argparse.Namespace, info: LabInfo) -> int:
    facts = {name: getattr(info, name) for name in ("id", "name", "recipe", "intent", "state", "reason", "hint")}
    facts["step"] = info.step and f"{info.step}  {info.detail}"
    facts["backend"] = info.backend and f"{info.backend} ({info.isolation}){', forked' * info.forked}"
    facts |= {name: (when := getattr(info, name)) and render.moment(when) for name in ("created", "expires", "ended")}
    facts |= {"services": " ".join(info.services), "exposes": ", ".join(f"{a} ({b})" for a, b in info.expose.items())}
    facts["outputs"] = "\n".join(map("=".join, info.outputs.items()))
    lines = (f"{name:9} {value}".replace("\n", "\n" + " " * 10) for name, value in facts.items() if value)
    return _print(arguments, info, "\n".join(lines))


def status(arguments: argparse.Namespace) -> int:
    return _tell(arguments, _in(arguments, Lab.status))


def reset(arguments: argparse.Namespace) -> int:
    return _tell(arguments, _in(arguments, Lab.reset))


def logs(arguments: argparse.Namespace) -> int:
    tail = checks.checked("--tail", checks.integer(1, 100_000), arguments.tail)
    print(text.printable(_in(arguments, lambda lab: lab.logs(arguments.service, tail=tail))), end="")
    return 0


def open(arguments: argparse.Namespace) -> int:
    if arguments.forward:
        return _forward(arguments)
    if arguments.name or arguments.terminal:
        link = _in(
            arguments, lambda lab: lab.open(arguments.name, terminal=arguments.terminal, expires_in=arguments.expires)
        )
        return _print(arguments, link, link.url)

    async def work(lab: Lab) -> list[tuple[str, LabLink]]:
        info, expires = await lab.status(), arguments.expires
        pages = [
            (name, await lab.open(name, expires_in=expires)) for name, kind in info.expose.items() if kind != "tcp"
        ]
        return pages + [(name, await lab.open(terminal=name, expires_in=expires)) for name in info.services]

    found = _in(arguments, work)
    fields = {"links": [{"name": name, **vars(link)} for name, link in found]}
    return render.print_listing(arguments, fields, ("NAME", "KIND", "LINK"), ((a, b.kind, b.url) for a, b in found))


def _forward(arguments: argparse.Namespace) -> int:
    if not arguments.name or arguments.terminal:
        raise InvalidInput("--forward needs the name of what the recipe exposes", "`fumehood lab status` lists them.")
    host, _, port = arguments.forward.rpartition(":")

    async def work(lab: Lab) -> None:
        await lab.wait()
        async with lab.forward(arguments.name, host_port=port, host=host or "127.0.0.1") as tunnel:
            _print(arguments, {"host": tunnel.host, "port": tunnel.port}, tunnel.url.removeprefix("http://"))
            await lab._follow(["ending", "ended", "failed"])

    _in(arguments, work)
    return 0


def evidence(arguments: argparse.Namespace) -> int:
    async def work(lab: Lab) -> int:
        path = arguments.output or f"lab-{lab.id}-{time.strftime('%Y%m%d-%H%M%S')}.zip"
        told = await lab.evidence(path)
        for name, cause in told.missing.items():
            print(text.printable(f"fumehood: it lacks {name}: {cause}"), file=sys.stderr)
        return _print(arguments, {"path": path, **vars(told)}, path)

    return _in(arguments, work)


def verify(arguments: argparse.Namespace) -> int:
    render.print_json(verify_evidence(arguments.path, arguments.key or _with(arguments, Labs.evidence_key)))
    return 0


def exec(arguments: argparse.Namespace) -> int:
    arguments.lab, service, *command = arguments.program if len(arguments.program) > 1 else ("", "")
    command = command[1:] if command[:1] == ["--"] else command
    if not service or not (command or arguments.tty):
        raise InvalidInput("exec needs a lab, a service and a command", "For example: fumehood lab exec my-lab web ls")
    call = Call()
    if arguments.tty:
        for flag in filter(vars(arguments).get, ("json", "env", "cwd", "timeout")):
            raise InvalidInput(f"--{flag} does not go with a terminal", "Leave out one of them.")
        query = {"service": service, "command": f"exec {shlex.join(command)}" if command else program.SHELL}
        query |= {"user": arguments.user} if arguments.user else {}
        return _in(arguments, lambda lab: _terminal(lab, query, call.in_this_thread(run.pass_on)), call).exit_code
    given = {"user": arguments.user, "cwd": arguments.cwd, "env": run.variables(arguments.env, "--env")}
    given |= {"stdin": sys.stdin.buffer.read() if arguments.interactive else b"", "timeout": arguments.timeout}
    given["on_output"] = None if arguments.json else call.in_this_thread(run.pass_on)
    result = _in(arguments, lambda lab: lab.exec(service, command, **given), call)
    return run.conclude_exec(result, as_json=arguments.json)


async def _terminal(lab: Lab, query: dict[str, str], show: Callable[[Output], Awaitable[None]]) -> Result:
    size = dict(zip(("rows", "columns"), session.terminal_size(), strict=True))
    async with await lab._server.websocket(f"{lab._path}/terminal?{urlencode(query | size)}") as line:

        async def type_in() -> None:
            async for data in stdin.chunks(io.FileIO(0, closefd=False)):
                await line.send(data)
            await line.send(b"\x04")

        sizes = session.follow_the_size(lambda *size: line.send(json.dumps({"size": size})))
        with session.raw(), suppress(WebSocketException):
            async with tasks.background(type_in()), tasks.background(sizes):
                async for message in line:
                    if isinstance(message, bytes):
                        await show(Output(stream="stdout", data=message, text=""))
                    elif "error" in (told := json.loads(message)):
                        raise encoding.error_from(told)
                    else:
                        return encoding.result_from(told["result"])
    raise SandboxGone("the terminal was cut", "The lab may have been reset or ended.")
