"""The actor on each node. It hosts pools' workers, and machines whose agents' connections it relays unparsed."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Self

from fumehood import config
from fumehood._util import platforms, tasks
from fumehood.backends import selection
from fumehood.backends.base import Machine, MachineBackend
from fumehood.backends.context import Choice, Context
from fumehood.backends.host import sockets
from fumehood.backends.host.probe import allow_many_open_files
from fumehood.backends.host.resources import temporary_directory
from fumehood.model.caching import cached_property
from fumehood.model.errors import BootFailed, FumehoodError, SandboxGone
from fumehood.ray_cluster import blobs, messages
from fumehood.ray_cluster.blobs import Blob, Blocks
from fumehood.ray_cluster.messages import Offer, StartRequest, Stats
from fumehood.ray_cluster.worker import Worker
from fumehood.ray_cluster.worker_messages import Setup
from fumehood.sandbox.lifecycle import attach, templates
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Store, Tenancy

_READ_SIZE = 1 << 20


class _HostedMachine:
    """A machine on this node. Its connections are numbered, so that a late call for an old one does nothing."""

    machine: Machine

    def __init__(self, launch: Callable[[Self], AbstractAsyncContextManager[Machine]]) -> None:
        self.started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.task = asyncio.create_task(self._run(launch(self)))
        self.has_answered, self.connection_number = False, 0
        self.streams: sockets.Streams | None = None
        self._connection = AsyncExitStack()

    async def _run(self, launching: AbstractAsyncContextManager[Machine]) -> None:
        async with launching as self.machine, self._connection:
            self.started.set_result(None)
            await asyncio.Future()

    async def disconnect(self) -> None:
        self.streams, self.connection_number = None, self.connection_number + 1
        await self._connection.aclose()

    async def dial(self) -> int:
        await self.disconnect()
        try:
            self.streams = await self._connection.enter_async_context(sockets.streams(await self.machine.dial()))
        except SandboxGone as error:
            raise attach.with_logs(error, self.machine) from None
        return self.connection_number

    def stats(self) -> Stats:
        return Stats(self.machine.usage(), self.machine.memory_in_use(), self.machine.memory_kills())


class Node:
    def __init__(self) -> None:
        allow_many_open_files()
        self._machines: dict[str, _HostedMachine] = {}
        self._workers: dict[str, Worker] = {}
        self._stack = AsyncExitStack()
        self._uploads: Path | None = None
        self._uploads_lock = asyncio.Lock()

    # These can fail, and Ray would report an error in `__init__` only as the actor's death.
    @cached_property
    def _config(self) -> config.Config:
        return config.load()

    @cached_property
    def _store(self) -> Store:
        return Store(self._config.host.home)

    @cached_property
    def _cache(self) -> blobs.Cache:
        return blobs.Cache(self._store.directory(blobs.KIND))

    async def dispatch(self, method: str, *arguments: object) -> Any:
        """Call a method. An error is returned rather than raised, since Ray would wrap it in its own."""
        try:
            with self._store.explaining_errors():
                return await getattr(self, f"_{method}")(*arguments)
        except FumehoodError as error:
            return error

    async def _probe(self) -> dict[str, Offer | str]:
        """Return what each backend offers here, or why it does not work."""
        found: dict[str, Offer | str] = {}
        for each in (each for each in selection.BUILT_IN if "live" in each.features):
            try:
                backend = each.create(Context(self._config.host), self._config.options)
                assert isinstance(backend, MachineBackend)
                fingerprint = backend.fingerprint() if "pause" in each.features else None
                found[str(each)] = Offer(fingerprint, backend.unenforced, platforms.host().machine)
            except FumehoodError as error:
                found[str(each)] = error.cause
        return found

    async def _missing_blobs(self, wanted: list[Blob]) -> list[Blob]:
        return [each for each in wanted if not self._cache.has(each)]

    async def _write_blob(self, blob: Blob, blocks: Blocks, is_last: bool) -> None:
        """Write a chunk. An interrupted upload leaves only correct bytes, so it is safe to send the blob again."""
        async with self._uploads_lock:
            self._uploads = self._uploads or await self._stack.enter_async_context(temporary_directory(self._store))
        await tasks.in_thread(blobs.write_chunk, path := self._uploads / blob.digest, blocks)
        if is_last:
            try:
                await tasks.in_thread(blobs.finish, path, blob)
                await tasks.in_thread(self._cache.add, path, blob)
            finally:
                path.unlink()
            await tasks.in_thread(self._cache.trim)

    async def _read_blob(self, blob: Blob, offset: int) -> tuple[Blocks, int | None]:
        return await tasks.in_thread(blobs.read_chunk, self._cache.path_of(blob), offset)

    async def _start(self, machine_id: str, request: StartRequest) -> None:
        self._machines[machine_id] = _HostedMachine(lambda hosted: self._machine(hosted, request))

    async def _wait_until_started(self, machine_id: str) -> frozenset[str]:
        """Wait for a machine, and return the limits that it does not enforce."""
        hosted = self._machines[machine_id]
        await tasks.first(hosted.started, hosted.task)
        if hosted.task.done():
            hosted.task.result()
        return hosted.machine.unenforced

    @asynccontextmanager
    async def _machine(self, hosted: _HostedMachine, request: StartRequest) -> AsyncIterator[Machine]:
        context = Context(dataclasses.replace(self._config.host, boot_timeout=request.boot_timeout), request.tenancy)
        declaration = next(each for each in selection.BUILT_IN if str(each) == request.declaration)
        plan = Plan(context, request.options, Choice(declaration, declaration.create(context, request.options)))
        backend, store = plan.backend, context.store
        async with AsyncExitStack() as stack:
            root = await stack.enter_async_context(temporary_directory(store))
            self._cache.link_all(request.files, root)
            spec = messages.relocate(request.spec, root)
            template = await templates.ensure(plan, spec) if request.method == "clone" else None
            state = template.path if template else root / messages.SNAPSHOT
            launching = backend.boot(spec) if request.method == "boot" else backend.restore(spec, state)
            machine = await stack.enter_async_context(launching)
            try:
                try:
                    await asyncio.wait_for(machine.start(), request.boot_timeout)
                except (SandboxGone, TimeoutError) as error:
                    cause = f"the sandbox did not start: {error}{machine.logs.last_lines()}"
                    raise BootFailed(cause, backend.boot_hint) from None
                yield machine
            finally:
                if template and not hosted.has_answered and not machine.resources.running:  # It may be damaged.
                    store.discard(template)

    def _find(self, machine_id: str) -> _HostedMachine:
        if not (hosted := self._machines.get(machine_id)) or not hosted.started.done():
            raise SandboxGone("its node no longer has it", "Make another.")
        return hosted

    async def _dial(self, machine_id: str) -> int:
        return await self._find(machine_id).dial()

    async def _write(self, machine_id: str, number: int, data: bytes) -> None:
        hosted = self._find(machine_id)
        if number == hosted.connection_number and hosted.streams:
            with suppress(OSError):  # Reading then ends too.
                hosted.streams[1].write(data)
                await hosted.streams[1].drain()

    async def _read(self, machine_id: str, number: int) -> tuple[bytes, Stats]:
        """Return the next bytes from the agent, which are empty once the connection has ended."""
        hosted, data = self._find(machine_id), b""
        if number == hosted.connection_number and hosted.streams:
            with suppress(OSError):
                data = await hosted.streams[0].read(_READ_SIZE)
        hosted.has_answered |= bool(data)
        return data, hosted.stats()

    async def _stats(self) -> dict[str, Stats]:
        return {machine_id: each.stats() for machine_id, each in self._machines.items() if each.started.done()}

    async def _save(self, machine_id: str, resume: bool) -> dict[str, Blob]:
        """Save into the node's cache, so that a fork on this node starts without a transfer."""
        await (hosted := self._find(machine_id)).disconnect()
        async with temporary_directory(self._store) as root:
            await hosted.machine.save(root, resume=resume)
            found = {}
            for name, path in blobs.files_under(root).items():
                found[name] = await tasks.in_thread(blobs.describe, path)
                await tasks.in_thread(self._cache.add, path, found[name])
        await tasks.in_thread(self._cache.trim)
        return found

    async def _resume(self, machine_id: str) -> None:
        await self._find(machine_id).machine.resume()

    async def _stop(self, machine_id: str) -> None:
        if hosted := self._machines.pop(machine_id, None):
            await tasks.end(hosted.task)

    async def _open_worker(self, worker_id: str, setup: Setup) -> None:
        self._workers[worker_id] = worker = Worker(self._config.host, self._cache, setup)
        await worker.open()

    async def _call_worker(self, worker_id: str, method: str, *arguments: object) -> Any:
        if not (worker := self._workers.get(worker_id)):
            raise SandboxGone("its node no longer has the pool", "Make another.")
        return await getattr(worker, method)(*arguments)

    async def _close_worker(self, worker_id: str) -> None:
        if worker := self._workers.pop(worker_id, None):
            await worker.close()

    async def _forget(self, tenancy: Tenancy | None) -> None:
        await tasks.in_thread(Store(self._config.host.home, tenancy).remove_tenant)

    async def _keep_only(self, machine_ids: set[str]) -> None:
        await asyncio.gather(*map(self._stop, self._machines.keys() - machine_ids))
        if not machine_ids:
            self._uploads = None
            await self._stack.aclose()
