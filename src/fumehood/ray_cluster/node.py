"""The actor on each node. It starts machines, and passes on the bytes of their pipes without reading them."""

import asyncio
import dataclasses
import os
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from fumehood import config
from fumehood._util import tasks
from fumehood.backends import selection
from fumehood.backends.base import Machine, MachineBackend
from fumehood.backends.context import Choice, Context
from fumehood.backends.host import sockets
from fumehood.backends.host.probe import allow_many_open_files
from fumehood.backends.host.resources import temporary_directory
from fumehood.model.errors import BootFailed, FumehoodError, SandboxGone
from fumehood.ray_cluster import blobs, messages
from fumehood.ray_cluster.blobs import Blob, Blocks
from fumehood.ray_cluster.messages import Offer, StartRequest, Stats
from fumehood.sandbox.lifecycle import attach, templates
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Store, Tenancy

_READ_SIZE = 1 << 20

_Starting = Callable[["_Running"], AbstractAsyncContextManager[Machine]]


class _Running:
    """One machine. Each pipe that it has had is numbered, so that a late call for an old one does nothing."""

    machine: Machine

    def __init__(self, starting: _Starting) -> None:
        self.started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.task = asyncio.create_task(self._live(starting))
        self.has_answered, self.pipe_number = False, 0
        self.streams: sockets.Streams | None = None
        self._pipe = AsyncExitStack()

    async def _live(self, starting: _Starting) -> None:
        async with starting(self) as self.machine, self._pipe:
            self.started.set_result(None)
            await asyncio.Future()

    async def hang_up(self) -> None:
        self.streams, self.pipe_number = None, self.pipe_number + 1
        await self._pipe.aclose()

    async def dial(self) -> int:
        await self.hang_up()
        try:
            self.streams = await self._pipe.enter_async_context(sockets.streams(await self.machine.dial()))
        except SandboxGone as error:
            raise attach.with_logs(error, self.machine) from None
        return self.pipe_number

    def gauges(self) -> Stats:
        return Stats(self.machine.usage(), self.machine.memory_in_use(), self.machine.memory_kills())


class Node:
    def __init__(self) -> None:
        allow_many_open_files()
        self._machines: dict[str, _Running] = {}
        self._stack = AsyncExitStack()
        self._uploads: Path | None = None
        self._preparing = asyncio.Lock()

    # These can fail, and Ray would report an error in `__init__` only as the actor's death.
    @cached_property
    def _config(self) -> config.Config:
        return config.load({})

    @cached_property
    def _store(self) -> Store:
        return Store(self._config.host.home)

    @cached_property
    def _cache(self) -> blobs.Cache:
        return blobs.Cache(self._store.directory(blobs.KIND))

    async def perform(self, name: str, *arguments: object) -> Any:
        """Call a method. An error is returned rather than raised, since Ray would wrap it in its own."""
        try:
            with self._store.explaining_errors():
                return await getattr(self, f"_{name}")(*arguments)
        except FumehoodError as error:
            return error

    async def _survey(self) -> dict[str, Offer | str]:
        """Return what each backend offers here, or why it does not work."""
        found: dict[str, Offer | str] = {}
        for each in (each for each in selection.BUILT_IN if "live" in each.features):
            try:
                backend = each.create(Context(self._config.host), self._config.options)
                assert isinstance(backend, MachineBackend)
                found[str(each)] = Offer(
                    backend.fingerprint() if "pause" in each.features else None, backend.unenforced
                )
            except FumehoodError as error:
                found[str(each)] = error.cause
        return found

    async def _lacking(self, wanted: list[Blob]) -> list[Blob]:
        return [each for each in wanted if not self._cache.has(each)]

    async def _receive(self, blob: Blob, blocks: Blocks, is_last: bool) -> None:
        """A blob that was cut short has only right bytes, so sending it again is safe."""
        async with self._preparing:
            self._uploads = self._uploads or await self._stack.enter_async_context(temporary_directory(self._store))
        await tasks.in_thread(blobs.add, path := self._uploads / blob.digest, blocks)
        if is_last:
            try:
                await tasks.in_thread(blobs.finish, path, blob)
                await tasks.in_thread(self._cache.take, path, blob)
            finally:
                path.unlink()
            await tasks.in_thread(self._cache.trim)

    async def _send(self, blob: Blob, start: int) -> tuple[Blocks, int | None]:
        return await tasks.in_thread(blobs.piece, self._cache.path_of(blob), start)

    async def _begin(self, identity: str, request: StartRequest) -> None:
        self._machines[identity] = _Running(lambda running: self._machine(running, request))

    async def _wait(self, identity: str) -> frozenset[str]:
        """Returns what the machine does not enforce."""
        running = self._machines[identity]
        await tasks.first(running.started, running.task)
        if running.task.done():
            running.task.result()
        return running.machine.unenforced

    @asynccontextmanager
    async def _machine(self, running: _Running, request: StartRequest) -> AsyncIterator[Machine]:
        context = Context(dataclasses.replace(self._config.host, boot_timeout=request.boot_timeout), request.tenancy)
        declaration = next(each for each in selection.BUILT_IN if str(each) == request.declaration)
        plan = Plan(context, request.options, Choice(declaration, declaration.create(context, request.options)))
        backend, store = plan.backend, context.store
        async with AsyncExitStack() as stack:
            top = await stack.enter_async_context(temporary_directory(store))
            for name, blob in request.files.items():
                (top / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(self._cache.path_of(blob), top / name)
            spec = messages.moved(request.spec, top)
            template = await templates.ensure(plan, spec) if request.method == "clone" else None
            state = template.path if template else top / messages.SNAPSHOT
            machine = await stack.enter_async_context(
                backend.boot(spec) if request.method == "boot" else backend.restore(spec, state)
            )
            try:
                try:
                    await asyncio.wait_for(machine.start(), request.boot_timeout)
                except (SandboxGone, TimeoutError) as error:
                    raise BootFailed(
                        f"the sandbox did not start: {error}{machine.logs.last_lines()}", backend.boot_hint
                    ) from None
                yield machine
            finally:
                if template and not running.has_answered and not machine.resources.running:  # It may be damaged.
                    store.discard(template)

    def _running(self, identity: str) -> _Running:
        if not (running := self._machines.get(identity)) or not running.started.done():
            raise SandboxGone("its node no longer has it", "Make another.")
        return running

    async def _dial(self, identity: str) -> int:
        return await self._running(identity).dial()

    async def _write(self, identity: str, number: int, data: bytes) -> None:
        running = self._running(identity)
        if number == running.pipe_number and running.streams:
            with suppress(OSError):  # Reading then ends too.
                running.streams[1].write(data)
                await running.streams[1].drain()

    async def _read(self, identity: str, number: int) -> tuple[bytes, Stats]:
        """Empty data means that the pipe has ended."""
        running, data = self._running(identity), b""
        if number == running.pipe_number and running.streams:
            with suppress(OSError):
                data = await running.streams[0].read(_READ_SIZE)
        running.has_answered |= bool(data)
        return data, running.gauges()

    async def _gauges(self) -> dict[str, Stats]:
        return {identity: each.gauges() for identity, each in self._machines.items() if each.started.done()}

    async def _save(self, identity: str, resume: bool) -> dict[str, Blob]:
        """Save into the node's cache, so that a fork on this node starts without a transfer."""
        await (running := self._running(identity)).hang_up()
        async with temporary_directory(self._store) as top:
            await running.machine.save(top, resume=resume)
            found = {}
            for name, path in blobs.files_under(top).items():
                found[name] = await tasks.in_thread(blobs.describe, path)
                await tasks.in_thread(self._cache.take, path, found[name])
        await tasks.in_thread(self._cache.trim)
        return found

    async def _resume(self, identity: str) -> None:
        await self._running(identity).machine.resume()

    async def _stop(self, identity: str) -> None:
        if running := self._machines.pop(identity, None):
            await tasks.end(running.task)

    async def _forget(self, tenancy: Tenancy | None) -> None:
        await tasks.in_thread(Store(self._config.host.home, tenancy).remove_tenant)

    async def _keep_only(self, identities: set[str]) -> None:
        await asyncio.gather(*map(self._stop, self._machines.keys() - identities))
        if not identities:
            self._uploads = None
            await self._stack.aclose()
