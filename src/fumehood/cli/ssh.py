"""`fumehood ssh` and `ssh-config`. OpenSSH starts `fumehood ssh --stdio` as its proxy, which is then the server."""

import argparse
import os
import shlex
import shutil
import sys
from types import ModuleType

from fumehood import config
from fumehood.cli.connection import request, with_server
from fumehood.client.remote import Remote
from fumehood.client.transport import segment
from fumehood.model.errors import BackendUnavailable, InvalidInput


def _server_module() -> ModuleType:
    try:
        from fumehood.integrations.ssh import server
    except ModuleNotFoundError as error:
        raise BackendUnavailable(f"SSH needs {error.name}", "Install fumehood with its `ssh` extra.") from None
    return server


def _options(arguments: argparse.Namespace, reference: str) -> tuple[str, dict[str, str]]:
    """Return a host name for the sandbox, and OpenSSH's options for it."""
    found = request(arguments, "GET", f"/sandboxes/{segment(reference)}")
    home, name = config.load({}, arguments.config).host.home, found["name"] or found["id"]
    server = _server_module()
    # An editor starts ssh without this shell's variables. The key stays out of the file, so it must be set there too.
    variables = {"FUMEHOOD_HOME": str(home.absolute()), "FUMEHOOD_URL": os.environ.get("FUMEHOOD_URL", "")}
    proxy = ["env", *map("=".join, variables.items()), sys.executable, "-P", "-m", "fumehood", "ssh", "--stdio"]
    proxy += ["--config", os.path.abspath(arguments.config)] if arguments.config else []
    proxy += ["--user", arguments.user] if arguments.user else []
    return f"{name}.fumehood", {
        "ProxyCommand": shlex.join([*proxy, name]).replace("%", "%%"),
        "HostKeyAlias": server.HOST_KEY_ALIAS,
        "UserKnownHostsFile": '"{}"'.format(str(server.known_hosts(home).absolute()).replace("%", "%%")),
        "StrictHostKeyChecking": "yes",
        "ForwardAgent": "yes" if arguments.forward_agent else "no",
        "ForwardX11": "no",
    }


def ssh_config(arguments: argparse.Namespace) -> None:
    host, options = _options(arguments, arguments.sandbox)
    print("\n".join([f"Host {host}", *(f"    {name} {value}" for name, value in options.items())]))


def ssh(arguments: argparse.Namespace) -> None:
    if not arguments.program:
        raise InvalidInput("ssh needs a sandbox", "For example: fumehood ssh my-sandbox")
    reference, *command = arguments.program
    if arguments.stdio:
        serve, home = _server_module().serve, config.load({}, arguments.config).host.home

        async def work(remote: Remote) -> None:
            await serve(await remote.sandbox(reference), home, arguments.user)

        with_server(arguments, work)
        return
    if not (program := shutil.which("ssh")):
        raise BackendUnavailable("OpenSSH's client is not installed", "Install it, or use `fumehood exec -t`.")
    host, options = _options(arguments, reference)
    words = [f"-o{name}={value}" for name, value in options.items()] + ["-t"] * arguments.tty
    words += [f"-L{each}" for each in arguments.forward]
    os.execv(program, ["ssh", *words, "--", host, *command[command[:1] == ["--"] :]])
