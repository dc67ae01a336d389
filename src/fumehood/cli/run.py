"""`fumehood run` and `shell`, and the flag handling that `exec` shares with them."""

import argparse
import dataclasses
import io
import os
import re
import select
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.cli import network, output_dir, render
from fumehood.cli.flags import OWN_FAILURE, TIMED_OUT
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

if TYPE_CHECKING:
    from fumehood.cli.prompt import Prompt
    from fumehood.sandbox.lifecycle.controller import Controller


def shell(arguments: argparse.Namespace) -> int:
    from fumehood.cli import parser, project

    if arguments.project and not arguments.workspace and (path := project.find()):
        at, remote = arguments.words.index("shell") + 1, arguments.remote
        flags = project.flags(path, config.load({}, arguments.config).host.home, accept=arguments.accept)
        arguments = parser.parse([*arguments.words[:at], *flags, *arguments.words[at:]])
        arguments.remote, arguments.sync = remote, arguments.sync and not (arguments.diff or arguments.write_back)
        render.warn(f"using {path}")
    script = f'sh -ec "$0" || echo "fumehood: the set-up command failed" >&2; {program.SHELL}'
    arguments.program = ["--", "sh", "-c", *([script, arguments.setup] if arguments.setup else [program.SHELL])]
    arguments.language = arguments.timeout = arguments.output_dir = None
    arguments.collect, arguments.entrypoint = [], False
    return run(arguments)


def run(arguments: argparse.Namespace) -> int:
    arguments.env, arguments.mounts = variables(arguments.env, "--env"), mounts(arguments)
    prompt = _prompt() if arguments.ask else None
    arguments.network = network.from_flags(arguments, prompt.ask if prompt else None)
    ports = list(map(network.parse_publish, arguments.publish))
    if arguments.remote and arguments.network_log:
        raise InvalidInput(
            "--network-log does not apply on a server", "Use --json, or `fumehood audit --event egress`."
        )
    if (arguments.diff or arguments.write_back or arguments.ignore) and not arguments.workspace:
        raise InvalidInput("--diff, --write-back and --ignore need a workspace", "Add --workspace DIR.")
    if arguments.sync and (arguments.diff or arguments.write_back):
        raise InvalidInput("--sync already writes every change to the host", "Leave out --diff and --write-back.")
    given = stdio_arguments(arguments, call := Call(), prompt)
    loaded = config.from_flags(vars(arguments))
    given |= RunArguments(files=input_files(arguments.file), collect=arguments.collect, cwd=arguments.cwd)
    if arguments.timeout is not None or arguments.tty:
        given["timeout"] = timeout(arguments)
    what = _program(arguments, loaded.host.languages)
    request = ExecRequest(what, with_packages(loaded.options, arguments, what.image), given)
    if prompt and "stdin" in given and os.isatty(0):
        request.stdin = prompt.stdin()
    is_long_lived = bool(arguments.tty or arguments.diff or arguments.write_back or ports)
    needs = request.needs | ({"live"} if is_long_lived else set())
    plan = None if arguments.remote else Plan.choose(Context(loaded.host), request.options, needs)
    saving = arguments.collect and (arguments.output_dir or not arguments.json)
    directory = output_dir.prepare(Path(arguments.output_dir or "collected")) if saving else None

    diff = None
    try:
        with network.logging_to(arguments.network_log):
            if plan and not is_long_lived:
                result = call.wait(oneshot.run(plan, request))
            else:
                from fumehood.cli import session

                def work(controller: "Controller") -> session.Running:
                    flags = {"tty": arguments.tty, "diff": arguments.diff, "apply": arguments.write_back}
                    return session.run(controller, request, ports, **flags)

                live = work if is_long_lived else None
                running = work(session.local(plan)) if plan else session.on_the_server(loaded, request, live)
                result, diff = call.wait(running)
    except FumehoodError as error:
        if directory and error.result:
            with suppress(InvalidInput):  # Report the first error, not this one.
                output_dir.save(error.result, directory)
        raise
    if directory:
        output_dir.save(result, directory)
    if arguments.json:
        render.print_json(encoding.result_fields(result) | ({} if diff is None else dataclasses.asdict(diff)))
    else:
        network.print_refusals(result)
        _print_exceeded_limits(result, loaded.options, arguments)
        if diff is not None:
            render.print_diff(diff, patch=arguments.diff, applied=arguments.write_back)
    if diff and diff.conflicts and arguments.write_back:
        return OWN_FAILURE
    return TIMED_OUT if result.timed_out else result.exit_code


def _prompt() -> "Prompt":
    from fumehood.cli.prompt import Prompt

    return Prompt()


def report_exec(result: Result, *, as_json: bool) -> int:
    """Report how a command in a long-lived sandbox ended, and return the exit code."""
    if as_json:
        render.print_json(encoding.result_fields(result))
    else:
        network.print_refusals(result)
        if result.timed_out:
            render.warn("timed out; raise --timeout")
        if result.out_of_memory:
            render.warn("out of memory")
        if result.truncated:
            render.warn("the output was cut")
    return TIMED_OUT if result.timed_out else result.exit_code


def stdio_arguments(arguments: argparse.Namespace, call: Call, prompt: "Prompt | None" = None) -> RunArguments:
    """Return the arguments that connect a program to this process's standard streams."""
    if arguments.tty and arguments.json:
        raise InvalidInput("--json cannot share the screen with a terminal", "Leave out one of them.")
    write = prompt.holding_back(write_output) if prompt else write_output
    given = RunArguments() if arguments.json else RunArguments(on_output=call.in_this_thread(write))
    if sys.stdin and not _is_background_job():
        given["stdin"] = io.FileIO(0, closefd=False)
    return given


def timeout(arguments: argparse.Namespace) -> Any:
    return None if (arguments.timeout or "none").lower() == "none" else arguments.timeout


def with_packages(options: SandboxOptions, arguments: argparse.Namespace, default: str | None) -> SandboxOptions:
    """Add `--apt`, `--pip` and `--npm` to the image. `default` is the image of the program's language."""
    if not (arguments.apt or arguments.pip or arguments.npm):
        return options
    # A comma separates packages, but not in `numpy>=1,<3` or `pandas[a,b]`.
    apt, pip, npm = (
        [each for value in values for each in re.split(r",(?![^[]*\])(?!\s*[<>=!~])", value)]
        for values in (arguments.apt, arguments.pip, arguments.npm)
    )
    base = options.image or (default if default not in (None, "@shell") else None)
    recipe = Image(str(base or ("@python" if pip else "@node" if npm else default or "@python")))
    marked = {"explicit": options.explicit | {"image"}, "from_call": options.from_call | {"image"}}
    return options.replace(image=recipe.apt(apt).pip(pip).npm(npm), **marked)


def mounts(arguments: argparse.Namespace) -> list[Mount]:
    return [_mount(flag, spec) for flag in ("mount", "volume") for spec in getattr(arguments, flag)]


def _mount(flag: str, spec: str) -> Mount:
    source, separator, target = spec.removesuffix(":ro").rpartition(":/")
    if not source or not separator:
        raise InvalidInput(f"--{flag} {spec} has no absolute target", f"For example: --{flag} data:/data")
    if flag == "volume":
        return Mount(Volume(source), f"/{target}", spec.endswith(":ro"))
    return Mount(source, f"/{target}", True)


def _is_background_job() -> bool:
    """A background job that reads the terminal is stopped, which would stop the timeout too."""
    try:
        return os.tcgetpgrp(0) not in (0, os.getpgrp())
    except (OSError, AttributeError):  # Windows has no job control.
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


def input_files(specs: list[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for spec in specs:
        source, target = spec.rsplit(":", 1) if ":" in spec and not os.path.lexists(spec) else (spec, "")
        if not target or target.endswith("/"):
            target += os.path.basename(os.path.abspath(source))
        if files.setdefault(target, Path(source)) != Path(source):
            raise InvalidInput(f"two input files would be {target}", "Give one another name, as PATH:TARGET.")
    return files


def write_output(output: Output) -> None:
    fd, data = 1 if output.stream == "stdout" else 2, memoryview(output.data)
    while data:
        try:
            data = data[os.write(fd, data) :]
        except BlockingIOError:
            select.select([], [fd], [])


def _print_exceeded_limits(result: Result, options: SandboxOptions, arguments: argparse.Namespace) -> None:
    if result.timed_out:
        render.warn(f"timed out after {result.usage.wall_time:.1f} s; raise --timeout")
    if result.out_of_memory:
        render.warn(f"out of memory at {options.memory_mib} MiB; raise --memory")
    if result.out_of_fuel:
        render.warn(f"out of fuel at {options.fuel}; raise --fuel")
    if result.truncated and not arguments.tty:
        render.warn(f"output was cut at {text.format_size(options.max_output_bytes)}; raise --max-output")
    if arguments.collect and not result.files:
        render.warn("no file was collected")
