"""Every command and flag. A flag that is also a setting has the setting's name as its `dest`."""

import argparse
import sys
from typing import Any, NoReturn

from fumehood.cli import capability_flags, lab_flags, option_flags, server_flags
from fumehood.model.version import __version__

OWN_FAILURE = 125

_RUN_USAGE = "fumehood run [OPTIONS] (FILE [ARG...] | -c CODE [ARG...] | -- COMMAND...)"
_RUN_DESCRIPTION = """\
Run a script, a native binary, a WebAssembly module or a command in a fresh sandbox. With no FILE, or with -,
the source comes from standard input. Options go before the program; all that follows it is the program's.

Exits with the program's code, 124 after a timeout, and 125 when fumehood itself fails."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(OWN_FAILURE, f"fumehood: {message}\nSee `{self.prog} --help`.\n")


def parse(words: list[str]) -> argparse.Namespace:
    parser, takers = build()
    ours, program = _split_off_program(words, takers)
    arguments = parser.parse_args(ours)
    if arguments.subcommand is None:
        parser.print_help(sys.stderr)
        parser.exit(OWN_FAILURE)
    arguments.program = program
    return arguments


def build() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """With the commands that take a program."""
    parser = _Parser(prog="fumehood", description="Run untrusted code in a disposable microVM.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fumehood {__version__}")
    parser.add_argument("--config", metavar="FILE", help="read settings from FILE")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="subcommand")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        return _command(commands, name, (module, name), summary)

    run = command("run", "run", "run code in a fresh sandbox")
    _describe_run(run)
    shell = command("shell", "run", "open a shell in a fresh sandbox")
    shell.set_defaults(tty=True, json=False)
    create = command("create", "sandboxes", "make a sandbox that outlives the command, and print its id")
    server_flags.describe_create(create)
    server_flags.describe_exec(execute := command("exec", "sandboxes", "run a command in a sandbox"))
    with_json = server_flags.describe_others(lambda name, summary: command(name, "sandboxes", summary))
    mcp = command("mcp", "mcp", "give a model a sandbox, by MCP on standard input and output")
    mcp.add_argument(
        "--mount", action="append", default=[], metavar="DIR:TARGET", help="show a host directory, read-only"
    )
    mcp.set_defaults(network_log=None)
    for sub in (run, shell, create, execute, mcp):
        sub.add_argument(
            "-e",
            "--env",
            action="append",
            default=[],
            metavar="NAME[=VALUE]",
            help="set a variable, or pass the host's",
        )
        option_flags.add(sub, "user")
    for sub in (run, shell, create, mcp):
        _describe_inputs(sub, is_here=sub in (run, shell))
        _describe_network(sub, is_here=sub in (run, shell))
    server_flags.describe_serve(command("serve", "serve", "serve sandboxes over HTTP, with a console"))
    tenant = command("tenant", "tenants", "manage a server's tenants, quotas and keys")
    of_tenants = tenant.add_subparsers(title="commands", metavar="COMMAND", required=True)
    with_json += server_flags.describe_tenants(
        lambda name, summary: _command(of_tenants, name, ("tenants", name), summary)
    )
    capability = command("capability", "capabilities", "add, call and sign functions with JSON in and JSON out")
    of_capabilities = capability.add_subparsers(title="commands", metavar="COMMAND", required=True)
    capability_flags.describe(
        lambda name, summary: _command(of_capabilities, name, ("capabilities", name.replace("-", "_")), summary)
    )
    lab = command("lab", "labs", "run a Compose project inside one microVM")
    of_labs = lab.add_subparsers(title="commands", metavar="COMMAND", required=True)
    lab_exec = lab_flags.describe(lambda name, summary: _command(of_labs, name, ("labs", name), summary))
    server_flags.describe_audit(command("audit", "audit", "search or verify the audit log"))
    doctor = command("doctor", "host", "say what works on this host, and how to mend the rest")
    smoke = command("smoke", "host", "boot, run and destroy one sandbox, with timings")
    setup = command("setup", "setup", "install what is missing, and build the default image")
    setup.add_argument("-y", "--yes", action="store_true", help="do not ask first")
    _describe_netd(command("netd", "netd", "serve routed mode's networks, as root and in the foreground"))
    _describe_images(command("image", "images", "list, pull, import, build, export and remove images"))
    _describe_kernels(command("kernel", "images", "build a small kernel"))
    gc = command("gc", "images", "drop caches that are stale or were not used for a week")
    gc.add_argument("--all", action="store_true", help="drop every cache; images, snapshots and volumes stay")
    for sub in (run, shell, smoke, create, mcp):
        option_flags.add(sub.add_argument_group("the sandbox"), "sandbox", *([] if sub is create else ["logs"]))
    for sub in (run, doctor, smoke, gc, create, execute, *with_json):
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
    return parser, {"run": run, "exec": execute, "lab exec": lab_exec}


def _command(commands: Any, name: str, handler: tuple[str, str], summary: str) -> argparse.ArgumentParser:
    sub: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    sub.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help="read settings from FILE")
    sub.set_defaults(handler=handler)
    return sub


def _describe_images(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *operands: str) -> argparse.ArgumentParser:
        sub = _command(commands, name, ("images", "bring" if name == "import" else name), summary)
        for operand in operands:
            sub.add_argument(operand, metavar=operand.upper())
        return sub

    ls = command("ls", "list the images that are here")
    command("inspect", "describe one, as JSON", "name").set_defaults(json=True)
    pull = command("pull", "fetch one from its registry, or build a built-in one", "name")
    bring = command(
        "import", "take in an OCI layout, docker save's archive, or a root's tarball, disk or directory", "path", "name"
    )
    bring.add_argument("--select", metavar="NAME", help="which, of an archive that has several")
    build = command("build", "build one from a Dockerfile")
    command("export", "write one to an archive; @runtime is the kernel and the agent's Python", "name", "path")
    command("rm", "remove some; what was made from them lives on").add_argument("names", nargs="+", metavar="NAME")
    add = build.add_argument
    add("context", nargs="?", default=".", metavar="DIR", help="what COPY reads from (default: here)")
    add("-t", "--tag", required=True, metavar="NAME", help="the name to keep it under")
    add("-f", "--file", metavar="FILE", help="(default: DIR/Dockerfile)")
    add("--build-arg", action="append", default=[], metavar="NAME[=VALUE]", help="set an ARG, or pass a variable")
    add("--target", metavar="STAGE", help="(default: the last)")
    add("--no-cache", dest="cache", action="store_false", help="run every step again")
    add("--start", metavar="COMMAND", help="have this running in every sandbox (with --ready alone: its CMD)")
    add("--ready", metavar="PORT|COMMAND", help="what says that it has started")
    add("--ready-timeout", metavar="TIME", help="(default: 60)")
    add("--allow", action="append", default=[], metavar="RULE", help="what steps may reach (default: any public host)")
    add("--deny", action="append", default=[], metavar="RULE", help="wins over --allow")
    add("--secret", action="append", default=[], metavar="NAME@HOST", help="as for run; it stays out of the image")
    add("--network", dest="network_mode", choices=("none", "gateway"))
    _describe_steps(build)
    for sub in (ls, pull, bring, build):
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")


def _describe_kernels(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    build = _command(commands, "build", ("images", "build_kernel"), "compile one from Debian's source, in a sandbox")
    build.add_argument("-o", "--output", default="vmlinux", metavar="FILE", help="(default: %(default)s)")
    build.add_argument("--fragment", action="append", default=[], metavar="FILE", help="more CONFIG_ lines")
    _describe_steps(build)


def _describe_steps(parser: argparse.ArgumentParser) -> None:
    option_flags.add(parser.add_argument_group("the sandbox that the steps run in"), "backend", "isolation", "build")


def _describe_run(run: argparse.ArgumentParser) -> None:
    run.usage, run.description = _RUN_USAGE, _RUN_DESCRIPTION
    run.formatter_class = argparse.RawDescriptionHelpFormatter
    add = run.add_argument
    add("-c", metavar="CODE", help="run CODE instead of a file")
    add("-l", "--language", help="python, javascript, shell, ruby, lua, wasm or your own (default: by extension or #!)")
    add("--entrypoint", action="store_true", help="run the image's ENTRYPOINT, with COMMAND or else its CMD")
    add("--timeout", metavar="TIME", help="such as 90 or 2m; none for no limit (default: 30)")
    add("-i", "--interactive", action="store_true", help="as for docker; standard input passes through anyway")
    add("-t", "--tty", action="store_true", help="give it a terminal, and no timeout unless one is named")
    add("--collect", action="append", default=[], metavar="PATTERN", help="copy matching files out afterwards")
    add("-o", "--output-dir", metavar="DIR", help="where collected files go (default: collected)")
    option_flags.add(run, "run")


def _describe_inputs(parser: argparse.ArgumentParser, *, is_here: bool) -> None:
    """A sandbox that is not here is a server's."""

    def add_many(*flags: str, **details: Any) -> None:
        add(*flags, action="append", default=[], **details)

    add = parser.add_argument
    for tool in ("apt", "pip", "npm"):
        add_many(f"--{tool}", metavar="PACKAGE", help=f"add it to the image with {tool}, once")
    add_many("--volume", metavar="NAME:TARGET[:ro]", help="keep a directory from one sandbox to the next")
    if not is_here:
        return
    add("-w", "--cwd", metavar="DIR", help="the working directory inside (default: the image's, or /workspace)")
    add_many("-f", "--file", metavar="PATH[:TARGET]", help="copy a file or directory in")
    add_many("--mount", metavar="DIR:TARGET", help="show a host directory, read-only")
    option_flags.add(parser, "workspace")
    add_many("--ignore", metavar="PATTERN", help="leave more out of the workspace")
    add("--diff", action="store_true", help="print what changed in the workspace afterwards")
    add("--write-back", action="store_true", help="write what changed in the workspace to DIR afterwards")


def _describe_network(parser: argparse.ArgumentParser, *, is_here: bool) -> None:
    def add_many(*flags: str, **details: Any) -> None:
        add(*flags, action="append", default=[], **details)

    add = parser.add_argument_group("the network, of which there is none unless asked for").add_argument
    add_many("--allow", metavar="RULE", help="such as example.com, '*.example.com:8443', 10.0.0.0/8 or '*'")
    add_many("--deny", metavar="RULE", help="wins over --allow")
    add_many("--secret", metavar="NAME@HOST", help="send the host's variable NAME to HOST, but keep it outside")
    add("--network", dest="network_mode", choices=("none", "gateway", "routed"), help="routed needs a VM and netd")
    if is_here:
        add_many("-p", "--publish", metavar="[[ADDRESS:]HOST_PORT:]PORT", help="reach a port from the host's loopback")
        add("--network-log", metavar="FILE", help="append a line of JSON for each connection")
    add("--max-connections", metavar="N", help="open at once (default: 128)")
    add("--max-bandwidth", metavar="SIZE", help="each second, each way (default: no limit)")


def _describe_netd(netd: argparse.ArgumentParser) -> None:
    add = netd.add_argument
    option_flags.add(netd, "netd")
    add("--group", metavar="GROUP", help="who may call, besides root (default: fumehood, if there is one)")
    add("--jailer", dest="with_jailer", action="store_true", help="also start Firecracker's jailer for callers")
    add("--subnet", default="10.213.0.0/16", metavar="CIDR", help="for links to sandboxes (default: %(default)s)")


def _split_off_program(words: list[str], takers: dict[str, argparse.ArgumentParser]) -> tuple[list[str], list[str]]:
    """Part a command's options from its program, whose arguments argparse would take for options too."""
    at = 2 if words[:1] == ["--config"] else int(bool(words) and words[0].startswith("--config="))
    name = words[at : at + (2 if words[at : at + 1] == ["lab"] else 1)]
    if not (taker := takers.get(" ".join(name))):
        return words, []
    with_value = {flag for action in taker._actions if action.nargs is None for flag in action.option_strings}
    at += len(name)
    while at < len(words) and words[at].startswith("-") and words[at] not in ("-", "--") and words[at][:2] != "-c":
        at += 2 if words[at] in with_value else 1
    return words[:at], words[at:]
