"""Joins a machine and a connection to its agent into a guest."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.messages import KILLED, Exit, Hello, Progress
from fumehood.agent_client.pipe import PipeConnection
from fumehood.backends.base import Machine, NodeLost, Spec
from fumehood.images.image import StoredImage
from fumehood.model.errors import BootFailed, ProtocolError, SandboxGone
from fumehood.model.result import Usage
from fumehood.sandbox.guest import Guest, Measurement, Meter
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Record

if TYPE_CHECKING:  # The gateway is slow to import, and most sandboxes have no network.
    from fumehood.sandbox.net.egress import Egress


@dataclass(kw_only=True)
class LocalGuest(Guest):
    """A guest whose machine this process owns. Resuming from a pause gives the same guest another machine."""

    image: StoredImage
    connection: PipeConnection
    machine: Machine
    spec: Spec
    egress: "Egress | None" = None
    mounts: Record = field(default_factory=dict)  # See `mounts.py`.
    unenforced: frozenset[str] = frozenset()  # What its volumes lack, besides what its machine does.
    prepared: Record | None = None  # What a `Preparation` returned, if this is a clone of its template.
    has_waited: bool = False  # Whether it was started ahead, so that no program is charged for its start.

    def meter(self, *, is_alone: bool) -> "LocalMeter":
        return LocalMeter(self, is_alone=is_alone and not self.has_waited)

    async def connect(self, timeout: float, *, start: bool = False) -> None:
        """Connect to the agent. With `start`, set the machine running first."""
        try:
            async with asyncio.timeout(timeout):
                if start:
                    await self.machine.start()
                await self.connection.connect(self.machine, is_new=start)
        except TimeoutError:
            hint = "On a busy host, raise boot_timeout. Otherwise run `fumehood doctor`."
            raise SandboxGone(f"no answer in {timeout:g} s", hint) from None


class LocalMeter(Meter):
    def __init__(self, guest: LocalGuest, *, is_alone: bool) -> None:
        self._guest, self._started = guest, guest.connection.clock()
        self._kills = guest.machine.memory_kills()
        self._cpu_time = 0.0 if is_alone else guest.machine.usage().cpu_time
        self.logged = guest.egress.log.count if guest.egress else 0  # Connections before the program.

    def correct(self, ended: Exit) -> Exit:
        """Replace what the agent reported with what the host saw, wherever the host can see."""
        machine, wall_time = self._guest.machine, self._guest.connection.clock() - self._started
        if ended.status and machine.memory_kills() > self._kills:
            ended = ended._replace(status=KILLED.status, out_of_memory=True)
        seen = machine.usage()
        cpu_time = max(0.0, seen.cpu_time - self._cpu_time) or ended.usage.cpu_time
        peak = seen.peak_memory_bytes or ended.usage.peak_memory_bytes
        return ended._replace(usage=Usage(wall_time=wall_time, cpu_time=cpu_time, peak_memory_bytes=peak))

    def cpu_time_so_far(self, progress: Progress | None = None) -> float:
        return max(0.0, self._guest.machine.usage().cpu_time - self._cpu_time)

    async def read(self, ended: Exit) -> Measurement:
        ended, guest = self.correct(ended), self._guest
        connections = await guest.egress.connections(self.logged) if guest.egress else ()
        return Measurement(ended, (*guest.machine.unenforced, *guest.unenforced), tuple(connections))


@asynccontextmanager
async def attach(
    starting: AbstractAsyncContextManager[Machine],
    plan: Plan,
    spec: Spec,
    hostname: str | None = None,
    *,
    previous_marker: bytes = b"",
    resuming: LocalGuest | None = None,
) -> AsyncIterator[LocalGuest]:
    """Start a machine and wait for its agent. If the machine fails, then or later, the error includes its logs."""
    name = plan.options.hostname if hostname else None  # A template has neither.
    hostname, network, context = hostname or os.urandom(6).hex(), plan.options.network, plan.context
    async with AsyncExitStack() as stack:
        with context.store.explaining_errors():
            machine = await stack.enter_async_context(starting)
            if not (guest := resuming):
                has_gateway = bool(plan.options.join or (network and network.mode == "gateway"))
                hello = Hello(hostname, plan.options.max_processes, has_gateway, name)
                connection = PipeConnection(hello, previous_marker)
                guest = LocalGuest(
                    agent=AgentClient(connection),
                    connection=connection,
                    hostname=hostname,
                    name=name,
                    image=spec.image,
                    backend=plan.choice.info,
                    audit_log=context.audit_log,
                    machine=machine,
                    spec=spec,
                )
            guest.machine = machine
            stack.push_async_callback(guest.connection.disconnect)
            try:
                await guest.connect(context.host.boot_timeout, start=True)
            except (ProtocolError, NodeLost):
                raise
            except SandboxGone as error:
                cause = f"the sandbox did not start on {plan.backend.name}: {error.cause}{machine.logs.last_lines()}"
                raise BootFailed(cause, error.hint or plan.backend.boot_hint) from None
        try:
            yield guest
        except SandboxGone as error:
            raise with_logs(error, machine) from None


def with_logs(error: SandboxGone, machine: Machine) -> SandboxGone:
    hint = error.hint or "The program may have crashed the guest's kernel, or the sandbox was killed."
    return type(error)(error.cause + machine.logs.last_lines(), hint, result=error.result)
