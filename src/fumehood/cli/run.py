"""`fumehood run`."""

import argparse
import dataclasses
import io
import os
import re
import select
import sys
from contextlib import suppress
from pathlib import Path

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.cli import network, output_dir, parser, render
from fumehood.config import SandboxOptions
from fumehood.config.arguments import RunArguments
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.model.image_spec import Image
from fumehood.model.languages import Language
from fumehood.model.result import Output, Result
from fumehood.model.values import Mount, Volume
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.plan import Plan

TIMED_OUT = 124


def shell(arguments: argparse.Namespace) -> int:
    arguments.program = ["--", "sh", "-c", program.SHELL]
    arguments.language = arguments.timeout = arguments.output_dir = None
    arguments.collect, arguments.entrypoint = [], False
    return run(arguments)


def run(arguments: argparse.Namespace) -> int:
    arguments.env, arguments.mounts = variables(arguments.env, "--env"), mounts(arguments)
    arguments.network, ports = network.from_flags(arguments), list(map(network.published, arguments.publish))
    _check_together(arguments)
    loaded = config.from_flags(vars(arguments))
    call = Call()
    given = RunArguments(files=_files(arguments.file), collect=arguments.collect, cwd=arguments.cwd)
    if arguments.timeout is not None or arguments.tty:
        given["timeout"] = None if (arguments.timeout or "none").lower() == "none" else arguments.timeout
    if sys.stdin and not in_the_background():
        given["stdin"] = io.FileIO(0, closefd=False)
    if not arguments.json:
        given["on_output"] = call.in_this_thread(pass_on)
    what = _program(arguments, loaded.host.languages)
    request = ExecRequest(what, with_packages(loaded.options, arguments, what.image), given)
    is_long_lived = arguments.tty or arguments.diff or arguments.write_back or ports
    plan = Plan.choose(Context(loaded.host), request.options, request.needs | ({"live"} if is_long_lived else set()))
    saving = arguments.collect and (arguments.output_dir or not arguments.json)
    directory = output_dir.prepare(Path(arguments.output_dir or "collected")) if saving else None

    diff = None
    try:
        with network.logging_to(arguments.network_log):
            if is_long_lived:
                from fumehood.cli import session

                result, diff = call.wait(
                    session.run(
                        plan, request, ports, tty=arguments.tty, diff=arguments.diff, apply=arguments.write_back
                    )
                )
            else:
                result = call.wait(oneshot.run(plan, request))
    except FumehoodError as error:
        if directory and error.result:
            with suppress(InvalidInput):  # The first error is the one to tell.
                output_dir.save(error.result, directory)
        raise
    if directory:
        output_dir.save(result, directory)
    if arguments.json:
        render.print_json(encoding.result_fields(result) | ({} if diff is None else dataclasses.asdict(diff)))
    else:
        network.tell_refusals(result)
        _name_limits(result, loaded.options, arguments)
        if diff is not None:
            render.print_diff(diff, patch=arguments.diff, applied=arguments.write_back)
    if diff and diff.conflicts and arguments.write_back:
        return parser.OWN_FAILURE
    return TIMED_OUT if result.timed_out else result.exit_code


def conclude_exec(result: Result, *, as_json: bool) -> int:
    """Tell how a command in a sandbox that lives on has ended, and return the exit code."""
    if as_json:
        render.print_json(encoding.result_fields(result))
    else:
        network.tell_refusals(result)
        for has_bitten, note in (
            (result.timed_out, "timed out; raise --timeout"),
            (result.out_of_memory, "out of memory"),
            (result.truncated, "the output was cut"),
        ):
            if has_bitten:
                print(f"fumehood: {note}", file=sys.stderr)
    return TIMED_OUT if result.timed_out else result.exit_code


def _check_together(arguments: argparse.Namespace) -> None:
    if (arguments.diff or arguments.write_back or arguments.ignore) and not arguments.workspace:
        raise InvalidInput("--diff, --write-back and --ignore need a workspace", "Add --workspace DIR.")
    if arguments.tty and arguments.json:
        raise InvalidInput("--json cannot share the screen with a terminal", "Leave out one of them.")


def with_packages(options: SandboxOptions, arguments: argparse.Namespace, usual: str | None) -> SandboxOptions:
    """`usual` is the image of the program's language."""
    if not (arguments.apt or arguments.pip or arguments.npm):
        return options
    # A comma parts packages, but not in `numpy>=1,<3` or `pandas[a,b]`.
    apt, pip, npm = (
        [each for value in values for each in re.split(r",(?![^[]*\])(?!\s*[<>=!~])", value)]
        for values in (arguments.apt, arguments.pip, arguments.npm)
    )
    base = options.image or (usual if usual not in (None, "@shell") else None)
    recipe = Image(str(base or ("@python" if pip else "@node" if npm else usual or "@python")))
    marked = {"explicit": options.explicit | {"image"}, "from_call": options.from_call | {"image"}}
    return options.replace(image=recipe.apt(apt).pip(pip).npm(npm), **marked)


def mounts(arguments: argparse.Namespace) -> list[Mount]:
    found = []
    for flag, spec in (
        *(("mount", each) for each in arguments.mount),
        *(("volume", each) for each in arguments.volume),
    ):
        source, separator, target = spec.removesuffix(":ro").rpartition(":/")
        if not source or not separator:
            raise InvalidInput(f"--{flag} {spec} has no absolute target", f"For example: --{flag} data:/data")
        is_volume = flag == "volume"
        found.append(
            Mount(Volume(source) if is_volume else source, f"/{target}", not is_volume or spec.endswith(":ro"))
        )
    return found


def in_the_background() -> bool:
    """Reading the terminal would then stop this process, and with it the timeout."""
    try:
        return os.tcgetpgrp(0) not in (0, os.getpgrp())
    except (OSError, AttributeError):  # Windows has no such thing.
        return False


def _program(arguments: argparse.Namespace, languages: tuple[Language, ...]) -> program.Program:
    first, *rest = arguments.program or ["--" if arguments.entrypoint else "-"]
    if arguments.entrypoint and first != "--":
        raise InvalidInput("--entrypoint takes no value, and no FILE or CODE", "Put its arguments after --.")
    if first == "--":
        if arguments.language:
            raise InvalidInput("--language does not apply to a command", "Give a FILE or -c CODE, or leave it out.")
        return program.from_command(rest, entrypoint=arguments.entrypoint)
    if first == "-c" and not rest:
        raise InvalidInput("-c needs the code to run", "For example: fumehood run -c 'print(6 * 7)'")
    if first.startswith("-c"):
        code, *args = rest if first == "-c" else [first[2:], *rest]
        return program.from_source(code, arguments.language, args, languages)
    if first == "-":
        readable = sys.stdin and (arguments.program or not sys.stdin.isatty())
        source = sys.stdin.buffer.read(program.MAX_SOURCE_BYTES + 1) if readable else b""
        if not source and not arguments.program:
            if arguments.image and not arguments.image.startswith("@"):
                return program.from_command([], entrypoint=True)
            raise InvalidInput("there is nothing to run", "Give a FILE, -c CODE or -- COMMAND.")
        return program.from_source(source, arguments.language, rest, languages)
    if not os.path.lexists(first):
        raise NotFound(f"there is no file {first}", "Check the path. For a command in the sandbox, put -- before it.")
    return program.from_source(Path(first), arguments.language, rest, languages)


def variables(assignments: list[str], flag: str) -> dict[str, str]:
    env = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals and name not in os.environ:
            raise InvalidInput(f"{flag} {name}: the host has no such variable", f"Write {name}=VALUE.")
        env[name] = value if equals else os.environ[name]
    return env


def _files(specs: list[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for spec in specs:
        source, target = spec.rsplit(":", 1) if ":" in spec and not os.path.lexists(spec) else (spec, "")
        if not target or target.endswith("/"):
            target += os.path.basename(os.path.abspath(source))
        if files.setdefault(target, Path(source)) != Path(source):
            raise InvalidInput(f"two input files would be {target}", "Give one another name, as PATH:TARGET.")
    return files


def pass_on(output: Output) -> None:
    fd, data = 1 if output.stream == "stdout" else 2, memoryview(output.data)
    while data:
        try:
            data = data[os.write(fd, data) :]
        except BlockingIOError:
            select.select([], [fd], [])


def _name_limits(result: Result, options: SandboxOptions, arguments: argparse.Namespace) -> None:
    for bit, note in (
        (result.timed_out, f"timed out after {result.usage.wall_time:.1f} s; raise --timeout"),
        (result.out_of_memory, f"out of memory at {options.memory_mib} MiB; raise --memory"),
        (result.out_of_fuel, f"out of fuel at {options.fuel}; raise --fuel"),
        (
            result.truncated and not arguments.tty,
            f"output was cut at {text.format_size(options.max_output_bytes)}; raise --max-output",
        ),
        (arguments.collect and not result.files, "no file was collected"),
    ):
        if bit:
            print(f"fumehood: {note}", file=sys.stderr)
