"""A machine together with the connection to its agent."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fumehood.agent_client.connection import Connection
from fumehood.backends.base import Machine, MachineBackend, NodeLost, Spec
from fumehood.config import Settings
from fumehood.images.image import StoredImage
from fumehood.model.errors import BootFailed, ProtocolError, SandboxGone
from fumehood.storage.store import Record, Store
from fumehood.wire.frames import Message

if TYPE_CHECKING:
    from fumehood.sandbox.net.egress import Egress


@dataclass
class Guest:
    """One session with an agent. A pause gives it another machine."""

    machine: Machine
    connection: Connection
    spec: Spec
    hostname: str
    egress: "Egress | None" = None
    variables: dict[str, str] = field(default_factory=dict)  # What its network adds for each command.
    prepared: Record | None = None  # What a `Preparation` returned, if it is a clone of what that made.
    # On a server: the fields of a `Result` that follow from what it said as a command ended.
    report: Callable[[Message], Awaitable[dict[str, Any]]] | None = None

    @property
    def image(self) -> StoredImage:
        return self.spec.image


@asynccontextmanager
async def attach(
    starting: AbstractAsyncContextManager[Machine],
    backend: MachineBackend,
    spec: Spec,
    settings: Settings,
    hostname: str | None = None,
    *,
    previous_marker: bytes = b"",
    resuming: Guest | None = None,
) -> AsyncIterator[Guest]:
    """Start a machine and wait for its agent. If the machine fails, then or later, the error has its logs."""
    hostname = hostname or os.urandom(6).hex()
    hello = {"hostname": hostname, "max_processes": settings.max_processes}
    hello["gateway"] = bool(settings.network and settings.network.mode == "gateway")
    connection = resuming.connection if resuming else Connection(hello, previous_marker)
    async with AsyncExitStack() as stack:
        with Store.of(settings).explaining_errors():
            machine = await stack.enter_async_context(starting)
            stack.push_async_callback(connection.unplug)
            try:
                await greet(machine, connection, settings, start=True)
            except (ProtocolError, NodeLost):
                raise
            except SandboxGone as error:
                cause = f"the sandbox did not start on {backend.name}: {error.cause}{machine.logs.ends()}"
                raise BootFailed(cause, error.hint or backend.boot_hint) from None
        guest = resuming or Guest(machine, connection, spec, hostname)
        guest.machine = machine
        try:
            yield guest
        except SandboxGone as error:
            raise explained(error, machine) from None


def explained(error: SandboxGone, machine: Machine) -> SandboxGone:
    hint = error.hint or "The program may have crashed the guest's kernel, or the sandbox was killed."
    return type(error)(error.cause + machine.logs.ends(), hint, result=error.result)


async def greet(machine: Machine, connection: Connection, settings: Settings, *, start: bool = False) -> None:
    try:
        async with asyncio.timeout(settings.boot_timeout):
            if start:
                await machine.start()
            connection.plug(machine, on_trial=start)
            await connection.wait_greeted()
    except TimeoutError:
        hint = "On a busy host, raise boot_timeout. Otherwise run `fumehood doctor`."
        raise SandboxGone(f"no answer in {settings.boot_timeout:g} s", hint) from None
