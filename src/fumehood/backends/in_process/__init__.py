"""A backend for tests, whose agent is an object in this process. It speaks the real protocol and runs no code.

Everything above the pipe is the real thing, so the lifecycle, pools, the server and the client can be tested in
milliseconds. It isolates nothing, so no setting can choose it: only a `Context` that lists `declarations()` has it.
"""

import pickle
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path
from typing import get_args

from fumehood._util import tasks
from fumehood.backends import features
from fumehood.backends.base import Machine, MachineBackend, Spec
from fumehood.backends.context import Declaration
from fumehood.backends.host import sockets
from fumehood.backends.host.resources import HostResources, allocate
from fumehood.backends.in_process.agent import Agent, Handler
from fumehood.backends.in_process.files import FileSystem
from fumehood.images import image, runtime
from fumehood.model.errors import SandboxGone
from fumehood.model.result import Isolation, Usage
from fumehood.storage.store import Record, Store

NAME = "fake"


class InProcessMachine(Machine):
    def __init__(self, resources: HostResources, agent: Agent, handler: Handler) -> None:
        super().__init__(resources)
        self._agent, self._handler = agent, handler
        self._serving, self._is_dead = tasks.BackgroundTasks(), False

    async def dial(self) -> socket.socket:
        await self._serving.end()
        if self._is_dead:
            raise SandboxGone("the machine has stopped")
        agent_end, host_end = socket.socketpair()
        self._serving.start(self._serve(agent_end)).add_done_callback(lambda _: agent_end.close())
        return host_end

    async def _serve(self, pipe: socket.socket) -> None:
        async with sockets.streams(pipe) as (reader, writer):
            self._agent.session.link.reopen()
            with suppress(OSError):
                while data := await reader.read(1 << 20):
                    writer.write(self._agent.receive(data, self._handler))
                    await writer.drain()

    async def save(self, directory: Path, *, resume: bool) -> None:
        await self._serving.end()
        (directory / "memory").write_bytes(pickle.dumps(self._agent))
        (directory / "scratch").write_bytes(pickle.dumps(self._agent.files))

    async def destroy(self) -> None:
        """Stop answering. A test calls this to crash the machine."""
        self._is_dead = True
        await self._serving.end()

    def usage(self) -> Usage:
        return Usage()


class InProcess(MachineBackend):
    name = NAME

    def __init__(self, store: Store, handler: Handler) -> None:
        self._store, self._handler = store, handler

    def describe(self) -> str:
        return "an agent in this process"

    def fingerprint(self) -> str:
        return NAME

    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[Machine]:
        files = pickle.loads(spec.scratch.read_bytes()) if spec.scratch else FileSystem(spec.image.workdir)
        return self._machine(spec, Agent(files))

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[Machine]:
        return self._machine(spec, pickle.loads((snapshot / "memory").read_bytes()))

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> Machine:
        raise SandboxGone("the sandbox died with the process that it was in", "Make another.")

    @asynccontextmanager
    async def _machine(self, spec: Spec, agent: Agent) -> AsyncIterator[Machine]:
        async with allocate(self._store) as resources:
            resources.populate(resources.path / "root", spec.disks)
            machine = InProcessMachine(resources, agent, self._handler)
            try:
                yield machine
            finally:
                await machine.destroy()


def declarations(handler: Handler) -> tuple[Declaration, ...]:
    """Declare the backend once for each kind of isolation, so that any call can have it. `handler` answers commands."""
    offered = features.LINUX | {"pause", "i386", "kernel"}
    return tuple(
        Declaration(NAME, isolation, offered, lambda context, _: InProcess(context.store, handler))
        for isolation in get_args(Isolation)
    )


async def fill_store(store: Store) -> None:
    """Give a store an empty runtime and an empty default image, so that nothing is downloaded or built."""

    async def build(directory: Path) -> Record:
        for name in ("runtime.squashfs", image.DISK):
            (directory / name).touch()
        return {"digests": {}, "env": {}, "user": "0", "workdir": "/workspace"}

    await store.ensure(runtime.KIND, runtime.NAME, build)
    await store.ensure(image.KIND, image.DEFAULT, build)
