"""The controller of a server's sandbox, which can outlive the server and be recovered by the next one."""

import dataclasses
import io
import time
from contextlib import AsyncExitStack, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Attach
from fumehood.backends.base import IMAGE, Machine
from fumehood.backends.host import detached
from fumehood.images.image import StoredImage
from fumehood.model.errors import FumehoodError, QuotaExceeded, SandboxGone, StoreError
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.attach import LocalGuest, attach
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.mounts import Mounts
from fumehood.sandbox.lifecycle.plan import Plan, SavedState
from fumehood.sandbox.lifecycle.states import Event
from fumehood.storage.store import Entry, Record

PAUSED = snapshots.PAUSED


class CpuTime(NamedTuple):
    """A sandbox's CPU time in seconds, with the name of its present machine and that machine's share."""

    total: float = 0.0
    machine: str | None = None
    of_machine: float = 0.0


class DetachedController(LocalController):
    """Until `detach` is called, its sandbox dies with this process like any other."""

    expiry_keeps_memory = True
    _is_detached = False
    _metered: Machine | None = None
    _past_cpu_time = _present_cpu_time = 0.0
    charged = CpuTime()

    def continue_from(self, charged: CpuTime) -> None:
        """Take over the CPU time that an earlier server charged. Call this before `recover`."""
        self.charged, self._past_cpu_time = charged, charged.total

    def uncharged_cpu_time(self) -> float:
        """Return the CPU time since the last call."""
        before, total = self.charged.total, self.cpu_time()
        machine = self._metered.resources.path.name if self._metered else None
        self.charged = CpuTime(total, machine, self._present_cpu_time)
        return total - before

    def cpu_time(self) -> float:
        """Return the CPU time of all the machines that it has had. Each is read once more before it is destroyed."""
        if self._metered:
            self._present_cpu_time = max(self._present_cpu_time, self._metered.usage().cpu_time)
        if self._metered is not (machine := self.machine):
            self._past_cpu_time += self._present_cpu_time
            # A machine that was adopted still counts from its own start, and some of that is in the total already.
            is_adopted = machine and machine.resources.path.name == self.charged.machine
            self._metered, self._present_cpu_time = machine, self.charged.of_machine if is_adopted else 0.0
            self._past_cpu_time -= self._present_cpu_time
            return self.cpu_time()
        return max(self.charged.total, self._past_cpu_time + self._present_cpu_time)  # Rounding must not lower it.

    async def close(self, reason: SandboxGone | None = None, *, discard: bool = False) -> None:
        self.cpu_time()
        await super().close(reason, discard=discard)

    @property
    def machine(self) -> Machine | None:
        return self._active.machine if self.status == "running" else None

    @property
    def image(self) -> StoredImage:
        if self._guest or not self._paused:
            return super().image
        return StoredImage(disk=self._paused.path / IMAGE, **self._paused.record["image"])

    async def reassign(self, plan: Plan) -> None:
        """Give a pooled sandbox a request's context and options, which differ in nothing that its machine needs."""
        self._plan, options = self._plan.replace(context=plan.context), plan.options
        self.context, self._store = plan.context, plan.context.store
        self.options, self.expiry = options, Expiry(options.lifetime, options.idle_timeout, self._expire)
        if options.network:
            await self.set_network(options.network)

    def detach(self) -> None:
        """Let the sandbox outlive this process."""
        self._is_detached = True
        self.lifecycle.check("save")
        with self._store.explaining_errors():
            self._write_record(self._active)

    def _write_record(self, guest: LocalGuest) -> None:
        guest.connection.is_durable = True
        record = snapshots.record_of(guest) | {"sandbox": self.id, "time": time.time()}
        record |= {"unenforced": sorted(guest.machine.unenforced)}
        detached.detach(guest.machine.resources, record | {"machine": guest.machine.record()})

    async def _switch(self, event: Event, stack: AsyncExitStack, paused: SavedState | None = None) -> None:
        try:
            self.cpu_time()
            if self._is_detached and not paused:  # Record the new machine before the old state is removed.
                self._write_record(self._active)
        finally:
            await super()._switch(event, stack, paused)

    async def _save_to_pause(self, stack: AsyncExitStack) -> SavedState:
        """Save into the store, so that the sandbox survives a restart or an upgrade of the host too."""
        try:
            return await self._store_paused(stack, tries_files=True)
        except (QuotaExceeded, StoreError) as error:
            if "kernel" in self._plan.features:  # A VM's files are on its disk, and take no more room.
                raise
            progress.log.warning("The files of %s were not saved for a cold start: %s", self.id, error.cause)
            return await self._store_paused(stack, tries_files=False)

    async def pause_files(self) -> None:
        """Pause with the files alone. The processes end, and the next resume is cold."""

        async def work() -> None:
            if self.status == "running":
                async with AsyncExitStack() as stack:
                    state = await self._store_paused(stack, tries_files=False, with_memory=False)
                    self._end_session("the sandbox was paused without its memory")
                    await self._switch("pause", stack.pop_all(), state)

        await self._transition("pause", work)

    async def _pause_at_expiry(self) -> None:
        if not self.expiry_keeps_memory:
            try:
                await self.pause_files()
                return
            except FumehoodError as error:  # Keeping too much is better than losing the files.
                progress.log.warning("The files of %s were not saved alone: %s", self.id, error.cause)
        await self.pause()

    async def _store_paused(self, stack: AsyncExitStack, *, tries_files: bool, with_memory: bool = True) -> SavedState:
        is_saved = False

        async def build(into: Path) -> Record:
            nonlocal is_saved
            record = await self._save(into, resume=False, tries_files=tries_files, with_memory=with_memory)
            is_saved = True
            return record

        try:
            with self._store.explaining_errors():
                return self._own(await self._store.put(PAUSED, self.id, build), stack)
        except FumehoodError:
            if is_saved:
                if entry := self._store.find(PAUSED, self.id):  # The next server would take it for the latest state.
                    await tasks.in_thread(self._store.discard, entry)
                if snapshots.stops_machine(self._plan, with_memory=with_memory):
                    await self._active.machine.resume()
                    await self._active.connect(self.context.host.boot_timeout)
            raise

    def _own(self, entry: Entry, stack: AsyncExitStack) -> SavedState:
        stack.push_async_callback(tasks.in_thread, self._store.discard, entry)
        return snapshots.saved_state(entry)

    async def resume_cold(self) -> None:
        async def work() -> None:
            if state := self._paused:
                await self._boot_from(state)

        await self._transition("resume", work)

    async def _resume_from(self, state: SavedState) -> None:
        await (super()._resume_from(state) if state.record["fingerprint"] is not None else self._boot_from(state))

    async def _boot_from(self, state: SavedState) -> None:
        async with AsyncExitStack() as stack:
            self.options = self.options.replace(cold=True)
            try:
                guest = await self._open(stack, state)
            finally:
                self.options = self.options.replace(cold=False)
            self._end_session("the sandbox was resumed cold")
            self._set_guest(guest)
            await self._switch("resume", stack.pop_all())

    async def _on_resumed(self, guest: LocalGuest, state: SavedState) -> None:
        if guest is not self._guest:  # An earlier server paused it.
            self._mounts.serve(guest, state.record[snapshots.MOUNTS])
            await self._take_over_agent(guest)
        elif guest.spec.nic:
            await self._configure_network(guest)

    async def _take_over_agent(self, guest: LocalGuest) -> None:
        await self._configure_network(guest)
        # Nobody waits for the commands of the earlier server's calls, and nothing would enforce their timeouts.
        for each in await guest.agent.commands():
            if not each.outlives_client:
                with guest.agent.open(Attach(each.pid)):
                    pass  # Closing a command's stream kills it.
        self._set_guest(guest)

    async def recover(self, found: tuple[Path, Record] | None) -> None:
        """Take over the sandbox with this id from an earlier server, in place of `start`.

        `found` is its machine's directory and record, if it has one. After `SandboxGone` nothing is left of the
        sandbox. Any other error leaves it as it was.
        """
        self.lifecycle.check("recover")
        self._is_detached = self.has_history = True
        try:
            async with self.transition_lock:
                with self._store.explaining_errors():
                    await self._recover(found)
        except SandboxGone:
            await self.close(discard=True)
            raise
        if self._guest and self._guest.spec.nic:
            await self._replace_nic()

    async def _replace_nic(self) -> None:
        """netd removes a network whose creator has gone. If it gives no new one now, the sandbox stays paused."""
        store = self._store
        try:
            self._store = store.without_quota()
            await self.pause()
            await self.resume()
        except FumehoodError as error:
            progress.log.warning("The sandbox %s has no network: %s", self.id, error.cause)
        finally:
            self._store = store

    async def _recover(self, found: tuple[Path, Record] | None) -> None:
        paused, plan = self._store.find(PAUSED, self.id), self.plan
        if not paused and not (found and detached.is_intact(found[1])):
            raise SandboxGone("the sandbox died while the server was down", "Make another.")
        record = paused.record if paused else found[1] if found else {}
        self._mounts = Mounts(plan, self.background, self.fail, record[snapshots.MOUNTS]["id"])
        await self._mounts.prepare(self._until_closed)
        if self.options.network or record[snapshots.HAS_NIC]:
            await self._get_egress().set_policy(self.options.network)
        self._join_at_start()
        # This can fail, so it comes before the machine is owned, and with that destroyed by an error.
        spec = await snapshots.spec_for(plan, found[0] / found[1]["root"] if found else Path(), record, has_memory=True)
        async with AsyncExitStack() as stack:
            resources = await stack.enter_async_context(detached.adopted(*found)) if found else None
            if paused:  # Any machine beside it is left from an interrupted pause or resume, and is destroyed.
                self._paused = self._own(paused, self._current)
                return self.lifecycle.advance("recover")
            assert resources is not None
            if ("node" in record["machine"]) != bool(self.context.placer):
                raise SandboxGone("the server has joined or left a cluster since", "Make another.")
            if record[snapshots.HAS_NIC]:  # It leads nowhere until `_replace_nic`.
                spec = dataclasses.replace(spec, nic=NetworkInterface(io.BytesIO(), io.BytesIO()))
            machine = plan.backend.adopt(resources, spec, record["machine"])
            stack.push_async_callback(machine.destroy)
            machine.unenforced = frozenset(record["unenforced"])
            with suppress(FumehoodError, OSError):  # The release before kept no program, and an upgrade may replace it.
                if machine.fingerprint:
                    await plan.backend.keep(machine.fingerprint, resources.path)
            await machine.resume()
            marker = bytes.fromhex(record["marker"])
            attaching = attach(nullcontext(machine), plan, spec, self.id, previous_marker=marker)
            self._mounts.serve(guest := await stack.enter_async_context(attaching), record[snapshots.MOUNTS])
            self._write_record(guest)  # It has the new session's marker.
            await self._take_over_agent(guest)
            self._current = stack.pop_all()
            return self.lifecycle.advance("start")
