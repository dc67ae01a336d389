"""The server that a command talks to: the one that `FUMEHOOD_URL` names, or else this store's own."""

import argparse
import os
import socket
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from fumehood import config, platforms
from fumehood.bridge import Call
from fumehood.client import remote
from fumehood.client.remote import Remote
from fumehood.errors import FumehoodError, ServerUnreachable

T = TypeVar("T")

_PATIENCE = 300


def with_server(arguments: argparse.Namespace, work: Callable[[Remote], Awaitable[T]], call: Call | None = None) -> T:
    if arguments.config:
        os.environ["FUMEHOOD_CONFIG"] = os.path.abspath(arguments.config)
    server = remote.connect() if os.environ.get("FUMEHOOD_URL") else remote.connect(_own_server(), api_key="")

    async def whole() -> T:
        async with server:
            return await work(server)

    return (call or Call()).wait(whole())


def ask(arguments: argparse.Namespace, method: str, path: str, body: object = None, **query: Any) -> Any:
    return with_server(arguments, lambda server: server._server.call(method, path, body, **query))


def _own_server() -> str:
    """Its URL. If none is running, a private one is started, which ends once it has nothing to do."""
    platforms.check()
    from fumehood.server import place

    home = config.load({}).home
    directory = place.directory_in(home)
    # The store's path may be too long for a socket's address.
    address = f"/proc/self/fd/{os.open(directory, os.O_PATH)}/{place.SOCKET}"
    deadline = time.monotonic() + _PATIENCE
    starting, logged = None, 0
    while not _answers(address):
        if time.monotonic() > deadline:
            raise ServerUnreachable(f"the server of {home} does not answer", f"See {directory / place.LOG}.")
        if starting is None or starting.poll() is not None:
            said = (directory / place.LOG).read_bytes()[logged:].decode(errors="replace") if starting else ""
            if starting and starting.returncode and "another server" not in said:
                cause, _, hint = said.rpartition("fumehood: ")[2].strip().partition("\n")
                raise FumehoodError(f"the private server does not start: {cause}", hint)
            if not place.is_taken(directory):
                starting, logged = _start(directory / place.LOG, home)
        time.sleep(0.02)
    return f"unix:{address}"


def _answers(address: str) -> bool:
    """A request also keeps an idle one from ending just now."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        return connection.recv(12).endswith(b"200")
    return False


def _start(log: Path, home: Path) -> tuple[subprocess.Popen[bytes], int]:
    command = [sys.executable, "-P", "-m", "fumehood", "serve", "--private"]
    with log.open("ab") as file:
        options: dict[str, Any] = {
            "stdin": subprocess.DEVNULL,
            "stdout": file,
            "stderr": file,
            "start_new_session": True,
        }
        logged = file.tell()
        return subprocess.Popen(command, env=os.environ | {"FUMEHOOD_HOME": str(home)}, **options), logged
