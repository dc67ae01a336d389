"""The life of a sandbox that lives: it owns the machine, and makes one change of state at a time."""

import asyncio
import dataclasses
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from fumehood import progress, tasks
from fumehood.backends import Choice
from fumehood.config import Settings
from fumehood.errors import FumehoodError, InvalidInput, SandboxGone, SandboxPaused, Unsupported
from fumehood.images.image import StoredImage
from fumehood.network.card import Card
from fumehood.policy import Network, is_routed
from fumehood.result import Result
from fumehood.sandbox import attach, launch, saved
from fumehood.sandbox.attach import Guest
from fumehood.sandbox.baseline import Baseline
from fumehood.sandbox.expiry import Expiry
from fumehood.sandbox.fittings import Fittings
from fumehood.sandbox.saved import Saved
from fumehood.sandbox.trees import Mover
from fumehood.store import Entry, Record, Store

if TYPE_CHECKING:
    from fumehood.sandbox.uplink import Uplink

T = TypeVar("T")
Status = Literal["starting", "running", "paused", "closed"]


class Keeper:
    def __init__(self, choice: Choice, settings: Settings, image: StoredImage | None = None) -> None:
        """`image` stands in for the one that the settings name."""
        if settings.on_expiry == "pause" and "pause" not in choice.declaration.features:
            raise _cannot_pause(choice)
        self.id = os.urandom(6).hex()
        self.choice, self.settings = choice, settings
        self.expiry = Expiry(settings.lifetime, settings.idle_timeout, self._expire)
        self.baseline = Baseline(settings) if settings.workspace else None
        self.has_history = False  # Whether it may hold what this session did not put there.
        self.uplink: Uplink | None = None
        self.crew = tasks.Crew()  # Work that ends when the sandbox does.
        self._store = Store(settings.home)
        self._image, self._fittings = image, Fittings(settings)
        self._guest: Guest | None = None
        self._paused: Saved | None = None
        self._ended: SandboxGone | None = None
        self._has_unsaved = False
        self._changing = asyncio.Lock()
        self._machine = AsyncExitStack()  # Holds the machine or, while it is paused, its saved state.
        self._lasting = AsyncExitStack()
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def status(self) -> Status:
        return "closed" if self._ended else "paused" if self._paused else "running" if self._guest else "starting"

    def own(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Keeps work alive that nobody may wait for. It must end by itself when the connection does."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Guest]:
        with self.expiry.busy():
            async with self._changing:
                guest = self._running()
            try:
                yield guest
            except SandboxGone as error:
                raise self.explained(error) from None

    def explained(self, error: SandboxGone) -> SandboxGone:
        return type(self._ended or error)(*(self._ended or error).args, result=error.result)

    def _running(self) -> Guest:
        if self._ended:
            raise self.explained(self._ended)
        if self._paused:
            raise SandboxPaused("the sandbox is paused", "Call resume() first.")
        if self._guest is None:
            raise InvalidInput("the sandbox has not started", "Await it, or enter it with `async with`.")
        return self._guest

    async def _change(self, change: Callable[[], Awaitable[T]]) -> T:
        """A cancellation waits for it, so that it is never left half made."""

        async def alone() -> T:
            with self.expiry.busy(), self._store.explaining_errors():
                async with self._changing:
                    return await change()

        return await tasks.uninterrupted(alone())

    async def start(self, origin: Saved | None = None, source: "Keeper | None" = None) -> None:
        """From the image, from a snapshot, or as a fork of `source`."""
        try:
            async with self._changing:
                with self._store.explaining_errors():
                    await self._fittings.prepare(self._lasting, source._fittings if source else None)
                if self.settings.network or (origin and saved.has_card(origin, self.settings)):
                    await self._connect(source.uplink if source else None).change(self.settings.network)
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

    def _connect(self, source: "Uplink | None" = None) -> "Uplink":
        from fumehood.sandbox.uplink import Uplink  # Slow.

        self.uplink = self.uplink or Uplink(self.settings, self.id, self.crew, source)
        return self.uplink

    async def _card(self, stack: AsyncExitStack, origin: Saved | None) -> Card | None:
        """A clone's programs are running already, but what runs as a template is made must reach nothing."""
        if is_routed(self.settings.network) or (origin and saved.has_card(origin, self.settings)):
            return await self._connect().card(stack, is_open=origin is not None)
        return None

    async def set_network(self, network: Network | None) -> None:
        async def change() -> None:
            guest = self._running()
            if is_routed(network) and not guest.spec.card:
                raise Unsupported("this sandbox has no network card", 'Make one with Network(mode="routed").')
            await self._connect().change(network)
            self.settings = dataclasses.replace(self.settings, network=network)
            await self._connect().fit(guest)

        await self._change(change)

    async def _open(self, stack: AsyncExitStack, origin: Saved | None) -> Guest:
        choice, settings, disk = self.choice, self.settings, self._fittings.disk
        card = await self._card(stack, origin)
        if origin:
            guest = await stack.enter_async_context(saved.start(origin, choice, settings, disk, card, self.id))
            self.has_history = True
        else:
            spec = await launch.prepare(self._store, settings, self._image)
            spec = dataclasses.replace(spec, mounts=disk, card=card)
            guest = await stack.enter_async_context(launch.launch(choice, settings, spec, self.id))
        if self.uplink:
            await self.uplink.fit(guest)
        has_memory = bool(origin and saved.restores_memory(origin, settings))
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
        elif self.baseline and not saved.restores_memory(origin, self.settings):
            await self.baseline.accept_copies(Mover(guest, self.settings))

    async def _copy_workspace_in(self, guest: Guest) -> None:
        baseline = Baseline(self.settings)
        await baseline.copy_in(Mover(guest, self.settings), guest.image.workdir)
        self.baseline = baseline

    async def _save(self, into: Path, *, go_on: bool = True, stored: bool = False) -> Record:
        guest = self._running()
        await self._fittings.save(guest)
        record = await saved.save(guest, self.choice, self.settings, into, go_on=go_on, stored=stored)
        return record | {"fittings": self._fittings.record, "workspace": self.baseline and self.baseline.id}

    async def _save_for_now(self, stack: AsyncExitStack, *, go_on: bool) -> Saved:
        self._running()
        path = await stack.enter_async_context(saved.temporary_directory(self.settings))
        return Saved(path, await self._save(path, go_on=go_on))

    async def snapshot(self, name: str) -> Entry:
        return await self._change(lambda: self._store.put(saved.KIND, name, lambda into: self._save(into, stored=True)))

    async def fork(self, count: int) -> list["Keeper"]:
        for name in self._fittings.writable:
            hint = "A writable volume has one user at a time. Mount it read-only, or take a snapshot instead."
            raise InvalidInput(f"a fork would share the volume {name!r}", hint)
        async with AsyncExitStack() as stack, AsyncExitStack() as undo:
            origin = await self._change(lambda: self._save_for_now(stack, go_on=True))
            forks = [Keeper(self.choice, self.settings) for _ in range(count)]  # With any change that came first.
            turns = asyncio.Semaphore(os.cpu_count() or 1)

            async def start(fork: Keeper) -> None:
                async with turns:
                    await fork.start(origin, self)

            for fork in forks:
                undo.push_async_callback(fork.close)
            for task in [await undo.enter_async_context(tasks.background(start(fork))) for fork in forks]:
                await task
            undo.pop_all()
        return forks

    async def rollback(self, origin: Saved) -> None:
        """The old machine goes only once the new one answers."""

        async def change() -> None:
            paused, old = self._paused, self._guest if self._paused and not self._ended else self._running()
            assert old is not None
            own: Record = {"backend": self.choice.declaration.name, "isolation": (self.choice.declaration.isolation,)}
            own |= {"image": old.image.name, "passed": frozenset({"image", *saved.SHAPE})}
            saved.settings_for(origin, dataclasses.replace(self.settings, **own))
            if not paused:
                await self._fittings.save(old)
            async with AsyncExitStack() as stack:
                guest = await self._open(stack, origin)
                await self._settle_baseline(guest, origin)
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
        await old.aclose()

    async def pause(self) -> None:
        if "pause" not in self.choice.declaration.features:
            raise _cannot_pause(self.choice)

        async def change() -> None:
            if self._ended or not self._paused:
                async with AsyncExitStack() as stack:
                    state = await self._save_for_now(stack, go_on=False)
                    await self._hold(stack.pop_all(), state)

        await self._change(change)

    async def resume(self) -> None:
        async def change() -> None:
            if self._ended or not self._paused:
                self._running()
                return
            async with AsyncExitStack() as stack:
                disk, card = self._fittings.disk, await self._card(stack, self._paused)
                starting = saved.start(self._paused, self.choice, self.settings, disk, card, self.id, self._guest)
                await stack.enter_async_context(starting)
                await self._hold(stack.pop_all(), None)

        await self._change(change)

    async def save_volumes(self) -> None:
        await self._change(lambda: self._fittings.save(self._running()))

    async def close_after(self, work: Awaitable[Result]) -> Result:
        """If only the closing fails, its error has the result."""
        try:
            result = await work
        except BaseException:
            await self.close()
            raise
        try:
            await self.close()
        except FumehoodError as error:
            error.result = result
            raise
        return result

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
            async with self._lasting, self._machine, self.crew:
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
