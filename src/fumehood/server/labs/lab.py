"""One lab: its state, its metadata, its progress and its open connections."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import msgspec

from fumehood._util import tasks
from fumehood._util.progress import Detail
from fumehood.backends.context import Context
from fumehood.labs.docker import ContainerCache
from fumehood.labs.recipe import Exposure
from fumehood.labs.repository import Blueprint
from fumehood.labs.values import TRANSITIONS, State
from fumehood.model import encoding, text
from fumehood.model.caching import cached_property
from fumehood.model.errors import Conflict, NotFound, ServerBusy
from fumehood.model.result import Isolation
from fumehood.network.channels import Channel
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import Reservations, SandboxRecord
from fumehood.server.tenancy.tenants import Key, Redact, Tenant, audit_as
from fumehood.storage import audit
from fumehood.storage.store import Record, Store

# The kind of store entry that holds a lab's hard links to its ready snapshot, and its recordings.
KIND = "labs"
MAX_CONNECTIONS = 256

_MAX_EVENTS = 500

LinkKind = Literal["terminal", "http", "desktop"]


class StoredLink(msgspec.Struct):
    kind: LinkKind
    service: str
    port: int
    expires: float
    key_id: str | None


class LabMeta(msgspec.Struct):
    """The metadata that is stored, encrypted, in the database. A new field needs a default."""

    blueprint: Record
    name: str | None
    intent: str
    variables: dict[str, str]
    lifetime: float
    by_operator: bool = msgspec.field(name="is_operators")
    may_be_emulated: bool  # The operator allowed it in the request, whatever the server's setting.
    created: float = msgspec.field(default_factory=time.time)
    expires: float | None = None
    ended: float | None = None
    has_failed: bool = False
    reason: str | None = None
    hint: str = ""
    backend: str | None = None
    isolation: Isolation | None = None
    forked: bool = False
    outputs: dict[str, str] = {}
    events: list[tuple[float, str]] = []
    links: dict[str, StoredLink] = {}  # By their tokens.


class Lab:
    def __init__(
        self,
        lab_id: str,
        tenant: Tenant,
        state: State,
        meta: LabMeta,
        planner: Planner,
        sandboxes: SandboxManager,
        save: Callable[["Lab"], Awaitable[object]],
        redact: Redact,
    ) -> None:
        self.id, self.tenant, self.state, self.meta = lab_id, tenant, state, meta
        self._planner, self._sandboxes, self._save, self.redact = planner, sandboxes, save, redact
        self.blueprint, self.containers = Blueprint(meta.blueprint), ContainerCache()
        self.task: asyncio.Task[None] | None = None  # It brings the lab to its next state.
        self.reservations: Reservations | None = None  # Held until the lab's sandbox takes them over.
        self.evidence_lock = asyncio.Lock()
        self.revision = time.time_ns()
        self._step: str | None = None
        self._detail = ""
        self._changed = asyncio.Event()
        self._connections: dict[asyncio.Event, Key | None] = {}

    @property
    def sandbox(self) -> SandboxRecord | None:
        """The lab's sandbox, which has the same id."""
        return self._sandboxes.all.get(self.id)

    @property
    def is_over(self) -> bool:
        return not TRANSITIONS[self.state]

    @property
    def context(self) -> Context:
        return self._planner.context(self.tenant, is_operator=self.meta.by_operator)

    @cached_property
    def store(self) -> Store:
        return self.context.store

    @property
    def recordings(self) -> Path:
        return self.store.path_of(KIND, self.id) / "recordings"

    def ready_sandbox(self) -> SandboxRecord:
        """Return the lab's sandbox, or raise `Conflict` if the lab is not ready."""
        if self.state != "ready" or not self.sandbox:
            hint = "Wait until it is ready." if self.state in ("requested", "provisioning") else "Start another."
            raise Conflict(f"the lab {self.id} is not ready: it is {self.state}", hint)
        return self.sandbox

    def checked_service(self, name: str) -> str:
        if name not in self.blueprint.tags:
            raise NotFound(f"the lab has no service {name!r:.80}", text.suggest(name[:80], self.blueprint.tags))
        return name

    def exposure(self, name: str) -> Exposure:
        if name not in (exposed := self.blueprint.recipe.expose):
            hint = text.suggest(name[:80], exposed) if exposed else "Its recipe has nothing under [expose]."
            raise NotFound(f"the lab exposes nothing named {name!r:.80}", hint)
        return exposed[name]

    @asynccontextmanager
    async def connect(self, service: str, port: int) -> AsyncIterator[Channel]:
        async with self.ready_sandbox().use() as guest, self.containers.connect(guest, service, port) as channel:
            yield channel

    def describe(self, *, with_secrets: bool) -> encoding.Fields:
        meta = self.meta
        public = ("name", "intent", "backend", "isolation", "forked", "created", "expires", "ended", "reason", "hint")
        return {
            "id": self.id,
            "recipe": self.blueprint.name,
            "state": self.state,
            "revision": self.revision,
            **{name: getattr(meta, name) for name in public},
            "step": self._step,
            "detail": self._detail,
            "services": sorted(self.blueprint.tags),
            "expose": {name: each.kind for name, each in self.blueprint.recipe.expose.items()},
            **{name: getattr(meta, name) if with_secrets else {} for name in ("variables", "outputs")},
        }

    def transition(self, state: State) -> Awaitable[object]:
        """Change the state, and publish the change."""
        if state not in TRANSITIONS[self.state]:
            raise Conflict(f"a lab that is {self.state} cannot become {state}", "Look at its status.")
        self.state = state
        return self.publish()

    def publish(self) -> Awaitable[object]:
        """Log, audit and save the current state, whether or not the result is awaited."""
        reason = self.meta.reason if self.state == "ending" else None
        self.add_event(f"{self.state}: {reason}" if reason else self.state)
        fields: Record = {"recipe": self.blueprint.name, "digest": self.blueprint.digest}
        fields |= {"intent": self.meta.intent, "name": self.meta.name} if self.state == "requested" else {}
        fields |= {"reason": reason.partition("\n")[0]} if reason else {}
        self.record(f"lab.{self.state}", fields)
        return self._save(self)

    def record(self, event: str, fields: Record) -> None:
        """Add an audit entry under the lab's tenant, whoever caused the event."""
        actor = audit.actor.get() or {}
        actor = actor if actor.get("tenant_id") == self.tenant.id else self.tenant.actor
        audit_as(actor, self.context, event, {"sandbox": self.id, **fields})

    def add_event(self, event: str) -> None:
        self.meta.events.append((time.time(), self.redact(event)))
        del self.meta.events[_MAX_EVENTS // 2 : -_MAX_EVENTS // 2]
        self._notify()

    def _notify(self) -> None:
        self.revision += 1
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_for_change(self, revision: int, seconds: float) -> None:
        if revision == self.revision and not self.is_over:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), seconds)

    @contextmanager
    def show_step(self, title: str) -> Iterator[Detail]:
        """Show a step of provisioning in the lab's status. This is a `progress.Display`."""

        def detail(line: str) -> None:
            if (line := self.redact(text.printable(line[:300])).strip()) != self._detail:
                self._detail = line
                self._notify()

        outer, self._step, self._detail = self._step, title, ""
        self.add_event(title)
        try:
            yield detail
        finally:
            self._step, self._detail = outer, ""
            self._notify()

    async def serve(self, key: Key | None, connection: Coroutine[Any, Any, None]) -> None:
        """Run a connection until it ends, the lab is no longer ready, or the key that opened it becomes invalid."""
        with ExitStack() as stack:
            stack.callback(connection.close)
            self.ready_sandbox()
            if len(self._connections) >= MAX_CONNECTIONS:
                raise ServerBusy("the lab has too many connections", "Close a page or a terminal.")
            self._connections[dropped := asyncio.Event()] = key
            stack.callback(self._connections.pop, dropped)
            await tasks.until_one_ends(connection, dropped.wait())

    def drop_connections(self) -> None:
        for dropped, key in self._connections.items():
            if self.state != "ready" or (key and not key.is_valid):
                dropped.set()
