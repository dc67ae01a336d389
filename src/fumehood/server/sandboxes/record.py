"""The server's record of one sandbox: its controller, its owner, its reservations and its metadata."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import msgspec

from fumehood.model import encoding, text
from fumehood.model.encoding import Fields
from fumehood.model.errors import SandboxGone
from fumehood.model.result import ConnectionInfo
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.detached import CpuTime, DetachedController
from fumehood.server.sandboxes.activity import Activity
from fumehood.server.sandboxes.pending_connections import ask_of
from fumehood.server.sandboxes.planner import stored_options
from fumehood.server.tenancy.admission import Claim, Reservation
from fumehood.server.tenancy.tenants import Redact, Tenant

# What is shown for a sandbox whose row cannot be read.
UNKNOWN_SHAPE: Fields = {"backend": "", "isolation": "", "image": "", "cpus": 0, "memory_mib": 0, "disk_mib": 0}

_MAX_SAMPLES = 120
_MAX_LAST_CONNECTIONS = 1000

T = TypeVar("T")


class SandboxMeta(msgspec.Struct):
    """The metadata that is stored, encrypted, in the database. A new field needs a default."""

    name: str | None = None
    labels: dict[str, str] = {}
    wake: bool = False
    lease: float | None = None
    durable: bool = False
    by_operator: bool = msgspec.field(default=False, name="is_operators")
    # No request can see or enter a hidden sandbox. A capability's receipt would otherwise prove nothing.
    is_hidden: bool = msgspec.field(default=False, name="is_sealed")
    is_lab: bool = False  # A lab's sandbox is hidden too, and the lab decides where it runs and when it ends.
    created: float = msgspec.field(default_factory=time.time)
    idempotency: list[str] | None = None  # The request's idempotency key, and the hash of its body.
    ports: dict[str, int] = {}  # Published ports, by the token in their host name.
    options: Fields = {}
    shape: Fields = {}
    deadline: float | None = None
    address: str | None = None  # In its private networks.
    e2b: Fields = {}  # State that only the E2B API uses.
    expiry_keeps_memory: bool = True


class Reservations(NamedTuple):
    """A sandbox holds its `slot` in the tenant's quota until it closes, and its `machine` only while it runs."""

    slot: Reservation
    machine: Reservation | None

    @classmethod
    def split(cls, granted: Reservation, machine: Claim) -> "Reservations":
        """Take one running sandbox's share out of a reservation."""
        return cls(granted.split(Claim(sandboxes=1)), granted.split(machine))

    def release(self) -> None:
        for each in filter(None, self):
            each.release()


class RecordOwner(Protocol):
    """What a record needs from the manager that holds it."""

    redact: Redact

    def save(self, sandbox: "SandboxRecord") -> Awaitable[object]: ...

    def save_activity(self, sandboxes: list["SandboxRecord"]) -> Awaitable[object]: ...

    def on_end(self, sandbox: "SandboxRecord", reason: SandboxGone, cpu_time: float | None) -> None: ...

    async def reserve_to_resume(self, sandbox: "SandboxRecord", held: Reservation | None) -> Reservation: ...


class SandboxRecord:
    """One sandbox. After it dies, the record is kept for a while so that the tenant can find out why."""

    def __init__(self, owner: RecordOwner, sandbox_id: str, tenant: Tenant, meta: SandboxMeta) -> None:
        self._owner, self.id, self.tenant, self.meta = owner, sandbox_id, tenant, meta
        self.gone: SandboxGone | None = None
        self.ended: float | None = None
        self.is_deleted = False
        self.revision = time.time_ns()  # It always increases, even across restarts of the server.
        self.samples: deque[Fields] = deque(maxlen=_MAX_SAMPLES)
        self.cpu: CpuTime | None = None  # What its tenant has been charged for, if that is known.
        self.activity = Activity()
        self.last_connections: list[ConnectionInfo] = []  # Kept here once it has died, if it is not durable.
        self.watchers: set[Callable[[], None]] = set()
        self.last_watched = time.monotonic()
        self.port_connections = 0
        self._controller: DetachedController | None = None
        self._attachments: dict[type, Any] = {}
        self._slot: Reservation | None = None
        self._machine: Reservation | None = None
        self._resuming = asyncio.Lock()
        self._destroy: Callable[[], Awaitable[None]] | None = None

    def bind(self, controller: DetachedController, reservations: Reservations) -> None:
        """Take ownership of a controller that has started, and of its reservations."""
        self._controller, (self._slot, self._machine) = controller, reservations
        controller.on_change, controller.expiry_keeps_memory = self._on_change, self.meta.expiry_keeps_memory
        self.cpu = controller.charged
        self.tenant.controllers.add(controller)
        backend, image = controller.backend, controller.image.name
        self.meta.shape = {"backend": backend.name, "isolation": backend.isolation, "image": image}
        self.meta.shape |= {name: getattr(controller.options, name) for name in ("cpus", "memory_mib", "disk_mib")}

    def set_aside(self, cause: str, reservations: Reservations, destroy: Callable[[], Awaitable[None]]) -> None:
        """Show a sandbox that could not be adopted as closed. Its row and its data stay until `destroy` is called."""
        if self._controller:
            self.tenant.controllers.discard(self._controller)
        self._release()
        self._controller, (self._slot, self._machine), self._destroy = None, reservations, destroy
        hint = "Its data is kept, and the server tries again at its next start. Ask the operator, or delete it."
        self.gone = SandboxGone(f"the sandbox cannot be adopted: {cause}", hint)

    @property
    def is_set_aside(self) -> bool:
        return self._destroy is not None

    async def destroy_if_set_aside(self) -> None:
        if self._destroy:
            await self._destroy()
            self._release()

    def _release(self) -> None:
        for reservation in filter(None, (self._slot, self._machine)):
            reservation.release()

    @property
    def controller(self) -> DetachedController:
        if self._controller is None:
            assert self.gone is not None
            raise type(self.gone)(*self.gone.args)
        return self._controller

    @property
    def status(self) -> str:
        return self._controller.status if self._controller else "closed"

    @property
    def cursor(self) -> str:
        """A key for pagination that sorts the oldest sandbox first."""
        return f"{int(self.meta.created * 1e6):017}{self.id}"

    def attachment(self, kind: type[T], create: Callable[[], T] | None = None) -> T:
        """Return the sandbox's one object of that type, creating it on first use. It is dropped with the sandbox."""
        if kind not in self._attachments:
            self._attachments[kind] = (create or kind)()
        return cast(T, self._attachments[kind])

    def explain(self, error: SandboxGone) -> SandboxGone:
        """Return the reason the sandbox ended if that is known, or else `error`."""
        return self._controller.lifecycle.explain(error) if self._controller else self.gone or error

    def summary(self) -> Fields:
        """The fields that are cheap enough to search in thousands of sandboxes."""
        meta = self.meta
        fields = {"id": self.id, "name": meta.name, "labels": meta.labels, "status": self.status, **meta.shape}
        return fields | {"created": meta.created}

    def describe(self) -> Fields:
        meta, controller = self.meta, self._controller
        gone = controller.lifecycle.close_reason if controller else self.gone
        fields = self.summary() | {"reason": gone and self._owner.redact(gone.cause), "wake": meta.wake}
        fields |= {"cpu_time": self.cpu.total if self.cpu else 0.0, "ended": self.ended}
        fields["network"] = controller and encoding.network_fields(controller.options.network, with_values=False)
        fields["ask"] = bool(controller and ask_of(controller.options.network))
        fields["can_pause"] = bool(controller and "pause" in controller.backend.features)
        return fields | {"expires": controller and controller.expiry.deadline, "revision": self.revision}

    def save(self) -> Awaitable[object]:
        """Write a durable sandbox to the database, whether or not the result is awaited."""
        if not self.meta.durable or self.is_deleted or self.is_set_aside:
            return asyncio.gather()
        if controller := self._controller:
            self.meta.options, self.meta.deadline = stored_options(controller), controller.expiry.deadline
            if controller.member:
                self.meta.address = str(controller.member.port.address)
        return self._owner.save(self)

    def changed(self) -> Awaitable[object]:
        """Notify the watchers, and save the sandbox."""
        self.revision += 1
        for watcher in self.watchers:
            watcher()
        return self.save()

    @contextmanager
    def watched(self, watcher: Callable[[], None]) -> Iterator[None]:
        self.watchers.add(watcher)
        try:
            yield
        finally:
            self.watchers.discard(watcher)
            self.last_watched = time.monotonic()

    def charge(self) -> None:
        self.tenant.account.count("cpu_seconds", self.controller.uncharged_cpu_time())
        self.cpu = self.controller.charged

    def sample(self) -> None:
        self.charge()
        machine = self.controller.machine
        memory = machine.memory_in_use() if machine else 0
        self.samples.append({"time": time.time(), "cpu_time": self.controller.charged.total, "memory_bytes": memory})

    def refund(self) -> None:
        for reservation in filter(None, (self._slot, self._machine)):
            reservation.refund()

    def _release_machine(self) -> None:
        if self._machine:
            self._machine.release()
            self._machine = None

    def _on_change(self) -> None:
        if not (controller := self._controller):
            return
        self.charge()
        if controller.status == "closed" or (controller.status == "paused" and not self._resuming.locked()):
            self._release_machine()
        if reason := controller.lifecycle.close_reason:
            self.end(reason)
        else:
            self.changed()

    def end(self, reason: SandboxGone) -> None:
        if self._controller:
            self._owner.save_activity([self])
        if self._controller and (egress := self._controller.egress) and not self.meta.durable and not self.is_deleted:
            self.last_connections = list(egress.log.since(egress.log.count - _MAX_LAST_CONNECTIONS))
        self.samples.clear()
        self._controller, self.ended = None, time.time()
        self.gone = type(reason)(text.printable(reason.cause[:8192]), reason.hint)
        self.meta.options, self.meta.e2b = {}, {}  # These may hold secrets.
        self._attachments.clear()
        if self._slot:
            self._slot.release()
        self._owner.on_end(self, reason, self.cpu.total if self.cpu else None)
        self.changed()

    async def with_resources(self, change: Callable[[], Awaitable[None]]) -> None:
        """Make a change that leaves the sandbox running, first reserving its resources if it is paused."""
        controller = self.controller
        async with self._resuming:
            try:
                if controller.status == "paused":
                    self._machine = await self._owner.reserve_to_resume(self, self._machine)
                await change()
            finally:
                if controller.status != "running":
                    self._release_machine()

    async def resume(self) -> None:
        await self.with_resources(self.controller.resume)

    async def is_paused(self) -> bool:
        """Return whether the sandbox is paused, once any pause or resume in progress has finished."""
        async with self.controller.transition_lock:
            return self.status == "paused"

    async def wake(self) -> DetachedController:
        """Return the controller, first resuming the sandbox if it is paused and set to wake on use."""
        if self.meta.wake and await self.is_paused():
            await self.resume()
        return self.controller

    @asynccontextmanager
    async def use(self) -> AsyncIterator[LocalGuest]:
        async with (await self.wake()).use() as guest:
            yield guest
