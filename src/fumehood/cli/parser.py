"""The command's parser. A flag that is also a setting has the setting's name as its `dest`."""

import argparse
import functools
import sys

from fumehood.cli import capability_flags, judge_flags, lab_flags, server_flags
from fumehood.cli.flags import OWN_FAILURE as OWN_FAILURE
from fumehood.cli.flags import Parser, add_json, add_repeated, add_settings
from fumehood.model.version import __version__

_RUN_USAGE = "fumehood run [OPTIONS] (FILE [ARG...] | -c CODE [ARG...] | -- COMMAND...)"
_RUN_DESCRIPTION = """\
Run a script, a native binary, a WebAssembly module or a command in a fresh sandbox. With no FILE, or with -,
the source comes from standard input. Options go before the program; all that follows it is the program's.

Exits with the program's code, 124 after a timeout, and 125 when fumehood itself fails."""


def parse(words: list[str]) -> argparse.Namespace:
    parser, with_program = build(only_run=words[:1] == ["run"])
    options, program = _split_off_program(words, with_program)
    arguments = parser.parse_args(options)
    if arguments.subcommand is None:
        parser.print_help(sys.stderr)
        parser.exit(OWN_FAILURE)
    arguments.program, arguments.words = program, options
    return arguments


def build(*, only_run: bool = False) -> tuple[Parser, dict[str, Parser]]:
    """Return the parser, and the subcommands whose options are followed by a program.

    Building every subcommand takes several milliseconds, which `only_run` saves for the one that scripts repeat.
    """
    parser = Parser(prog="fumehood", description="Run untrusted code in a disposable microVM.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fumehood {__version__}")
    parser.add_argument("--config", metavar="FILE", help="read settings from FILE")
    parser.add_target_flags(None)
    command = parser.add_command

    _add_run_flags(run := command("run", "run code in a fresh sandbox", "run"))
    if only_run:
        return parser, {"run": run}
    shell = command("shell", "open a shell in a fresh sandbox", "run")
    shell.set_defaults(tty=True, json=False)
    _add_sandbox_flags(shell, "logs", is_local=True)
    shell.add_argument("--setup", metavar="COMMAND", help="run this before the shell opens")
    shell.add_argument("--accept", action="store_true", help="accept what fumehood.toml asks for")
    shell.add_argument("--no-project", dest="project", action="store_false", help="ignore fumehood.toml")
    judge_flags.add_flags(command("judge", "run a solution on test cases, and give a verdict", "judge"))
    create = command("create", "make a sandbox that outlives the command, and print its id", "sandboxes")
    server_flags.add_create_flags(create)
    _add_sandbox_flags(create, is_local=False)
    create.add_argument("--ask", action="store_true", help="hold each connection that no rule covers for an answer")
    server_flags.add_exec_flags(execute := command("exec", "run a command in a sandbox", "sandboxes"))
    _add_environment_flags(execute)
    server_flags.add_sandbox_commands(parser)
    ssh = server_flags.add_ssh_commands(parser)
    _add_workspace_commands(command("workspace", "bring files and commits back after a sync", "workspace"))
    mcp = command("mcp", "give a model a sandbox, by MCP on standard input and output", "mcp")
    add_repeated(mcp, "--mount", metavar="DIR:TARGET", help="show a host directory, read-only")
    mcp.set_defaults(network_log=None)
    _add_sandbox_flags(mcp, "logs", is_local=False)

    server_flags.add_serve_flags(command("serve", "serve sandboxes over HTTP, with a console", "serve"))
    server_flags.add_tenant_commands(command("tenant", "manage a server's tenants, quotas and keys", "tenants"))
    capability = command("capability", "add, call and sign functions with JSON in and JSON out", "capabilities")
    capability_flags.add_commands(capability)
    lab_exec = lab_flags.add_commands(command("lab", "run a Compose project inside one microVM", "labs"))
    server_flags.add_audit_flags(command("audit", "search or verify the audit log", "audit"))

    completion = command("completion", "print the script that sets up completion in a shell", "completion")
    completion.add_argument("shell", choices=("bash", "zsh", "fish"))
    doctor = command("doctor", "check what works on this host, and explain how to fix the rest", "host")
    doctor.add_argument("--report", action="store_true", help="add what a bug report needs, with no secret in it")
    smoke = command("smoke", "boot, run and destroy one sandbox, with timings", "host")
    setup = command("setup", "install what is missing, and build the default image", "setup")
    setup.add_argument("-y", "--yes", action="store_true", help="do not ask first")
    setup.add_argument("--minimal", action="store_true", help="install QEMU only if sandboxes would run on it")
    _add_netd_flags(command("netd", "serve routed mode's networks, as root and in the foreground", "netd"))
    _add_image_commands(command("image", "list, pull, import, build, export and remove images", "images"))
    _add_kernel_commands(command("kernel", "build a small kernel", "images"))
    gc = command("gc", "drop caches that are stale or were not used for a week", "images")
    gc.add_argument("--all", action="store_true", help="drop every cache; images, snapshots and volumes stay")
    add_settings(smoke.add_argument_group("the sandbox"), "sandbox", "logs")
    add_json(doctor, smoke, gc, create, execute)
    return parser, {"run": run, "exec": execute, "ssh": ssh, "lab exec": lab_exec}


def _add_image_commands(parser: Parser) -> None:
    def command(name: str, summary: str, *operands: str) -> Parser:
        sub = parser.add_command(name, summary, function="import_" if name == "import" else name)
        for operand in operands:
            sub.add_argument(operand, metavar=operand.upper())
        return sub

    ls = command("ls", "list the images that are here")
    command("inspect", "describe one, as JSON", "name").set_defaults(json=True)
    pull = command("pull", "fetch one from its registry, or build a built-in one", "name")
    load = command(
        "import", "take in an OCI layout, docker save's archive, or a root's tarball, disk or directory", "path", "name"
    )
    load.add_argument("--select", metavar="NAME", help="which, of an archive that has several")
    build = command("build", "build one from a Dockerfile")
    command("export", "write one to an archive; @runtime is the kernel and the agent's Python", "name", "path")
    command("rm", "remove some; what was made from them lives on").add_argument("names", nargs="+", metavar="NAME")
    add, add_many = build.add_argument, functools.partial(add_repeated, build)
    add("context", nargs="?", default=".", metavar="DIR", help="what COPY reads from (default: here)")
    add("-t", "--tag", required=True, metavar="NAME", help="the name to keep it under")
    add("-f", "--file", metavar="FILE", help="(default: DIR/Dockerfile)")
    add_many("--build-arg", metavar="NAME[=VALUE]", help="set an ARG, or pass a variable")
    add("--target", metavar="STAGE", help="(default: the last)")
    add("--no-cache", dest="cache", action="store_false", help="run every step again")
    add("--start", metavar="COMMAND", help="have this running in every sandbox (with --ready alone: its CMD)")
    add("--ready", metavar="PORT|COMMAND", help="what says that it has started")
    add("--ready-timeout", metavar="TIME", help="(default: 60)")
    add_many("--allow", metavar="RULE", help="what steps may reach (default: any public host)")
    add_many("--deny", metavar="RULE", help="wins over --allow")
    add_many(
        "--secret", metavar="SECRET", help="id=ID,src=FILE or id=ID,env=NAME for RUN --mount, or NAME@HOST as for run"
    )
    add("--network", dest="network_mode", choices=("none", "gateway"))
    _add_build_flags(build)
    add_json(ls, pull, load, build)


def _add_workspace_commands(parser: Parser) -> None:
    history = parser.add_command("history", "list what sandboxes changed in a synced directory", function="history_")
    restore = parser.add_command("restore", "put back the files that the last sandbox replaced or deleted")
    fetch = parser.add_command("fetch-commits", "make the last sandbox's commits a branch")
    fetch.add_argument("branch", metavar="BRANCH")
    fetch.add_argument("--from", dest="source", metavar="BRANCH", help="the sandbox's branch (default: its HEAD)")
    fetch.add_argument("-f", "--force", action="store_true", help="also if the branch would lose commits")
    for sub in (history, restore):
        sub.add_argument("paths", nargs="*", metavar="PATH", help="only these files or directories")
        sub.add_argument("--since", metavar="TIME", help="the changes of the last TIME, such as 10m")
    for sub in (history, restore, fetch):
        sub.add_argument("-C", dest="directory", default=".", metavar="DIR", help="the directory (default: here)")
        sub.add_argument("--sandbox", metavar="ID", help="only this sandbox's")
    add_json(history, restore, fetch)


def _add_kernel_commands(parser: Parser) -> None:
    build = parser.add_command("build", "compile one from Debian's source, in a sandbox", function="build_kernel")
    build.add_argument("-o", "--output", default="vmlinux", metavar="FILE", help="(default: %(default)s)")
    add_repeated(build, "--fragment", metavar="FILE", help="more CONFIG_ lines")
    _add_build_flags(build)


def _add_build_flags(parser: Parser) -> None:
    add_settings(parser.add_argument_group("the sandbox that the steps run in"), "backend", "isolation", "build")


def _add_run_flags(run: Parser) -> None:
    run.usage, run.description = _RUN_USAGE, _RUN_DESCRIPTION
    run.formatter_class = argparse.RawDescriptionHelpFormatter
    add = run.add_argument
    add("-c", metavar="CODE", help="run CODE instead of a file")
    add("-l", "--language", help="python, javascript, shell, cpp, java, wasm and others (default: by extension or #!)")
    add("--entrypoint", action="store_true", help="run the image's ENTRYPOINT, with COMMAND or else its CMD")
    add("--timeout", metavar="TIME", help="such as 90 or 2m; none for no limit (default: 30)")
    add("-i", "--interactive", action="store_true", help="as for docker; standard input passes through anyway")
    add("-t", "--tty", action="store_true", help="give it a terminal, and no timeout unless one is named")
    add_repeated(run, "--collect", metavar="PATTERN", help="copy matching files out afterwards")
    add("-o", "--output-dir", metavar="DIR", help="where collected files go (default: collected)")
    add_settings(run, "run")
    _add_sandbox_flags(run, "logs", is_local=True)
    add_json(run)


def _add_sandbox_flags(parser: Parser, *more_settings: str, is_local: bool) -> None:
    _add_environment_flags(parser)
    _add_input_flags(parser, is_local=is_local)
    _add_network_flags(parser, is_local=is_local)
    add_settings(parser.add_argument_group("the sandbox"), "sandbox", *more_settings)


def _add_environment_flags(parser: Parser) -> None:
    add_repeated(parser, "-e", "--env", metavar="NAME[=VALUE]", help="set a variable, or pass the host's")
    add_settings(parser, "user")


def _add_input_flags(parser: Parser, *, is_local: bool) -> None:
    add, add_many = parser.add_argument, functools.partial(add_repeated, parser)
    for tool in ("apt", "pip", "npm"):
        add_many(f"--{tool}", metavar="PACKAGE", help=f"add it to the image with {tool}, once")
    add_many("--volume", metavar="NAME:TARGET[:ro]", help="keep a directory from one sandbox to the next")
    if not is_local:
        return
    add("-w", "--cwd", metavar="DIR", help="the working directory inside (default: the image's, or /workspace)")
    add_many("-f", "--file", metavar="PATH[:TARGET]", help="copy a file or directory in")
    add_many("--mount", metavar="DIR:TARGET", help="show a host directory, read-only")
    add_settings(parser, "workspace")
    add_many("--ignore", metavar="PATTERN", help="leave more out of the workspace")
    add("--diff", action="store_true", help="print what changed in the workspace afterwards")
    add("--write-back", action="store_true", help="write what changed in the workspace to DIR afterwards")


def _add_network_flags(parser: Parser, *, is_local: bool) -> None:
    group = parser.add_argument_group("the network, of which there is none unless asked for")
    add, add_many = group.add_argument, functools.partial(add_repeated, group)
    add_many("--allow", metavar="RULE", help="such as example.com, '*.example.com:8443', 10.0.0.0/8 or '*'")
    add_many("--deny", metavar="RULE", help="wins over --allow")
    add_many("--secret", metavar="NAME@HOST", help="send the host's variable NAME to HOST, but keep it outside")
    add("--network", dest="network_mode", choices=("none", "gateway", "routed"), help="routed needs a VM and netd")
    if is_local:
        add_many("-p", "--publish", metavar="[[ADDRESS:]HOST_PORT:]PORT", help="reach a port from the host's loopback")
        add("--ask", action="store_true", help="ask about each connection that no rule covers")
        add("--network-log", metavar="FILE", help="append a line of JSON for each connection")
    add("--max-connections", metavar="N", help="open at once (default: 128)")
    add("--max-bandwidth", metavar="SIZE", help="each second, each way (default: no limit)")


def _add_netd_flags(netd: Parser) -> None:
    add = netd.add_argument
    add_settings(netd, "netd")
    add("--group", metavar="GROUP", help="who may call, besides root (default: fumehood, if there is one)")
    add("--jailer", dest="with_jailer", action="store_true", help="also start Firecracker's jailer for callers")
    add("--subnet", default="10.213.0.0/16", metavar="CIDR", help="for links to sandboxes (default: %(default)s)")


def _split_off_program(words: list[str], with_program: dict[str, Parser]) -> tuple[list[str], list[str]]:
    """Separate a command's options from its program, whose arguments argparse would also read as options."""
    at = 0
    while at < len(words) and words[at].startswith(("--config", "--remote", "--local")):
        at += 2 if words[at] == "--config" else 1
    name = words[at : at + (2 if words[at : at + 1] == ["lab"] else 1)]
    if not (command := with_program.get(" ".join(name))):
        return words, []
    with_value = {flag for action in command._actions if action.nargs is None for flag in action.option_strings}
    at += len(name)
    while at < len(words) and words[at].startswith("-") and words[at] not in ("-", "--") and words[at][:2] != "-c":
        at += 2 if words[at] in with_value else 1
    if (
        name[0] in ("exec", "ssh")
        and at + 1 < len(words)
        and words[at + 1].partition("=")[0] in command._option_string_actions
    ):
        command.error(f"{words[at + 1]} must come before the sandbox's name, since all that follows is the command")
    if name == ["run"]:
        _warn_of_late_flags(command, words[at:])
    return words[:at], words[at:]


def _warn_of_late_flags(run: Parser, program: list[str]) -> None:
    """A script may well have a `--json` of its own, so for a file only the flags that choose the boundary count."""
    if not program or program[0] == "--":
        return
    ours = run._option_string_actions if program[0].startswith("-c") else ("--backend", "--isolation", "--deny")
    for flag in (word.partition("=")[0] for word in program[2 if program[0] == "-c" else 1 :]):
        if flag.startswith("--") and flag in ours:
            from fumehood.cli import render

            render.warn(f"{flag} goes to the program, since it follows it. To give it to fumehood, put it first.")
