"""The life of a sandbox that lives: it owns the machine, and makes one change of state at a time."""

import asyncio
import dataclasses
import functools
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

from fumehood._util import progress, tasks
from fumehood.backends import Choice
from fumehood.backends.base import is_committed
from fumehood.config import Settings
from fumehood.images.image import StoredImage
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone, Unsupported
from fumehood.model.policy import Network, is_routed
from fumehood.model.result import ConnectionInfo
from fumehood.model.values import Snapshot
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox.fs.trees import Mover
from fumehood.sandbox.lifecycle import attach, launch, snapshots
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.controller import Controller, Status
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.sandbox.lifecycle.mounts import Mounts
from fumehood.sandbox.lifecycle.snapshots import Saved
from fumehood.sandbox.lifecycle.templates import Preparation
from fumehood.storage.store import Record, Store

if TYPE_CHECKING:
    from fumehood.sandbox.net.egress import Egress

T = TypeVar("T")


class LocalController(Controller):
    def __init__(
        self, choice: Choice, settings: Settings, image: StoredImage | None = None, origin: Saved | None = None
    ) -> None:
        """It starts from `origin`, or else from the image. `image` stands in for the one that the settings name."""
        if settings.on_expiry == "pause" and "pause" not in choice.declaration.features:
            raise _cannot_pause(choice)
        super().__init__(settings)
        self.id, self.choice = os.urandom(6).hex(), choice
        self.expiry = Expiry(settings.lifetime, settings.idle_timeout, self._expire)
        self.egress: Egress | None = None
        self.preparation: Preparation | None = None
        self.on_change: Callable[[], None] = lambda: None  # Once it has been paused, resumed, rolled back or closed.
        self._store = Store.of(settings)
        self._image, self._origin, self._fittings = image, origin, Mounts(settings)
        self._source: LocalController | None = None  # What it is a fork of, until it has started.
        self._guest: Guest | None = None
        self._paused: Saved | None = None
        self._has_unsaved = False
        self._changing = asyncio.Lock()
        self._machine = AsyncExitStack()  # Holds the machine or, while it is paused, its saved state.
        self._lasting = AsyncExitStack()

    @property
    def status(self) -> Status:
        return "closed" if self._ended else "paused" if self._paused else "running" if self._guest else "starting"

    @property
    def image(self) -> StoredImage:
        assert self._guest is not None
        return self._guest.image

    def temporary_directory(self) -> AbstractAsyncContextManager[Path]:
        return snapshots.temporary_directory(self.settings)

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        return await self.egress.connections(since) if self.egress else []

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Guest]:
        with self.expiry.busy():
            async with self._changing:
                guest = self._running()
            try:
                yield guest
            except SandboxGone as error:
                raise self.explained(error) from None

    def _running(self) -> Guest:
        self._check_running()
        assert self._guest is not None
        return self._guest

    async def _change(self, change: Callable[[], Awaitable[T]]) -> T:
        """A cancellation waits for it, so that it is never left half made."""

        async def alone() -> T:
            is_committed.set(True)
            with self.expiry.busy(), self._store.explaining_errors():
                async with self._changing:
                    return await change()

        return await tasks.uninterrupted(alone())

    async def start(self) -> None:
        origin, source, self._source = self._origin, self._source, None
        try:
            async with self._changing:
                with self._store.explaining_errors():
                    await self._fittings.prepare(self._lasting, source._fittings if source else None)
                if self.settings.network or (origin and snapshots.has_nic(origin, self.settings)):
                    await self._connect(source.egress if source else None).change(self.settings.network)
                self._adopt(await self._open(self._machine, origin))
                assert self._guest is not None
                if source and source.baseline and origin:
                    self.baseline = source.baseline.copy()
                    await self._settle_baseline(self._guest, origin)
                elif self.settings.workspace:
                    await self._copy_workspace_in(self._guest)
        except BaseException:
            await self.close(discard=True)
            raise

    def _connect(self, source: "Egress | None" = None) -> "Egress":
        from fumehood.sandbox.net.egress import Egress  # Slow.

        self.egress = self.egress or Egress(self.settings, self.id, self.background, source)
        return self.egress

    async def _nic(self, stack: AsyncExitStack, origin: Saved | None) -> NetworkInterface | None:
        """A clone's programs are running already, but what runs as a template is made must reach nothing."""
        if is_routed(self.settings.network) or (origin and snapshots.has_nic(origin, self.settings)):
            return await self._connect().nic(stack, is_open=origin is not None)
        return None

    async def set_network(self, network: Network | None) -> None:
        async def change() -> None:
            guest = self._running()
            if is_routed(network) and not guest.spec.nic:
                raise Unsupported("this sandbox has no network card", 'Make one with Network(mode="routed").')
            await self._connect().change(network)
            self.settings = dataclasses.replace(self.settings, network=network)
            await self._connect().fit(guest)

        await self._change(change)

    async def _open(self, stack: AsyncExitStack, origin: Saved | None) -> Guest:
        choice, settings, disk = self.choice, self.settings, self._fittings.disk
        nic = await self._nic(stack, origin)
        if origin:
            guest = await stack.enter_async_context(snapshots.start(origin, choice, settings, disk, nic, self.id))
            self.has_history = True
        else:
            spec = await launch.prepare(self._store, settings, self._image)
            spec = dataclasses.replace(spec, mounts=disk, nic=nic)
            launching = launch.launch(choice, settings, spec, self.id, preparation=self.preparation)
            guest = await stack.enter_async_context(launching)
        if self.egress:
            await self.egress.fit(guest)
        has_memory = bool(origin and snapshots.restores_memory(origin, settings))
        with self._store.explaining_errors():
            await self._fittings.fit(guest, origin.record["fittings"] if origin else None, has_memory=has_memory)
        self.settings = dataclasses.replace(settings, cold=False)  # That was for the start alone.
        return guest

    def _adopt(self, guest: Guest) -> None:
        self._guest = guest
        guest.connection.on_failure = lambda error: self._end(attach.explained(error, guest.machine))

    async def _settle_baseline(self, guest: Guest, origin: Saved) -> None:
        if self.baseline and self.baseline.id != origin.record["workspace"]:
            await self._copy_workspace_in(guest)  # Or every file that the snapshot never had would seem deleted.
        elif self.baseline and not snapshots.restores_memory(origin, self.settings):
            await self.baseline.accept_copies(Mover(guest, self.settings))

    async def _save(self, into: Path, *, go_on: bool = True, stored: bool = False) -> Record:
        guest = self._running()
        await self._fittings.save(guest)
        record = await snapshots.save(guest, self.choice, self.settings, into, go_on=go_on, stored=stored)
        return record | {"fittings": self._fittings.record, "workspace": self.baseline and self.baseline.id}

    async def _save_for_now(self, stack: AsyncExitStack, *, go_on: bool) -> Saved:
        self._running()
        path = await stack.enter_async_context(snapshots.temporary_directory(self.settings))
        return Saved(path, await self._save(path, go_on=go_on))

    async def snapshot(self, name: str) -> Snapshot:
        save = functools.partial(self._save, stored=True)
        return snapshots.describe(await self._change(lambda: self._store.put(snapshots.KIND, name, save)))

    async def fork(self, count: int) -> list[Self]:
        for name in self._fittings.writable:
            hint = "A writable volume has one user at a time. Mount it read-only, or take a snapshot instead."
            raise InvalidInput(f"a fork would share the volume {name!r}", hint)
        async with AsyncExitStack() as stack, AsyncExitStack() as undo:
            origin = await self._change(lambda: self._save_for_now(stack, go_on=True))
            # With any change to the settings that came first.
            forks = [type(self)(self.choice, self.settings, origin=origin) for _ in range(count)]
            turns = asyncio.Semaphore(count if self.settings.placer else os.cpu_count() or 1)

            async def start(fork: LocalController) -> None:
                async with turns:
                    fork._source = self
                    await fork.start()

            for fork in forks:
                undo.push_async_callback(fork.close)
            for task in [await undo.enter_async_context(tasks.background(start(fork))) for fork in forks]:
                await task
            undo.pop_all()
        return forks

    async def save_to(self, directory: Path) -> Record:
        """A snapshot that is only ever restored with its memory, for the caller to keep."""
        return await self._change(lambda: self._save(directory))

    async def rollback(self, snapshot: Snapshot | str) -> None:
        entry = snapshots.find(self.settings, snapshot)
        await self.rollback_to(Saved(entry.path, entry.record))

    async def rollback_to(self, origin: Saved) -> None:
        """The old machine goes only once the new one answers."""

        async def change() -> None:
            old = self._guest if self.status == "paused" else self._running()
            own: Record = {"backend": self.choice.declaration.name, "isolation": (self.choice.declaration.isolation,)}
            own |= {"image": self.image.name, "passed": frozenset({"image", *snapshots.SHAPE})}
            snapshots.settings_for(origin, dataclasses.replace(self.settings, **own))
            if old and not self._paused:
                await self._fittings.save(old)
            async with AsyncExitStack() as stack:
                guest = await self._open(stack, origin)
                await self._settle_baseline(guest, origin)
                if old:
                    old.connection.on_failure = lambda error: None
                    old.connection.fail(SandboxGone("the sandbox was rolled back", "Attach to the process again."))
                self._adopt(guest)
                await self._hold(stack.pop_all(), None)

        await self._change(change)

    async def _hold(self, stack: AsyncExitStack, paused: Saved | None) -> None:
        if paused:
            self.expiry.stop()
        elif self._paused:
            self.expiry.start()
        old, self._machine, self._paused = self._machine, stack, paused
        try:
            await old.aclose()
        finally:
            self.on_change()

    async def pause(self) -> None:
        if "pause" not in self.choice.declaration.features:
            raise _cannot_pause(self.choice)

        async def change() -> None:
            if self._ended or not self._paused:
                async with AsyncExitStack() as stack:
                    state = await self._save_to_pause(stack)
                    await self._hold(stack.pop_all(), state)

        await self._change(change)

    async def _save_to_pause(self, stack: AsyncExitStack) -> Saved:
        return await self._save_for_now(stack, go_on=False)

    async def resume(self) -> None:
        async def change() -> None:
            if self._ended or not self._paused:
                self._running()
                return
            async with AsyncExitStack() as stack:
                disk, nic = self._fittings.disk, await self._nic(stack, self._paused)
                starting = snapshots.start(self._paused, self.choice, self.settings, disk, nic, self.id, self._guest)
                await self._resumed(await stack.enter_async_context(starting))
                await self._hold(stack.pop_all(), None)

        await self._change(change)

    async def _resumed(self, guest: Guest) -> None:
        """Its session carries on, so there is nothing to do."""

    async def extend(self, lifetime: float) -> None:
        if self.status != "paused":
            self._check_running()
        self.expiry.set_lifetime(lifetime)

    async def save_volumes(self) -> None:
        await self._change(lambda: self._fittings.save(self._running()))

    def _expire(self, limit: str) -> None:
        reason = SandboxGone(f"the sandbox passed its {limit}", f"Raise {limit}, or set on_expiry='pause'.")

        async def expire() -> None:
            try:
                await (self.pause() if self.settings.on_expiry == "pause" else self.close(reason))
            except FumehoodError as error:
                progress.log.warning("A sandbox that expired was not saved: %s", error)
                await self.close(reason, discard=True)

        self.own(expire())

    def _end(self, reason: SandboxGone) -> None:
        if self._ended is None:
            self._ended, self._has_unsaved = reason, bool(self._fittings.writable) and not self._paused
            self.own(self.close(discard=True))

    async def close(self, reason: SandboxGone | None = None, *, discard: bool = False) -> None:
        """With `discard`, its volumes are not saved."""

        async def change() -> None:
            self.expiry.stop()
            is_running, guest = self.status == "running", self._guest
            self._ended = self._ended or reason or SandboxGone("the sandbox was closed", "Make another.")
            async with AsyncExitStack() as last, self._lasting, self._machine, self.background:
                last.callback(self.on_change)
                if self.egress:
                    last.callback(self.egress.audit_log.flush)
                try:
                    if guest and is_running and not discard:
                        await self._fittings.save(guest, last=True)
                finally:
                    if guest:
                        guest.connection.fail(self._ended)
            if self._has_unsaved and not discard:
                self._has_unsaved = False
                cause = f"what was last written to {', '.join(self._fittings.writable)} is lost: {self._ended.cause}"
                raise SandboxGone(cause, "The volume is as it was last saved. save_volumes() saves it at any time.")

        await self._change(change)


def _cannot_pause(choice: Choice) -> Unsupported:
    cause = f"the {choice.declaration.name} backend does not support pausing: its snapshots hold files only"
    return Unsupported(cause, "Take a snapshot instead, or use firecracker, qemu or gvisor.")
