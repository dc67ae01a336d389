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
from fumehood.cli import render, run, session
from fumehood.cli.connection import for_each, with_server
from fumehood.client.labs import Lab, Labs
from fumehood.client.remote import Remote
from fumehood.labs.evidence import verify_evidence
from fumehood.labs.values import LabInfo, LabLink, LabRecipe
from fumehood.model import checks, encoding, text
from fumehood.model.errors import InvalidInput, SandboxGone
from fumehood.model.result import Output, Result
from fumehood.sandbox.exec import program
from fumehood.sandbox.fs import stdin

T = TypeVar("T")


def _with_labs(arguments: argparse.Namespace, work: Callable[[Labs], Awaitable[T]]) -> T:
    return with_server(arguments, lambda server: work(server.Labs()))


def _with_lab(arguments: argparse.Namespace, work: Callable[[Lab], Awaitable[T]], call: Call | None = None) -> T:
    async def find_and_work(server: Remote) -> T:
        return await work(await server.Labs().get(arguments.lab))

    return with_server(arguments, find_and_work, call)


def add(arguments: argparse.Namespace) -> None:
    added = _with_labs(arguments, lambda labs: labs.add(arguments.directory, arguments.name, shared=arguments.shared))
    render.print_result(arguments, added, f"{added.name}  {added.digest}")


def recipes(arguments: argparse.Namespace) -> None:
    def row(each: LabRecipe) -> tuple[str, ...]:
        size, shared = f"{each.cpus} CPU, {text.format_size(each.memory_mib << 20)}", "yes" if each.shared else "no"
        return each.name, " ".join(each.services), size, shared, each.description[:60]

    found = _with_labs(arguments, Labs.recipes)
    heading = ("NAME", "SERVICES", "SIZE", "SHARED", "DESCRIPTION")
    render.print_listing(arguments, {"recipes": found}, heading, map(row, found))


def rm(arguments: argparse.Namespace) -> int:
    return for_each(arguments, arguments.recipes, lambda server, name: server.Labs().remove(name))


def down(arguments: argparse.Namespace) -> int:
    async def end(server: Remote, name: str) -> None:
        await (await server.Labs().get(name)).down(purge=arguments.purge)

    return for_each(arguments, arguments.labs, end)


def up(arguments: argparse.Namespace) -> None:
    given = {name: getattr(arguments, name) for name in ("name", "intent", "lifetime")}
    given |= {"variables": run.variables(arguments.env, "--env"), "wait": not arguments.detach}
    is_path = arguments.recipe.startswith(".") or {"/", os.sep} & set(arguments.recipe)

    async def work(labs: Labs) -> LabInfo:
        recipe = await labs.add(arguments.recipe) if is_path else arguments.recipe
        return await (await labs.up(recipe, **given)).status()

    if (info := _with_labs(arguments, work)).isolation == "emulated":
        render.warn("this lab is emulated, which is for development only")
    render.print_result(arguments, info, info.id)


def ls(arguments: argparse.Namespace) -> None:
    def row(each: LabInfo) -> tuple[str, ...]:
        note = (each.reason or each.step or each.intent).partition("\n")[0][:70]
        return each.id, each.name or "", each.recipe, each.state, render.format_time(each.created), note

    found = _with_labs(arguments, lambda labs: labs.list(ended=arguments.all))
    if arguments.quiet and not arguments.json:
        print("".join(f"{each.id}\n" for each in found), end="")
    else:
        heading = ("ID", "NAME", "RECIPE", "STATE", "CREATED", "NOTE")
        render.print_listing(arguments, {"labs": found}, heading, map(row, found))


def _print_status(arguments: argparse.Namespace, info: LabInfo) -> None:
    facts = {name: getattr(info, name) for name in ("id", "name", "recipe", "intent", "state", "reason", "hint")}
    facts["step"] = info.step and f"{info.step}  {info.detail}"
    facts["backend"] = info.backend and f"{info.backend} ({info.isolation}){', forked' * info.forked}"
    for name in ("created", "expires", "ended"):
        facts[name] = getattr(info, name) and render.format_time(getattr(info, name))
    facts |= {"services": " ".join(info.services), "exposes": ", ".join(f"{a} ({b})" for a, b in info.expose.items())}
    facts["outputs"] = "\n".join(map("=".join, info.outputs.items()))
    lines = (f"{name:9} {value}".replace("\n", "\n" + " " * 10) for name, value in facts.items() if value)
    render.print_result(arguments, info, "\n".join(lines))


def status(arguments: argparse.Namespace) -> None:
    _print_status(arguments, _with_lab(arguments, Lab.status))


def reset(arguments: argparse.Namespace) -> None:
    _print_status(arguments, _with_lab(arguments, Lab.reset))


def logs(arguments: argparse.Namespace) -> None:
    tail = checks.checked("--tail", checks.integer(1, 100_000), arguments.tail)
    print(text.printable(_with_lab(arguments, lambda lab: lab.logs(arguments.service, tail=tail))), end="")


def open(arguments: argparse.Namespace) -> None:
    name, terminal = arguments.name, arguments.terminal
    if arguments.forward:
        _forward(arguments)
    elif name or terminal:
        link = _with_lab(arguments, lambda lab: lab.open(name, terminal=terminal, expires_in=arguments.expires))
        render.print_result(arguments, link, link.url)
    else:
        links = _with_lab(arguments, lambda lab: _all_links(lab, arguments.expires))
        fields = {"links": [{"name": name, **vars(link)} for name, link in links]}
        rows = ((name, link.kind, link.url) for name, link in links)
        render.print_listing(arguments, fields, ("NAME", "KIND", "LINK"), rows)


async def _all_links(lab: Lab, expires: float) -> list[tuple[str, LabLink]]:
    info = await lab.status()
    pages = [(name, await lab.open(name, expires_in=expires)) for name, kind in info.expose.items() if kind != "tcp"]
    return pages + [(name, await lab.open(terminal=name, expires_in=expires)) for name in info.services]


def _forward(arguments: argparse.Namespace) -> None:
    if not arguments.name or arguments.terminal:
        raise InvalidInput("--forward needs the name of what the recipe exposes", "`fumehood lab status` lists them.")
    host, _, port = arguments.forward.rpartition(":")

    async def work(lab: Lab) -> None:
        await lab.wait()
        async with lab.forward(arguments.name, host_port=port, host=host or "127.0.0.1") as tunnel:
            render.print_result(
                arguments, {"host": tunnel.host, "port": tunnel.port}, tunnel.url.removeprefix("http://")
            )
            await lab._wait_for(["ending", "ended", "failed"])

    _with_lab(arguments, work)


def evidence(arguments: argparse.Namespace) -> None:
    async def work(lab: Lab) -> None:
        path = arguments.output or f"lab-{lab.id}-{time.strftime('%Y%m%d-%H%M%S')}.zip"
        saved = await lab.evidence(path)
        for name, cause in saved.missing.items():
            render.warn(text.printable(f"the evidence lacks {name}: {cause}"))
        render.print_result(arguments, {"path": path, **vars(saved)}, path)

    _with_lab(arguments, work)


def verify(arguments: argparse.Namespace) -> None:
    render.print_json(verify_evidence(arguments.path, arguments.key or _with_labs(arguments, Labs.evidence_key)))


def exec(arguments: argparse.Namespace) -> int:
    arguments.lab, service, *command = arguments.program if len(arguments.program) > 1 else ("", "")
    command = command[1:] if command[:1] == ["--"] else command
    if not service or not (command or arguments.tty):
        raise InvalidInput("exec needs a lab, a service and a command", "For example: fumehood lab exec my-lab web ls")
    on_output = (call := Call()).in_this_thread(run.write_output)
    if arguments.tty:
        for flag in filter(vars(arguments).get, ("json", "env", "cwd", "timeout")):
            raise InvalidInput(f"--{flag} does not go with a terminal", "Leave out one of them.")
        query = {"service": service, "command": f"exec {shlex.join(command)}" if command else program.SHELL}
        query |= {"user": arguments.user} if arguments.user else {}
        return _with_lab(arguments, lambda lab: _terminal(lab, query, on_output), call).exit_code
    given = {"user": arguments.user, "cwd": arguments.cwd, "env": run.variables(arguments.env, "--env")}
    given |= {"stdin": sys.stdin.buffer.read() if arguments.interactive else b"", "timeout": arguments.timeout}
    given["on_output"] = None if arguments.json else on_output
    result = _with_lab(arguments, lambda lab: lab.exec(service, command, **given), call)
    return run.report_exec(result, as_json=arguments.json)


async def _terminal(lab: Lab, query: dict[str, str], show: Callable[[Output], Awaitable[None]]) -> Result:
    size = dict(zip(("rows", "columns"), session.terminal_size(), strict=True))
    async with await lab._server.websocket(f"{lab._path}/terminal?{urlencode(query | size)}") as socket:

        async def send_stdin() -> None:
            async for data in stdin.chunks(io.FileIO(0, closefd=False)):
                await socket.send(data)
            await socket.send(b"\x04")

        sizes = session.forward_resizes(lambda *size: socket.send(json.dumps({"size": size})))
        with session.raw_mode(), suppress(WebSocketException):
            async with tasks.background(send_stdin()), tasks.background(sizes):
                async for message in socket:
                    if isinstance(message, bytes):
                        await show(Output(stream="stdout", data=message, text=""))
                    elif "error" in (fields := json.loads(message)):
                        raise encoding.error_from(fields)
                    else:
                        return encoding.result_from(fields["result"])
    raise SandboxGone("the terminal was disconnected", "The lab may have been reset or ended.")
