"""The commands for sandboxes that outlive one command."""

import argparse
import dataclasses
import io
import os
import posixpath
import re
import sys
from pathlib import Path
from typing import Any

from fumehood import config
from fumehood._util.portal import Call
from fumehood.cli import network, parser, render, run, session
from fumehood.cli.connection import request, with_server
from fumehood.client.remote import Remote
from fumehood.client.transport import segment
from fumehood.config.arguments import LiveArguments
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.result import Result
from fumehood.sandbox.exec import program, runner


def _path(arguments: argparse.Namespace, action: str) -> str:
    return f"/sandboxes/{segment(arguments.sandbox)}/{action}"


def _labels(assignments: list[str]) -> dict[str, str | None]:
    return {name: value if equals else None for name, equals, value in (each.partition("=") for each in assignments)}


def live_options(arguments: argparse.Namespace) -> encoding.Fields:
    arguments.env, arguments.mounts = run.variables(arguments.env, "--env"), run.mounts(arguments) or None
    arguments.network = network.from_flags(arguments)
    arguments.image = run.with_packages(config.from_flags(vars(arguments)).options, arguments, None).image
    return {name: value for name, value in vars(arguments).items() if name in LiveArguments.__optional_keys__}


def create(arguments: argparse.Namespace) -> int:
    given = live_options(arguments) | {"snapshot": arguments.snapshot, "wake": arguments.wake}
    labels = {name: value or "" for name, value in _labels(arguments.label).items()}
    if arguments.ensure and not arguments.name:
        raise InvalidInput("--ensure needs a name", "Add --name NAME.")

    async def work(server: Remote) -> encoding.Fields:
        sandbox = await (server.ensure if arguments.ensure else server.create)(arguments.name, labels=labels, **given)
        described: encoding.Fields = await server._server.call("GET", f"/sandboxes/{sandbox.id}")
        return described

    made = with_server(arguments, work)
    print(encoding.dumps(made, indent=2) if arguments.json else made["id"])
    return 0


def exec(arguments: argparse.Namespace) -> int:
    reference, *command = arguments.program or [None]
    command = command[1:] if command[:1] == ["--"] else command
    if not reference or not (command or arguments.tty):
        raise InvalidInput("exec needs a sandbox and a command", "For example: fumehood exec my-sandbox -- ls -l")
    if arguments.tty and arguments.json:
        raise InvalidInput("--json cannot share the screen with a terminal", "Leave out one of them.")
    call, timeout = Call(), None if (arguments.timeout or "none").lower() == "none" else arguments.timeout
    given = {
        "env": run.variables(arguments.env, "--env"),
        "user": arguments.user,
        "cwd": arguments.cwd,
        "timeout": timeout,
    }
    if sys.stdin and not run.in_the_background():
        given["stdin"] = io.FileIO(0, closefd=False)
    if not arguments.json:
        given |= {"on_output": call.in_this_thread(run.pass_on), "max_output_bytes": 0}

    async def work(server: Remote) -> Result:
        sandbox = await server.sandbox(reference)
        request = sandbox._controller.request(program.from_command(command or program.SHELL), given)
        if arguments.json:
            return await runner.execute(sandbox._controller.use(), request)
        result = await session.stream(sandbox._controller, request, tty=arguments.tty)
        return dataclasses.replace(result, truncated=False)  # None was kept, but all was passed on.

    result = with_server(arguments, work, call)
    return run.conclude_exec(result, as_json=arguments.json)


def _split(place: str) -> tuple[str | None, str]:
    """A host's path with a colon has a slash before that, or is a drive's."""
    found = re.fullmatch(r"([A-Za-z0-9][A-Za-z0-9_.-]*):(.*)", place, re.DOTALL)
    return (found[1], found[2] or ".") if found and not os.path.splitdrive(place)[0] else (None, place)


def cp(arguments: argparse.Namespace) -> int:
    """As `docker cp`: a directory goes inside a target that exists, unless it ends in `/.`."""
    (origin, source), (destination, target) = _split(arguments.source), _split(arguments.target)
    if not (reference := origin or destination) or (origin and destination):
        raise InvalidInput(
            "one side of cp must be in a sandbox, and one here", "For example: fumehood cp data.csv my-sandbox:/tmp"
        )
    name = posixpath.basename(source.replace(os.sep, "/").rstrip("/"))
    goes_inside = name not in ("", ".", "..")

    async def work(server: Remote) -> None:
        files = (await server.sandbox(reference)).files
        if origin:
            is_directory = (await files.stat(source, follow_links=True)).is_dir
            is_inside = goes_inside and (os.path.isdir(target) or (target.endswith("/") and not is_directory))
            await files.download(source, Path(target, name) if is_inside else target)
        else:
            is_inside = goes_inside and os.path.isdir(source) and await files.exists(target)
            await files.upload(source, posixpath.join(target, name) if is_inside else target)

    with_server(arguments, work)
    return 0


def ls(arguments: argparse.Namespace) -> int:
    found = with_server(
        arguments, lambda server: server.list_sandboxes(labels=_labels(arguments.label), closed=arguments.all)
    )
    if arguments.json:
        render.print_json({"sandboxes": found})
    elif arguments.quiet:
        print("".join(f"{each.id}\n" for each in found), end="")
    else:
        rows = [
            (
                *(each.id, each.name or "", each.status, each.image, each.backend, render.moment(each.created)),
                (each.reason or "").partition("\n")[0] or " ".join(map("=".join, each.labels.items())),
            )
            for each in found
        ]
        render.print_table(("ID", "NAME", "STATUS", "IMAGE", "BACKEND", "CREATED", "LABELS"), rows)
    return 0


def _for_each(arguments: argparse.Namespace, method: str, action: str, **query: Any) -> int:
    """One that fails does not stop the rest."""

    async def work(server: Remote) -> int:
        status = 0
        for reference in arguments.sandboxes:
            try:
                await server._server.call(method, f"/sandboxes/{segment(reference)}{action}", **query)
            except FumehoodError as error:
                print(f"fumehood: {error}", file=sys.stderr)
                status = parser.OWN_FAILURE
        return status

    return with_server(arguments, work)


def rm(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "DELETE", "", force=arguments.force)


def pause(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "POST", "/pause")


def resume(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "POST", "/resume")


def snapshot(arguments: argparse.Namespace) -> int:
    made = request(arguments, "POST", _path(arguments, "snapshot"), {"name": arguments.name})
    print(encoding.dumps(made, indent=2) if arguments.json else made["name"])
    return 0


def fork(arguments: argparse.Namespace) -> int:
    made = request(arguments, "POST", _path(arguments, "fork"), {"count": arguments.count})
    print(encoding.dumps(made, indent=2) if arguments.json else "\n".join(each["id"] for each in made))
    return 0
