"""A machine together with the connection to its agent."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from fumehood.backends.base import Backend, Machine, Spec
from fumehood.config import Settings
from fumehood.errors import BootFailed, ProtocolError, SandboxGone
from fumehood.images.image import Image
from fumehood.sandbox.connection import Connection, connect
from fumehood.store import Store


@dataclass(frozen=True)
class Sandbox:
    machine: Machine
    connection: Connection
    image: Image
    hostname: str


@asynccontextmanager
async def attach(
    starting: AbstractAsyncContextManager[Machine], backend: Backend, spec: Spec, settings: Settings
) -> AsyncIterator[Sandbox]:
    """Start a machine and wait for its agent. If the machine fails, then or later, the error has its logs."""
    hostname = os.urandom(6).hex()
    async with AsyncExitStack() as stack:
        try:
            with Store(settings.home).explaining_errors():
                machine = await stack.enter_async_context(starting)
                connection = await stack.enter_async_context(_greeted(machine, hostname, settings))
        except ProtocolError:
            raise
        except SandboxGone as error:
            cause = f"the sandbox did not start on {backend.name}: {error.cause}{machine.logs.ends()}"
            raise BootFailed(cause, error.hint or backend.boot_hint) from None
        try:
            yield Sandbox(machine, connection, spec.image, hostname)
        except SandboxGone as error:
            hint = error.hint or "The program may have crashed the guest's kernel, or the sandbox was killed."
            raise type(error)(error.cause + machine.logs.ends(), hint, result=error.result) from None


@asynccontextmanager
async def _greeted(machine: Machine, hostname: str, settings: Settings) -> AsyncIterator[Connection]:
    async with AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(settings.boot_timeout):
                await machine.start()
                hello = {"hostname": hostname, "max_processes": settings.max_processes}
                connection = await stack.enter_async_context(connect(machine, hello))
                await connection.wait_greeted()
        except TimeoutError:
            hint = "On a busy host, raise boot_timeout. Otherwise run `fumehood doctor`."
            raise SandboxGone(f"no answer in {settings.boot_timeout:g} s", hint) from None
        yield connection
