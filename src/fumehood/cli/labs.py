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
from urllib.parse import urlencode

from websockets.exceptions import WebSocketException

from fumehood._sync.labs import Lab, Labs
from fumehood._sync.remote import Remote as BlockingRemote
from fumehood._util import tasks
from fumehood._util.portal import Call
from fumehood.cli import render, run, session
from fumehood.cli.connection import connect, for_each
from fumehood.client.labs import Lab as AsyncLab
from fumehood.client.remote import Remote
from fumehood.labs.evidence import verify_evidence
from fumehood.labs.values import LabInfo, LabRecipe
from fumehood.model import checks, encoding, text
from fumehood.model.errors import InvalidInput, SandboxGone
from fumehood.model.result import Output, Result
from fumehood.sandbox.exec import program
from fumehood.sandbox.fs import stdin


def _labs(arguments: argparse.Namespace) -> Labs:
    return BlockingRemote._wrap(connect(arguments))._close_at_exit().Labs()


def _lab(arguments: argparse.Namespace) -> Lab:
    return _labs(arguments).get(arguments.lab)


def add(arguments: argparse.Namespace) -> None:
    added = _labs(arguments).add(arguments.directory, arguments.name, shared=arguments.shared)
    render.print_result(arguments, added, f"{added.name}  {added.digest}")


def recipes(arguments: argparse.Namespace) -> None:
    def row(each: LabRecipe) -> tuple[str, ...]:
        size, shared = f"{each.cpus} CPU, {text.format_size(each.memory_mib << 20)}", "yes" if each.shared else "no"
        return each.name, " ".join(each.services), size, shared, each.description[:60]

    found = _labs(arguments).recipes()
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
    labs = _labs(arguments)
    info = labs.up(labs.add(arguments.recipe) if is_path else arguments.recipe, **given).status()
    if info.isolation == "emulated":
        render.warn("this lab is emulated, which is for development only")
    render.print_result(arguments, info, info.id)


def ls(arguments: argparse.Namespace) -> None:
    def row(each: LabInfo) -> tuple[str, ...]:
        note = (each.reason or each.step or each.intent).partition("\n")[0][:70]
        return each.id, each.name or "", each.recipe, each.state, render.format_time(each.created), note

    found = _labs(arguments).list(ended=arguments.all)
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
    _print_status(arguments, _lab(arguments).status())


def reset(arguments: argparse.Namespace) -> None:
    _print_status(arguments, _lab(arguments).reset())


def logs(arguments: argparse.Namespace) -> None:
    tail = checks.checked("--tail", checks.integer(1, 100_000), arguments.tail)
    print(text.printable(_lab(arguments).logs(arguments.service, tail=tail)), end="")


def open(arguments: argparse.Namespace) -> None:
    if arguments.forward:
        _forward(arguments)
    elif arguments.name or arguments.terminal:
        link = _lab(arguments).open(arguments.name, terminal=arguments.terminal, expires_in=arguments.expires)
        render.print_result(arguments, link, link.url)
    else:
        info, expires = (lab := _lab(arguments)).status(), arguments.expires
        links = [(name, lab.open(name, expires_in=expires)) for name, kind in info.expose.items() if kind != "tcp"]
        links += [(name, lab.open(terminal=name, expires_in=expires)) for name in info.services]
        fields = {"links": [{"name": name, **vars(link)} for name, link in links]}
        rows = ((name, link.kind, link.url) for name, link in links)
        render.print_listing(arguments, fields, ("NAME", "KIND", "LINK"), rows)


def _forward(arguments: argparse.Namespace) -> None:
    if not arguments.name or arguments.terminal:
        raise InvalidInput("--forward needs the name of what the recipe exposes", "`fumehood lab status` lists them.")
    host, _, port = arguments.forward.rpartition(":")
    (lab := _lab(arguments)).wait()
    with lab.forward(arguments.name, host_port=port, host=host or "127.0.0.1") as tunnel:
        render.print_result(arguments, {"host": tunnel.host, "port": tunnel.port}, tunnel.url.removeprefix("http://"))
        Call().wait(lab._inner._wait_for(["ending", "ended", "failed"]))


def evidence(arguments: argparse.Namespace) -> None:
    lab = _lab(arguments)
    saved = lab.evidence(path := arguments.output or f"lab-{lab.id}-{time.strftime('%Y%m%d-%H%M%S')}.zip")
    for name, cause in saved.missing.items():
        render.warn(text.printable(f"the evidence lacks {name}: {cause}"))
    render.print_result(arguments, {"path": path, **vars(saved)}, path)


def verify(arguments: argparse.Namespace) -> None:
    render.print_json(verify_evidence(arguments.path, arguments.key or _labs(arguments).evidence_key()))


def exec(arguments: argparse.Namespace) -> int:
    arguments.lab, service, *command = arguments.program if len(arguments.program) > 1 else ("", "")
    command = command[1:] if command[:1] == ["--"] else command
    if not service or not (command or arguments.tty):
        raise InvalidInput("exec needs a lab, a service and a command", "For example: fumehood lab exec my-lab web ls")
    if arguments.tty:
        for flag in filter(vars(arguments).get, ("json", "env", "cwd", "timeout")):
            raise InvalidInput(f"--{flag} does not go with a terminal", "Leave out one of them.")
        query = {"service": service, "command": f"exec {shlex.join(command)}" if command else program.SHELL}
        query |= {"user": arguments.user} if arguments.user else {}
        call = Call()
        return call.wait(_terminal(_lab(arguments)._inner, query, call.in_this_thread(run.write_output))).exit_code
    given = {"user": arguments.user, "cwd": arguments.cwd, "env": run.variables(arguments.env, "--env")}
    given |= {"stdin": sys.stdin.buffer.read() if arguments.interactive else b"", "timeout": arguments.timeout}
    given["on_output"] = None if arguments.json else run.write_output
    return run.report_exec(_lab(arguments).exec(service, command, **given), as_json=arguments.json)


async def _terminal(lab: AsyncLab, query: dict[str, str], show: Callable[[Output], Awaitable[None]]) -> Result:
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
