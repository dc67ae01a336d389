"""One of the server's sandboxes: its keeper, its owner, its reservations, and what is remembered of it."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fumehood.model import encoding, text
from fumehood.model.errors import SandboxGone
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.process import Process
from fumehood.server.db import tables
from fumehood.server.sandboxes import plans
from fumehood.server.tenancy.admission import Claim, Reservation
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage import audit

if TYPE_CHECKING:
    from fumehood.server.service import Service

_SAMPLES = 120


@dataclass
class Terms:
    """What the database has of a sandbox, sealed. A new field needs a default."""

    name: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    wake: bool = False
    lease: float | None = None
    durable: bool = False
    is_operators: bool = False
    is_sealed: bool = False  # A capability's, which no request can see or enter, or a receipt would prove nothing.
    is_lab: bool = False  # It is sealed too, and its lab decides where it may run and when it ends.
    created: float = field(default_factory=time.time)
    idempotency: list[str] | None = None  # The request's key, and the hash of its body.
    ports: dict[str, int] = field(default_factory=dict)  # By the first label of the host name that leads to each.
    options: encoding.Fields = field(default_factory=dict)
    shape: encoding.Fields = field(default_factory=dict)
    deadline: float | None = None
    e2b: encoding.Fields = field(default_factory=dict)  # What only that protocol knows of it.


class SandboxRecord:
    """One that has died keeps its place for a while, with no keeper, so that its owner can learn why."""

    def __init__(self, service: "Service", identity: str, tenant: Tenant, terms: Terms) -> None:
        self._service, self.id, self.tenant, self.terms = service, identity, tenant, terms
        self._controller: DetachedController | None = None
        self.gone: SandboxGone | None = None
        self.ended: float | None = None
        self.is_deleted = False
        self.revision = time.time_ns()  # It only grows, from one server to the next too.
        self.processes: dict[int, Process] = {}
        self.at_hand: dict[type, Any] = {}  # What an adapter holds for as long as it lives, by its type.
        self.spawning = asyncio.Lock()
        self.samples: deque[encoding.Fields] = deque(maxlen=_SAMPLES)
        self.watchers: set[Callable[[], None]] = set()
        self.last_watched = time.monotonic()
        self.visitors = 0  # To its ports.
        self._place: Reservation | None = None
        self._room: Reservation | None = None
        self._waking = asyncio.Lock()

    def keep(self, controller: DetachedController, place: Reservation, room: Reservation | None) -> None:
        self._controller, self._place, self._room = controller, place, room
        controller.on_change = self._settle
        settings, declaration = controller.settings, controller.choice.declaration
        self.terms.shape = {
            "backend": declaration.name,
            "isolation": declaration.isolation,
            "image": controller.image.name,
        }
        self.terms.shape |= {name: getattr(settings, name) for name in ("cpus", "memory_mib", "disk_mib")}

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
    def position(self) -> str:
        """In a list of pages, oldest first."""
        return f"{int(self.terms.created * 1e6):017}{self.id}"

    def explained(self, error: SandboxGone) -> SandboxGone:
        return self._controller.explained(error) if self._controller else self.gone or error

    def describe(self) -> encoding.Fields:
        terms, controller, gone = (
            self.terms,
            self._controller,
            self._controller.ending if self._controller else self.gone,
        )
        fields = {"id": self.id, "name": terms.name, "labels": terms.labels, "status": self.status, **terms.shape}
        fields |= {"reason": gone and self._service.scrubbed(gone.cause), "created": terms.created, "wake": terms.wake}
        fields["network"] = controller and encoding.network_fields(controller.settings.network, with_values=False)
        return fields | {"expires": controller and controller.expiry.deadline, "revision": self.revision}

    def save(self) -> Awaitable[object]:
        """It is written whether or not anyone waits."""
        if not self.terms.durable or self.is_deleted:
            return asyncio.gather()
        if controller := self._controller:
            options = plans.options_of(controller.settings, controller.choice.declaration, controller.image.name)
            self.terms.options, self.terms.deadline = (
                options | {"lifetime": controller.expiry.lifetime},
                controller.expiry.deadline,
            )
        sealed = self._service.vault.seal(vars(self.terms), f"sandbox {self.id}")
        row = {"tenant_id": self.tenant.id, "ended": self.ended, "reason": self.gone and self.gone.cause}
        return self._service.database.put(tables.sandboxes, id=self.id, sealed=sealed, **row)

    def changed(self) -> Awaitable[object]:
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

    def sample(self) -> None:
        self.charge()
        machine = self.controller.machine
        memory = machine.memory_in_use() if machine else 0
        self.samples.append({"time": time.time(), "cpu_time": self.controller.charged_cpu_time, "memory_bytes": memory})

    def refund(self) -> None:
        for reservation in filter(None, (self._place, self._room)):
            reservation.refund()

    def _settle(self) -> None:
        if not (controller := self._controller):
            return
        self.charge()
        if self._room and (
            controller.status == "closed" or (controller.status == "paused" and not self._waking.locked())
        ):
            self._room.release()
            self._room = None
        if controller.ending:
            self.end(controller.ending)
        else:
            self.changed()

    def end(self, reason: SandboxGone) -> None:
        cpu_time = self._controller and self._controller.charged_cpu_time
        self._controller, self.ended = None, time.time()
        self.gone = type(reason)(text.printable(reason.cause[:8192]), reason.hint)
        self.terms.options, self.terms.e2b = {}, {}  # With its secrets.
        self.processes.clear()
        self.at_hand.clear()
        if self._place:
            self._place.release()
        if not self.is_deleted:
            self._service.metrics.failures.labels("expired" if "passed its" in reason.cause else "died").inc()
        if self.terms.durable or not self.is_deleted:
            token = audit.actor.set({"tenant": self.tenant.name, "tenant_id": self.tenant.id})
            fields = {"sandbox": self.id, "reason": reason.cause.partition("\n")[0], "cpu_time": cpu_time}
            audit_events.add_if_possible(self._service.settings, "sandbox.closed", fields)
            audit.actor.reset(token)
        self._service.fleet.on_end(self)
        self.changed()

    def check_offered(self, controller: DetachedController) -> None:
        """The operator may have withdrawn its backend."""
        if not self.terms.is_lab:
            self._service.plans.candidates(controller.settings)

    async def with_room(self, change: Callable[[], Awaitable[None]]) -> None:
        """Make a change after which it runs, though it may be paused now."""
        controller = self.controller
        async with self._waking:
            try:
                if controller.status == "paused":
                    self.tenant.account.check_cpu_time()  # It may still have its old room.
                    self.check_offered(controller)
                    self._room = self._room or await self._service.ledger.reserve(
                        self.tenant.account, Claim.of(controller.settings)
                    )
                await change()
            finally:
                if self._room and controller.status != "running":
                    self._room.release()
                    self._room = None

    async def resume(self) -> None:
        await self.with_room(self.controller.resume)

    async def awake(self) -> DetachedController:
        if self.terms.wake:
            async with self.controller.between_changes():
                is_paused = self.status == "paused"
            if is_paused:
                await self.resume()
        return self.controller

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Guest]:
        async with (await self.awake()).use() as guest:
            yield guest
