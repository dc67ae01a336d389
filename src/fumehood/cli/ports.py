"""`fumehood port`, and the forwarder that `create -p` leaves running."""

import argparse
import asyncio
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from fumehood.cli import network, render
from fumehood.cli.connection import with_server
from fumehood.client.remote import Remote
from fumehood.model.errors import FumehoodError
from fumehood.model.policy import addresses

_CHECK_INTERVAL = 2.0


def port(arguments: argparse.Namespace) -> None:
    """Forward ports until the sandbox has closed."""
    wanted = list(map(network.parse_publish, arguments.ports))
    if arguments.detach:
        forwarded = in_the_background(arguments, arguments.sandbox, arguments.ports)
        return render.print_result(arguments, {"ports": forwarded}, describe(forwarded))

    async def work(server: Remote) -> None:
        sandbox, forwarded = await server.sandbox(arguments.sandbox), {}
        for guest_port, host_port, host in wanted:
            tunnel = await sandbox.forward(guest_port, host_port=host_port, host=host)
            forwarded[addresses.with_port(addresses.parse_host(tunnel.host), tunnel.port)] = guest_port
        render.print_result(arguments, {"ports": forwarded}, describe(forwarded))
        sys.stdout.flush()
        while sandbox.status != "closed":
            await asyncio.sleep(_CHECK_INTERVAL)
            await sandbox._controller.reconnect()

    return with_server(arguments, work)


def describe(forwarded: dict[str, int]) -> str:
    return "\n".join(f"port {guest_port} is at {address}" for address, guest_port in forwarded.items())


def in_the_background(arguments: argparse.Namespace, sandbox: str, ports: Sequence[str]) -> dict[str, int]:
    """Start a forwarder that outlives this command, and return each address that it listens on, with its port."""
    settings = ["--config", os.path.abspath(arguments.config)] if arguments.config else []
    command = [sys.executable, "-P", "-m", "fumehood", "port", *settings, "--json", "--", sandbox, *ports]
    null = subprocess.DEVNULL
    forwarder = subprocess.Popen(command, stdin=null, stdout=subprocess.PIPE, stderr=null, start_new_session=True)
    assert forwarder.stdout is not None
    with forwarder.stdout as output:
        lines = b""
        for line in output:
            with suppress(ValueError):
                reply = json.loads(lines := lines + line)
                if "error" in reply:
                    raise FumehoodError(reply["error"]["cause"], reply["error"]["hint"])
                return dict(reply["ports"])
    raise FumehoodError("the forwarder did not start", "Run `fumehood port` without --detach to see why.")
