"""The controller of a sandbox whose machine this process owns. It makes one transition of `states.py` at a time."""

import asyncio
import dataclasses
import functools
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

from fumehood._util import progress, tasks
from fumehood.backends.base import is_uninterruptible
from fumehood.backends.host.resources import temporary_directory
from fumehood.images.image import StoredImage
from fumehood.model.errors import ErrorCode, FumehoodError, InvalidInput, SandboxGone, Unsupported
from fumehood.model.membership import Membership
from fumehood.model.policy import Network, is_routed
from fumehood.model.result import ConnectionInfo
from fumehood.model.values import Snapshot
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox.lifecycle import attach, launch, snapshots
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.sandbox.lifecycle.mounts import Mounts
from fumehood.sandbox.lifecycle.plan import Plan, SavedState
from fumehood.sandbox.lifecycle.states import Event
from fumehood.storage.store import Record

if TYPE_CHECKING:
    from fumehood.sandbox.net.egress import Egress
    from fumehood.sandbox.net.member import Member

T = TypeVar("T")
ImageResolver = Callable[[Plan], Awaitable[StoredImage]]


class LocalController(Controller):
    def __init__(self, plan: Plan, resolve_image: ImageResolver = launch.named_image, id: str | None = None) -> None:
        """`resolve_image` is called at the start, if the plan has neither an origin nor an image."""
        self._plan, self._resolve_image, options = plan, resolve_image, plan.options
        if options.on_expiry == "pause":
            self._check_can_pause()
        super().__init__(id or os.urandom(6).hex(), plan.choice.info, options, plan.context.host.languages)
        self.context, self._store = plan.context, plan.context.store
        self.home = plan.context.host.home
        self.expiry = Expiry(options.lifetime, options.idle_timeout, self._expire)
        self.egress: Egress | None = None
        self.member: Member | None = None
        self.earlier_address: str | None = None  # Its address in private networks, under an earlier server.
        self.earlier_connections = 0  # How many it attempted under earlier servers.
        self.on_change: Callable[[], None] = lambda: None  # Called after a pause, a resume, a rollback or the close.
        self.transition_lock = asyncio.Lock()  # The status is settled while this is held.
        self._mounts = Mounts(plan, self.background, self.fail)
        self._guest: LocalGuest | None = None
        self._paused: SavedState | None = None
        self._has_lost_writes = False
        self._current = AsyncExitStack()  # Holds the machine or, while the sandbox is paused, its saved state.
        self._until_closed = AsyncExitStack()

    @property
    def plan(self) -> Plan:
        return self._plan.replace(options=self.options)

    @property
    def image(self) -> StoredImage:
        return self._active.image

    @property
    def _active(self) -> LocalGuest:
        assert self._guest is not None
        return self._guest

    def start_timers(self) -> None:
        self.expiry.start()

    def busy(self) -> AbstractContextManager[None]:
        return self.expiry.busy()

    def temporary_directory(self) -> AbstractAsyncContextManager[Path]:
        return temporary_directory(self._store)

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        return await self.egress.connections(since) if self.egress else []

    @asynccontextmanager
    async def use(self) -> AsyncIterator[LocalGuest]:
        with self.expiry.busy():
            async with self.transition_lock:
                self.lifecycle.check("use")
            try:
                yield self._active
            except SandboxGone as error:
                raise self.lifecycle.explain(error) from None

    async def _transition(self, event: Event, work: Callable[[], Awaitable[T]]) -> T:
        """Do `work` if the state allows `event`. A cancellation waits for it, so that it is never left half done."""

        async def alone() -> T:
            is_uninterruptible.set(True)
            with self.expiry.busy(), self._store.explaining_errors():
                async with self.transition_lock:
                    self.lifecycle.check(event)
                    return await work()

        return await tasks.uninterrupted(alone())

    async def start(self, source: "LocalController | None" = None) -> None:
        """Start the sandbox. `source` is the one that it is a fork of."""
        self.lifecycle.check("start")
        try:
            async with self.transition_lock:
                if self.status != "running":  # Two callers may have awaited it at once.
                    await self._start(source)
        except BaseException:
            await self.close(discard=True)
            raise

    async def _start(self, source: "LocalController | None") -> None:
        self.lifecycle.check("start")  # It may have been closed while this waited for the lock.
        origin = self._plan.origin
        with self._store.explaining_errors():
            await self._mounts.prepare(self._until_closed, source._mounts if source else None)
        if self.options.network or snapshots.has_nic(origin, self.options):
            await self._get_egress(source.egress if source else None).set_policy(self.options.network)
        self._join_at_start()
        self._set_guest(guest := await self._open(self._current, origin))
        self.lifecycle.advance("start")
        if source and source.baseline and origin:
            self.baseline = source.baseline.copy()
            await self._update_baseline(guest, origin)
        elif self.options.workspace:
            await self._copy_workspace_in(guest)

    def _get_egress(self, source: "Egress | None" = None) -> "Egress":
        from fumehood.sandbox.net.egress import Egress  # Slow to import.

        if not self.egress:
            self.egress = Egress(self.context, self.options, self.id, self.background, source)
            self.egress.log.count = self.earlier_connections
        return self.egress

    def _join_at_start(self) -> None:
        if self.earlier_address:  # It keeps its interface, even if it has left every network.
            self._get_member()
        for each in self.options.join:
            self._get_member().join(each)

    def _get_member(self) -> "Member":
        from fumehood.sandbox.net.member import Member  # Slow to import.

        Member.check_not_routed(self.options.network)
        if self.options.on_expiry == "pause":
            Member.check_can_save(self.backend.name, self._plan.features)
        if not self.member:
            self.member = Member(list(filter(None, (self.options.hostname, self.id))), self.earlier_address)
            self._until_closed.push_async_callback(self.member.close)
            self._get_egress().set_member(self.member)
        return self.member

    async def join(self, membership: Membership) -> None:
        """Join a private network while running."""
        from fumehood.sandbox.net.member import Member

        async def work() -> None:
            Member.check_can_join(self._active)
            member = self._get_member()
            await self._configure_network(self._active)
            member.join(membership)

        await self._transition("use", work)

    async def _nic(self, stack: AsyncExitStack, origin: SavedState | None) -> NetworkInterface | None:
        """A restored machine's programs need the network at once, but a template that boots must reach nothing."""
        if is_routed(self.options.network) or snapshots.has_nic(origin, self.options):
            return await self._get_egress().open_nic(stack, is_open=origin is not None)
        return None

    async def _open(self, stack: AsyncExitStack, origin: SavedState | None) -> LocalGuest:
        """Start a machine that lives as long as `stack`, with this sandbox's network and mounts."""
        plan, add_mounts, nic = self.plan, self._mounts.add_to, await self._nic(stack, origin)
        if origin:
            guest = await stack.enter_async_context(snapshots.restore(origin, plan, add_mounts, nic, self.id))
            self.has_history = True
        else:
            spec = await launch.spec_for(plan.replace(image=plan.image or await self._resolve_image(plan)))
            spec = add_mounts(dataclasses.replace(spec, nic=nic), None)
            guest = await stack.enter_async_context(launch.launch(plan, spec, self.id))
        if self.options.hostname:
            from fumehood.sandbox.net.member import Member

            Member.check_can_join(guest)
        await self._configure_network(guest)
        has_memory = bool(origin and snapshots.restores_memory(origin, self.options))
        with self._store.explaining_errors():
            await self._mounts.mount(guest, origin.record[snapshots.MOUNTS] if origin else None, has_memory=has_memory)
        self.options = self.options.replace(cold=False)  # That applies to the start alone.
        return guest

    async def _configure_network(self, guest: LocalGuest) -> None:
        if self.egress:
            await self.egress.configure(guest)
            guest.egress = self.egress

    def _set_guest(self, guest: LocalGuest) -> None:
        self._guest = guest
        guest.connection.on_failure = lambda error: self.fail(attach.with_logs(error, guest.machine))

    def _end_session(self, cause: str, hint: str = "Start the process again.") -> None:
        """Fail the calls that are in progress, without closing the sandbox."""
        if old := self._guest:
            old.connection.on_failure = lambda error: None
            old.connection.fail(SandboxGone(cause, hint))

    async def _update_baseline(self, guest: LocalGuest, origin: SavedState) -> None:
        if self.baseline and self.baseline.id != origin.record["workspace"]:
            await self._copy_workspace_in(guest)  # Otherwise every file that the snapshot never had would seem deleted.
        elif self.baseline and not snapshots.restores_memory(origin, self.options):
            await self.baseline.accept_copies(guest.files(self.options.user))

    async def set_network(self, network: Network | None) -> None:
        async def work() -> None:
            if is_routed(network) and not self._active.spec.nic:
                raise Unsupported("this sandbox has no network interface", 'Make one with Network(mode="routed").')
            if self.member:
                self.member.check_not_routed(network)
            await self._get_egress().set_policy(network)
            self.options = self.options.replace(network=network)
            await self._configure_network(self._active)

        await self._transition("use", work)

    async def _save(
        self,
        into: Path,
        *,
        resume: bool = True,
        stored: bool = False,
        tries_files: bool = False,
        with_memory: bool = True,
    ) -> Record:
        if self.member:
            self.member.check_can_save(self.backend.name, self._plan.features)
        await self._mounts.save(self._active)
        record = await snapshots.save(
            self._active,
            self.plan,
            into,
            resume=resume,
            stored=stored,
            tries_files=tries_files,
            with_memory=with_memory,
        )
        return record | {"workspace": self.baseline and self.baseline.id}

    async def _save_temporarily(self, stack: AsyncExitStack, *, resume: bool) -> SavedState:
        path = await stack.enter_async_context(self.temporary_directory())
        return SavedState(path, await self._save(path, resume=resume))

    async def save_to(self, directory: Path) -> Record:
        """Save state for the caller to keep. It can only be restored with its memory."""
        return await self._transition("save", lambda: self._save(directory))

    async def save_volumes(self) -> None:
        await self._transition("save", lambda: self._mounts.save(self._active))

    async def snapshot(self, name: str, *, with_memory: bool = True) -> Snapshot:
        save = functools.partial(self._save, stored=True, with_memory=with_memory)
        return snapshots.describe(await self._transition("save", lambda: self._store.put(snapshots.KIND, name, save)))

    async def fork(self, count: int) -> list[Self]:
        for name in self._mounts.writable:
            hint = "A writable volume has one user at a time. Mount it read-only, or take a snapshot instead."
            raise InvalidInput(f"a fork would share the volume {name!r}", hint)
        slots = asyncio.Semaphore(count if self.context.placer else os.cpu_count() or 1)

        async def start(fork: LocalController) -> None:
            async with slots:
                await fork.start(self)

        async with AsyncExitStack() as stack, AsyncExitStack() as undo:
            origin = await self._transition("save", lambda: self._save_temporarily(stack, resume=True))
            plan = self.plan.replace(origin=origin, options=self.options.replace(sync=False, join=(), hostname=None))
            forks = [type(self)(plan) for _ in range(count)]
            async with tasks.group() as starting:
                for fork in forks:
                    undo.push_async_callback(fork.close)
                    starting.create_task(start(fork))
            undo.pop_all()
        return forks

    async def rollback(self, snapshot: Snapshot | str) -> None:
        await self.rollback_to(snapshots.saved_state(snapshots.find(self._store, snapshot)))

    async def rollback_to(self, origin: SavedState) -> None:
        """Replace the machine. The old one is destroyed only once the new one answers."""

        async def work() -> None:
            # The saved state must fit this sandbox as if the caller had named all of these.
            fixed = self.options.replace(backend=self.backend.name, isolation=(self.backend.isolation,))
            fixed = fixed.replace(image=self.image.name, from_call=frozenset({"image", *snapshots.SHAPE}))
            snapshots.plan_restore(self.context, fixed, origin)
            if self.status == "running":
                await self._mounts.save(self._active)
            async with AsyncExitStack() as stack:
                guest = await self._open(stack, origin)
                await self._update_baseline(guest, origin)
                self._end_session("the sandbox was rolled back", "Attach to the process again.")
                self._set_guest(guest)
                await self._switch("rollback", stack.pop_all())

        await self._transition("rollback", work)

    def _check_can_pause(self) -> None:
        if "pause" not in self._plan.features:
            cause = f"the {self._plan.choice.declaration.name} backend does not support pausing"
            hint = "Take a snapshot instead, or use firecracker, qemu or gvisor."
            raise Unsupported(f"{cause}: its snapshots hold files only", hint)

    async def pause(self) -> None:
        async def work() -> None:
            if self.status == "running":
                async with AsyncExitStack() as stack:
                    state = await self._save_to_pause(stack)
                    await self._switch("pause", stack.pop_all(), state)

        self._check_can_pause()
        await self._transition("pause", work)

    async def _save_to_pause(self, stack: AsyncExitStack) -> SavedState:
        return await self._save_temporarily(stack, resume=False)

    async def resume(self) -> None:
        async def work() -> None:
            if state := self._paused:
                await self._resume_from(state)

        await self._transition("resume", work)

    async def _resume_from(self, state: SavedState) -> None:
        async with AsyncExitStack() as stack:
            nic = await self._nic(stack, state)
            restoring = snapshots.restore(state, self.plan, self._mounts.add_to, nic, self.id, self._guest)
            await self._on_resumed(await stack.enter_async_context(restoring), state)
            await self._switch("resume", stack.pop_all())

    async def _on_resumed(self, guest: LocalGuest, state: SavedState) -> None:
        """The session carries on where it stopped, so there is nothing to do."""

    async def _switch(self, event: Event, stack: AsyncExitStack, paused: SavedState | None = None) -> None:
        """Finish a transition. `stack` holds the new machine or the `paused` state, and the old one is destroyed."""
        if paused:
            self.expiry.stop()
        elif self._paused:
            self.expiry.start()
        old, self._current, self._paused = self._current, stack, paused
        self.lifecycle.advance(event)
        try:
            await old.aclose()
        finally:
            self.on_change()

    async def extend(self, lifetime: float) -> None:
        self.lifecycle.check("extend")
        self.expiry.set_lifetime(lifetime)

    def _expire(self, limit: str) -> None:
        hint = f"Raise {limit}, or set on_expiry='pause'."
        reason = SandboxGone(f"the sandbox passed its {limit}", hint, _code=ErrorCode.EXPIRED)

        async def expire() -> None:
            try:
                await (self._pause_at_expiry() if self.options.on_expiry == "pause" else self.close(reason))
            except FumehoodError as error:
                progress.log.warning("A sandbox that expired was not saved: %s", error)
                await self.close(reason, discard=True)

        self.calls.start(expire())

    async def _pause_at_expiry(self) -> None:
        await self.pause()

    def fail(self, reason: SandboxGone) -> None:
        async def clean_up() -> None:
            try:
                await self.close(discard=True)
            except FumehoodError as error:  # No caller waits for this.
                progress.log.warning("The sandbox %s was not cleaned up: %s", self.id, error)

        if self.status != "closed":
            self._has_lost_writes = self._mounts.are_copied(self._guest) and self.status != "paused"
            self.lifecycle.close(reason)
            self.calls.start(clean_up())

    async def close(self, reason: SandboxGone | None = None, *, discard: bool = False) -> None:
        """Destroy the sandbox. Volumes that it has copies of are saved first, unless `discard` is set."""

        async def work() -> None:
            self.expiry.stop()
            was_running = self.status == "running"
            gone = self.lifecycle.close(reason or SandboxGone("the sandbox was closed", "Make another."))
            async with AsyncExitStack() as last, self._until_closed, self._current, self.background:
                last.callback(self.on_change)
                if self.egress:
                    last.callback(self.egress.audit.flush)
                try:
                    if was_running and not discard:
                        await self._mounts.save(self._active, is_last=True)
                finally:
                    if self._guest:
                        self._guest.connection.fail(gone)
            if self._has_lost_writes and not discard:
                self._has_lost_writes = False
                cause = f"what was last written to {', '.join(self._mounts.writable)} is lost: {gone.cause}"
                raise SandboxGone(cause, "The volume is as it was last saved. save_volumes() saves it at any time.")

        await self._transition("close", work)
