"""The commands for sandboxes that outlive one command."""

import argparse
import dataclasses
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from fumehood import config
from fumehood._util.portal import Call
from fumehood.cli import network, ports, render, run, session
from fumehood.cli.connection import for_each, request, with_server
from fumehood.client.remote import Remote
from fumehood.client.requests import ask_on_server
from fumehood.client.transport import segment
from fumehood.config.arguments import LiveArguments
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.policy import Ask
from fumehood.model.result import Result
from fumehood.model.values import SandboxInfo
from fumehood.sandbox.exec import program, runner


def _labels(assignments: list[str]) -> dict[str, str | None]:
    return {name: value if equals else None for name, equals, value in (each.partition("=") for each in assignments)}


def live_options(arguments: argparse.Namespace, ask: Ask | None = None) -> encoding.Fields:
    arguments.env, arguments.mounts = run.variables(arguments.env, "--env"), run.mounts(arguments) or None
    arguments.network = network.from_flags(arguments, ask)
    arguments.image = run.with_packages(config.from_flags(vars(arguments)).options, arguments, None).image
    return {name: value for name, value in vars(arguments).items() if name in LiveArguments.__optional_keys__}


def create(arguments: argparse.Namespace) -> None:
    given = live_options(arguments, ask_on_server if arguments.ask else None)
    given |= {"snapshot": arguments.snapshot, "wake": arguments.wake}
    labels = {name: value or "" for name, value in _labels(arguments.label).items()}
    if arguments.ensure and not arguments.name:
        raise InvalidInput("--ensure needs a name", "Add --name NAME.")

    async def work(server: Remote) -> Any:
        sandbox = await (server.ensure if arguments.ensure else server.create)(arguments.name, labels=labels, **given)
        return await server._server.call("GET", f"/sandboxes/{sandbox.id}")

    list(map(network.parse_publish, arguments.publish))  # Refuse a bad one before the sandbox exists.
    made = with_server(arguments, work)
    if arguments.ask and made.get("ask"):
        render.warn("answer its connections in the server's console, or at /api/v1/connection-requests")
    if arguments.publish:
        try:
            render.warn(ports.describe(ports.in_the_background(arguments, made["id"], arguments.publish)))
        except FumehoodError as error:
            raise InvalidInput(
                f"{made['id']} was created, but {error.cause}", "Forward it with `fumehood port`."
            ) from None
    render.print_result(arguments, made, made["id"])


def exec(arguments: argparse.Namespace) -> int:
    reference, *command = arguments.program or [None]
    command = command[1:] if command[:1] == ["--"] else command
    if not reference or not (command or arguments.tty):
        raise InvalidInput("exec needs a sandbox and a command", "For example: fumehood exec my-sandbox -- ls -l")
    given = {"env": run.variables(arguments.env, "--env"), "user": arguments.user, "cwd": arguments.cwd}
    if arguments.detach:
        return _exec_detached(arguments, reference, command, given)
    call = Call()
    given |= {"timeout": run.timeout(arguments), **run.stdio_arguments(arguments, call)}
    if not arguments.json:
        given["max_output_bytes"] = 0

    async def work(server: Remote) -> Result:
        sandbox = await server.sandbox(reference)
        exec_request = sandbox._controller.request(program.from_command(command or program.SHELL), given)
        if arguments.json:
            return await runner.execute(sandbox._controller.use(), exec_request)
        result = await session.stream(sandbox._controller, exec_request, tty=arguments.tty)
        return dataclasses.replace(result, truncated=False)  # The output was streamed in full, though none was kept.

    return run.report_exec(with_server(arguments, work, call), as_json=arguments.json)


def _exec_detached(arguments: argparse.Namespace, reference: str, command: list[str], given: encoding.Fields) -> int:
    if run.timeout(arguments):
        raise InvalidInput("nothing would enforce the timeout of a detached command", "Run it under `timeout`.")

    async def work(server: Remote) -> int:
        started = await (await server.sandbox(reference)).spawn(command or program.SHELL, tty=arguments.tty, **given)
        await started._detach()
        return started.pid

    pid = with_server(arguments, work)
    render.print_result(arguments, {"pid": pid}, str(pid))
    return 0


def _split(place: str) -> tuple[str | None, str]:
    """Split `SANDBOX:PATH`. A host path with a colon must have a slash before it, or start with a drive letter."""
    found = re.fullmatch(r"([A-Za-z0-9][A-Za-z0-9_.-]*):(.*)", place, re.DOTALL)
    return (found[1], found[2] or ".") if found and not os.path.splitdrive(place)[0] else (None, place)


def cp(arguments: argparse.Namespace) -> None:
    """Copy as `docker cp` does: a directory goes inside an existing target, unless it ends in `/.`."""
    (origin, source), (destination, target) = _split(arguments.source), _split(arguments.target)
    if not (reference := origin or destination) or (origin and destination):
        hint = "For example: fumehood cp data.csv my-sandbox:/tmp"
        raise InvalidInput("one side of cp must be in a sandbox, and one here", hint)
    name = posixpath.basename(source.replace(os.sep, "/").rstrip("/"))
    goes_inside = name not in ("", ".", "..")

    async def work(server: Remote) -> None:
        files = (await server.sandbox(reference)).files
        if origin:
            is_directory = (await files.stat(source, follow_links=True)).is_dir
            is_inside = goes_inside and (os.path.isdir(target) or (target.endswith("/") and not is_directory))
            if skipped := (await files.download(source, Path(target, name) if is_inside else target)).skipped:
                count = text.format_count(len(skipped), "pipe, socket or device:", "pipes, sockets or devices, such as")
                render.warn(f"left out {count} {skipped[0]!r:.200}")
        else:
            is_inside = goes_inside and os.path.isdir(source) and await files.exists(target)
            await files.upload(source, posixpath.join(target, name) if is_inside else target)

    with_server(arguments, work)


def ls(arguments: argparse.Namespace) -> None:
    def row(each: SandboxInfo) -> tuple[str, ...]:
        note = (each.reason or "").partition("\n")[0] or " ".join(map("=".join, each.labels.items()))
        return each.id, each.name or "", each.status, each.image, each.backend, render.format_time(each.created), note

    labels = _labels(arguments.label)
    found = with_server(arguments, lambda server: server.list_sandboxes(labels=labels, closed=arguments.all))
    if arguments.quiet and not arguments.json:
        print("".join(f"{each.id}\n" for each in found), end="")
    else:
        heading = ("ID", "NAME", "STATUS", "IMAGE", "BACKEND", "CREATED", "LABELS")
        render.print_listing(arguments, {"sandboxes": found}, heading, map(row, found))


def _for_each(arguments: argparse.Namespace, method: str, action: str, body: Any = None, **query: Any) -> int:
    async def act(server: Remote, reference: str) -> None:
        await server._server.call(method, f"/sandboxes/{segment(reference)}{action}", body, **query)

    return for_each(arguments, arguments.sandboxes, act)


def rm(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "DELETE", "", force=arguments.force)


def pause(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "POST", "/pause")


def resume(arguments: argparse.Namespace) -> int:
    return _for_each(arguments, "POST", "/resume", {"cold": True} if arguments.cold else None)


def fork(arguments: argparse.Namespace) -> None:
    made = request(arguments, "POST", f"/sandboxes/{segment(arguments.sandbox)}/fork", {"count": arguments.count})
    render.print_result(arguments, made, "\n".join(each["id"] for each in made))
