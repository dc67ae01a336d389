"""A server's sandbox, which can outlive its server and be taken over by the next."""

import asyncio
import dataclasses
import io
import time
from contextlib import AsyncExitStack, nullcontext
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.backends.base import IMAGE, RUNTIME, Machine, MachineBackend, Spec
from fumehood.backends.host import detached
from fumehood.config import Settings
from fumehood.images import runtime
from fumehood.images.image import StoredImage
from fumehood.model.errors import FumehoodError, SandboxGone
from fumehood.network.interface import NetworkInterface
from fumehood.sandbox import process
from fumehood.sandbox.lifecycle import attach, snapshots
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.mounts import Mounts
from fumehood.sandbox.lifecycle.snapshots import Saved
from fumehood.storage.store import Entry, Record

PAUSED = "paused"


class DetachedController(LocalController):
    """Until `outlive` is called, it dies with its process like any other."""

    _outlives = False
    _metered: Machine | None = None
    _past_cpu_time = _present_cpu_time = charged_cpu_time = 0.0

    def uncharged_cpu_time(self) -> float:
        """It then counts as charged."""
        before, self.charged_cpu_time = self.charged_cpu_time, self.cpu_time()
        return self.charged_cpu_time - before

    def cpu_time(self) -> float:
        """Of all the machines that it has had. Each is asked once more before it goes."""
        if self._metered:
            self._present_cpu_time = max(self._present_cpu_time, self._metered.usage().cpu_time)
        if self._metered is not self.machine:
            self._past_cpu_time += self._present_cpu_time
            self._metered, self._present_cpu_time = self.machine, 0.0
            return self.cpu_time()
        return self._past_cpu_time + self._present_cpu_time

    async def close(self, reason: SandboxGone | None = None, *, discard: bool = False) -> None:
        self.cpu_time()
        await super().close(reason, discard=discard)

    @property
    def machine(self) -> Machine | None:
        return self._guest.machine if self._guest and self.status == "running" else None

    @property
    def image(self) -> StoredImage:
        if self._guest or not self._paused:
            return super().image
        return StoredImage(disk=self._paused.path / IMAGE, **self._paused.record["image"])

    @property
    def ending(self) -> SandboxGone | None:
        return self._ended

    def between_changes(self) -> asyncio.Lock:
        """While this is held, its status is settled."""
        return self._changing

    async def reassign(self, settings: Settings) -> None:
        """Give a pool's sandbox the options that its machine does not depend on."""
        self.settings = settings
        self.expiry = Expiry(settings.lifetime, settings.idle_timeout, self._expire)
        if settings.network:
            await self.set_network(settings.network)

    def outlive(self) -> None:
        self._outlives = True
        with self._store.explaining_errors():
            self._detach(self._running())

    def _detach(self, guest: Guest) -> None:
        record = snapshots.record_of(guest, self.choice) | {"sandbox": self.id, "time": time.time()}
        record |= {"fittings": self._fittings.record, "unenforced": sorted(guest.machine.unenforced)}
        detached.detach(guest.machine.resources, record | {"machine": guest.machine.record()})

    async def _hold(self, stack: AsyncExitStack, paused: Saved | None) -> None:
        """The new machine can be found before the old state goes."""
        try:
            self.cpu_time()
            if self._outlives and self._guest and not paused:
                self._detach(self._guest)
        finally:
            await super()._hold(stack, paused)

    async def _save_to_pause(self, stack: AsyncExitStack) -> Saved:
        """In the store, where it is safe from a restart of the host too."""
        guest, is_stopped = self._running(), False

        async def build(into: Path) -> Record:
            nonlocal is_stopped
            record = await self._save(into, go_on=False)
            is_stopped = True
            return record

        try:
            return self._keep(await self._store.put(PAUSED, self.id, build), stack)
        except FumehoodError:
            if is_stopped:
                await guest.machine.go_on()
                await attach.greet(guest.machine, guest.connection, self.settings)
            raise

    def _keep(self, entry: Entry, stack: AsyncExitStack) -> Saved:
        stack.push_async_callback(tasks.in_thread, self._store.discard, entry)
        return Saved(entry.path, entry.record)

    async def _resumed(self, guest: Guest) -> None:
        if guest is not self._guest:  # It was paused under another server.
            await self._meet(guest)
        elif self.egress and guest.spec.nic:
            await self.egress.fit(guest)

    async def _meet(self, guest: Guest) -> None:
        """Begin a session with an agent that has had another."""
        if self.egress:
            await self.egress.fit(guest)
        await _end_commands_of_lost_calls(guest)
        self._adopt(guest)

    async def take_over(self, identity: str, resources: tuple[Path, Record] | None) -> None:
        """In place of `start`. After `SandboxGone` nothing is left of it. Any other error leaves it as it was."""
        self.id, self._outlives, self.has_history = identity, True, True
        try:
            async with self._changing:
                with self._store.explaining_errors():
                    await self._take_over(resources)
        except SandboxGone:
            await self.close(discard=True)
            raise
        if self._guest and self._guest.spec.nic:
            await self._get_another_card()

    async def _get_another_card(self) -> None:
        """netd removes a network once its maker has gone. If it gives no other now, the sandbox stays paused."""
        store = self._store
        try:
            self._store = store.without_quota()
            await self.pause()
            await self.resume()
        except FumehoodError as error:
            progress.log.warning("The sandbox %s has no network: %s", self.id, error.cause)
        finally:
            self._store = store

    async def _take_over(self, resources: tuple[Path, Record] | None) -> None:
        paused = self._store.find(PAUSED, self.id)
        if not paused and not (resources and detached.is_whole(resources[1])):
            raise SandboxGone("the sandbox died while the server was down", "Make another.")
        record = paused.record if paused else resources[1] if resources else {}
        self._fittings = Mounts(self.settings, record["fittings"]["id"])
        await self._fittings.prepare(self._lasting, None)
        if self.settings.network or record["card"]:
            await self._connect().change(self.settings.network)
        current = await runtime.ensure(self._store, self.settings)
        async with AsyncExitStack() as stack:
            place = await stack.enter_async_context(detached.adopted(*resources)) if resources else None
            if paused:  # A machine beside it is one whose pause or resumption was cut short.
                self._paused = self._keep(paused, self._machine)
                return
            assert place is not None
            backend, spec = self.choice.backend, self._spec(current, place.root, record)
            assert isinstance(backend, MachineBackend)
            if ("node" in record["machine"]) != bool(self.settings.placer):
                raise SandboxGone("the server has joined or left a cluster since", "Make another.")
            machine = backend.adopt(place, spec, record["machine"])
            stack.push_async_callback(machine.destroy)
            machine.unenforced = frozenset(record["unenforced"])
            await machine.go_on()
            marker = bytes.fromhex(record["marker"])
            attaching = attach.attach(
                nullcontext(machine), backend, spec, self.settings, self.id, previous_marker=marker
            )
            guest = await stack.enter_async_context(attaching)
            self._detach(guest)  # With the new session's marker.
            await self._meet(guest)
            self._machine = stack.pop_all()

    def _spec(self, current: runtime.Runtime, root: Path, record: Record) -> Spec:
        pinned = dataclasses.replace(current, disk=root / RUNTIME, disk_id=record["runtime"])
        image = StoredImage(disk=root / IMAGE, **record["image"])
        lost = NetworkInterface(io.BytesIO(), io.BytesIO()) if record["card"] else None
        shape = record["cpus"], record["memory_mib"], record["disk_mib"], self.settings.max_processes
        return Spec(pinned, image, *shape, nic=lost)


async def _end_commands_of_lost_calls(guest: Guest) -> None:
    """Nobody waits for them now, and nothing would keep their timeouts."""
    for each in await process.described(guest):
        if not each.get("lasting", True):
            with guest.connection.open({"op": "attach", "pid": each["pid"]}):
                pass  # Closing a command's stream kills it.
