"""A run that needs a long-lived sandbox: for a terminal, for published ports, or for its workspace's changes."""

import asyncio
import inspect
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from typing import Any

from fumehood._util import tasks
from fumehood.cli import render
from fumehood.config import Config
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.policy import addresses
from fumehood.model.result import Result
from fumehood.model.values import Diff
from fumehood.sandbox import oneshot, process
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.process import Process
from fumehood.sandbox.tunnel import SandboxTunnel
from fumehood.sandbox.workspace.workspace import Workspace

# Signals reach only the main thread, so the terminal's size is polled instead.
_RESIZE_INTERVAL = 0.1

Running = Coroutine[Any, Any, tuple[Result, Diff | None]]


async def run(
    controller: Controller,
    request: ExecRequest,
    ports: list[tuple[int, int, str]],
    *,
    tty: bool,
    diff: bool,
    apply: bool,
) -> tuple[Result, Diff | None]:
    changes = None

    async def work(guest: Guest) -> Result:
        nonlocal changes
        request.options = controller.options  # A server has added its defaults.
        for port, host_port, host in ports:
            tunnel = await SandboxTunnel(controller, port, host_port, host)
            render.warn(f"port {port} is at {addresses.with_port(tunnel.host, tunnel.port)}")
        if tty:
            result = await stream(controller, request, tty=True)
            await runner.remove_script(guest, request)
            result = await runner.collect(guest, request, result)
        else:
            result = await runner.with_listener(request, lambda: runner.run(guest, request))
        try:
            if diff or apply:
                changes = await (Workspace(controller).apply() if apply else Workspace(controller).diff())
        except FumehoodError as error:
            error.result = result
            raise
        return result

    return await runner.within(controller.session(), work), changes


def local(plan: Plan) -> Controller:
    return LocalController(plan, oneshot.resolve_image)


async def on_the_server(
    loaded: Config, request: ExecRequest, work: Callable[[Controller], Running] | None
) -> tuple[Result, Diff | None]:
    """Give `work` a sandbox on the server or, without it, just run the request there."""
    from fumehood.client import private_server
    from fumehood.client.provider import ServerProvider

    provider = ServerProvider(private_server.default_server())
    try:
        return (
            await work(provider.controller_for(loaded, request))
            if work
            else (await provider.execute(loaded, request), None)
        )
    finally:
        await provider.close()


async def stream(controller: Controller, request: ExecRequest, *, tty: bool) -> Result:
    """Run a command and stream its output, with backpressure in place of a cap. It ends if this process does."""
    command = await process.spawn(controller, request, tty=terminal_size() if tty else None, outlives_client=False)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(tasks.background(_send_stdin(command, request)))
        if tty:
            stack.enter_context(raw_mode())
            await stack.enter_async_context(tasks.background(forward_resizes(command.resize)))
        async for chunk in command:
            if request.listener and inspect.isawaitable(waiting := request.listener(chunk)):
                await waiting
    return await command.wait()


async def _send_stdin(command: Process, request: ExecRequest) -> None:
    with suppress(InvalidInput):
        async for data in request.stdin:
            await command.write(data)
        await command.close_stdin()


async def forward_resizes(resize: Callable[[int, int], Awaitable[None]]) -> None:
    last_size = None
    while True:
        if (size := terminal_size()) != last_size:
            await resize(*size)
            last_size = size
        await asyncio.sleep(_RESIZE_INTERVAL)


def terminal_size() -> list[int]:
    for fd in (1, 0, 2):
        with suppress(OSError):
            columns, rows = os.get_terminal_size(fd)
            if rows and columns:
                return [rows, columns]
    return [24, 80]


@contextmanager
def raw_mode() -> Iterator[None]:
    """Send every key to the sandbox's terminal, which then handles echo and signals."""
    if not os.isatty(0) or os.name != "posix":
        yield
        return
    import termios
    import tty as modes

    before = termios.tcgetattr(0)
    modes.setraw(0, termios.TCSADRAIN)
    try:
        yield
    finally:
        with suppress(termios.error):  # It may have hung up.
            termios.tcsetattr(0, termios.TCSADRAIN, before)
