"""One lab: what the database has of it, its progress, and who is inside it."""

import asyncio
import time
from collections.abc import Awaitable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fumehood._util import tasks
from fumehood._util.progress import Detail
from fumehood.config import Settings
from fumehood.labs.docker import Roster
from fumehood.labs.repository import Blueprint
from fumehood.labs.values import TRANSITIONS, State
from fumehood.model import encoding, text
from fumehood.model.errors import Conflict, ServerBusy
from fumehood.model.result import Isolation
from fumehood.sandbox import audit_events
from fumehood.server.db import tables
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.admission import Reservation
from fumehood.server.tenancy.tenants import Key, Tenant
from fumehood.storage import audit
from fumehood.storage.store import Record, Store

if TYPE_CHECKING:
    from fumehood.server.service import Service

# A lab's own links to its ready snapshot, and its recordings.
KIND = "labs"
MAX_VISITORS = 256

_MAX_EVENTS = 500


@dataclass
class Facts:
    """What the database has of a lab besides its state, sealed. A new field needs a default."""

    blueprint: Record
    name: str | None
    intent: str
    variables: dict[str, str]
    lifetime: float
    is_operators: bool
    may_be_emulated: bool  # By its operator's word in the request, whatever the server's setting.
    created: float = field(default_factory=time.time)
    expires: float | None = None
    ended: float | None = None
    has_failed: bool = False
    reason: str | None = None
    hint: str = ""
    backend: str | None = None
    isolation: Isolation | None = None
    forked: bool = False
    outputs: dict[str, str] = field(default_factory=dict)
    events: list[tuple[float, str]] = field(default_factory=list)


class Lab:
    def __init__(self, service: "Service", identity: str, tenant: Tenant, state: State, facts: Facts) -> None:
        self.service, self.id, self.tenant, self.state, self.facts = service, identity, tenant, state, facts
        self.blueprint, self.roster = Blueprint(facts.blueprint), Roster()
        self.actor = {"tenant": tenant.name, "tenant_id": tenant.id}
        self.work: asyncio.Task[None] | None = None  # What is to bring it to its next state.
        self.reservations: tuple[Reservation, Reservation] | None = None  # Until its machine has them.
        self.recording_evidence = asyncio.Lock()
        self.revision = time.time_ns()
        self._step: str | None = None
        self._detail = ""
        self._changed = asyncio.Event()
        self._visitors: dict[asyncio.Event, Key | None] = {}

    @property
    def hosted(self) -> SandboxRecord | None:
        """Its machine has its id."""
        return self.service.fleet.all.get(self.id)

    @property
    def is_over(self) -> bool:
        return not TRANSITIONS[self.state]

    @property
    def settings(self) -> Settings:
        return self.service.plans.base(self.tenant, is_operator=self.facts.is_operators)

    @cached_property
    def store(self) -> Store:
        return Store.of(self.settings)

    @property
    def recordings(self) -> Path:
        return self.store.place(KIND, self.id) / "recordings"

    def entered(self) -> SandboxRecord:
        if self.state != "ready" or not self.hosted:
            hint = "Wait until it is ready." if self.state in ("requested", "provisioning") else "Start another."
            raise Conflict(f"the lab {self.id} is not ready: it is {self.state}", hint)
        return self.hosted

    def describe(self, *, with_secrets: bool) -> encoding.Fields:
        facts = self.facts
        kept = ("name", "intent", "backend", "isolation", "forked", "created", "expires", "ended", "reason", "hint")
        return {
            "id": self.id,
            "recipe": self.blueprint.name,
            "state": self.state,
            "revision": self.revision,
            **{name: getattr(facts, name) for name in kept},
            "step": self._step,
            "detail": self._detail,
            "services": sorted(self.blueprint.tags),
            "expose": {name: each.kind for name, each in self.blueprint.recipe.expose.items()},
            **{name: getattr(facts, name) if with_secrets else {} for name in ("variables", "outputs")},
        }

    def move(self, state: State) -> Awaitable[object]:
        """It is written whether or not anyone waits."""
        if state not in TRANSITIONS[self.state]:
            raise Conflict(f"a lab that is {self.state} cannot become {state}", "Look at its status.")
        self.state = state
        return self.announce()

    def announce(self) -> Awaitable[object]:
        reason = self.facts.reason if self.state == "ending" else None
        self.note(f"{self.state}: {reason}" if reason else self.state)
        fields = {"recipe": self.blueprint.name, "digest": self.blueprint.digest}
        fields |= {"intent": self.facts.intent} if self.state == "requested" else {}
        fields |= {"reason": reason.partition("\n")[0]} if reason else {}
        self.record(f"lab.{self.state}", fields)
        sealed = self.service.vault.seal(vars(self.facts), f"lab {self.id}")
        return self.service.database.put(
            tables.labs, id=self.id, tenant_id=self.tenant.id, state=self.state, sealed=sealed
        )

    def record(self, event: str, fields: Record) -> None:
        """In the audit log, under its own tenant, whoever caused it."""
        who = audit.actor.get() or {}
        token = audit.actor.set(who if who.get("tenant_id") == self.tenant.id else self.actor)
        audit_events.add_if_possible(self.service.settings, event, {"sandbox": self.id, **fields})
        audit.actor.reset(token)

    def note(self, event: str) -> None:
        self.facts.events.append((time.time(), self.service.scrubbed(event)))
        del self.facts.events[_MAX_EVENTS // 2 : -_MAX_EVENTS // 2]
        self._tell()

    def _tell(self) -> None:
        self.revision += 1
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_for_change(self, revision: int, seconds: float) -> None:
        if revision == self.revision and not self.is_over:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), seconds)

    @contextmanager
    def showing(self, title: str) -> Iterator[Detail]:
        """A `progress.Display`."""

        def detail(line: str) -> None:
            if (line := self.service.scrubbed(text.printable(line[:300])).strip()) != self._detail:
                self._detail = line
                self._tell()

        outer, self._step, self._detail = self._step, title, ""
        self.note(title)
        try:
            yield detail
        finally:
            self._step, self._detail = outer, ""
            self._tell()

    async def receive(self, key: Key | None, visit: Coroutine[Any, Any, None]) -> None:
        """The visit is cut when the lab is no longer ready, or the key that let it in has lapsed."""
        with ExitStack() as stack:
            stack.callback(visit.close)
            self.entered()
            if len(self._visitors) >= MAX_VISITORS:
                raise ServerBusy("the lab has too many visitors", "Close a page or a terminal.")
            self._visitors[cut := asyncio.Event()] = key
            stack.callback(self._visitors.pop, cut)
            await tasks.until_one_ends(visit, cut.wait())

    def cut_visitors(self) -> None:
        for cut, key in self._visitors.items():
            if self.state != "ready" or (key and not key.is_valid):
                cut.set()
