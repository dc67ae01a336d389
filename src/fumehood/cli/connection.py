"""Connect a command to a server: the one that `FUMEHOOD_URL` names, or else this store's private server."""

import argparse
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from fumehood._util.portal import Call
from fumehood.cli import render
from fumehood.cli.flags import OWN_FAILURE, export_config
from fumehood.client import private_server
from fumehood.client.provider import ServerProvider
from fumehood.client.remote import Remote
from fumehood.model.errors import FumehoodError

T = TypeVar("T")


def connect(arguments: argparse.Namespace) -> Remote:
    export_config(arguments)
    return Remote(ServerProvider(private_server.default_server()))


def with_server(arguments: argparse.Namespace, work: Callable[[Remote], Awaitable[T]], call: Call | None = None) -> T:
    server = connect(arguments)

    async def run() -> T:
        async with server:
            return await work(server)

    return (call or Call()).wait(run())


def request(arguments: argparse.Namespace, method: str, path: str, body: object = None, **query: Any) -> Any:
    return with_server(arguments, lambda server: server._server.call(method, path, body, **query))


def for_each(arguments: argparse.Namespace, names: list[str], act: Callable[[Remote, str], Awaitable[object]]) -> int:
    """Call `act` for each name, even if some fail, and return the exit code."""

    async def work(server: Remote) -> int:
        status = 0
        for name in names:
            try:
                await act(server, name)
            except FumehoodError as error:
                render.warn(error)
                status = OWN_FAILURE
        return status

    return with_server(arguments, work)
