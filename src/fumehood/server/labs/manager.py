"""The state machine of the server's labs. Each lab has one task at a time that brings it to its next state."""

import asyncio
import os
import time
from collections.abc import Awaitable, Coroutine
from contextlib import ExitStack
from typing import Any, NamedTuple

import msgspec

from fumehood._util import progress, tasks
from fumehood.config import SandboxOptions
from fumehood.labs import provisioning
from fumehood.labs.values import State
from fumehood.model import text
from fumehood.model.errors import Conflict, FumehoodError, LimitExceeded, QuotaExceeded
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault
from fumehood.server.labs import archives
from fumehood.server.labs.lab import KIND, Lab, LabMeta, LinkKind, StoredLink
from fumehood.server.labs.machines import LabMachines
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes.manager import SandboxManager, check_not_an_id
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.recovery import without_storage_quotas
from fumehood.server.tenancy.admission import Claim
from fumehood.server.tenancy.tenants import Key, Redact, Tenant, Tenants
from fumehood.storage import audit
from fumehood.storage.store import remove_tree

MAX_LABS = 1000


class Link(NamedTuple):
    """A URL that opens a lab's terminal or port. `key` is the key that created it. A terminal has no `port`."""

    lab: Lab
    kind: LinkKind
    service: str
    port: int
    expires: float
    key: Key | None

    @property
    def is_valid(self) -> bool:
        return time.time() < self.expires and not self.lab.meta.reason and (not self.key or self.key.is_valid)


class LabManager:
    def __init__(
        self,
        database: Database,
        vault: Vault,
        planner: Planner,
        sandboxes: SandboxManager,
        machines: LabMachines,
        metrics: Metrics,
        redact: Redact,
    ) -> None:
        self._database, self._vault, self._planner, self._sandboxes = database, vault, planner, sandboxes
        self._machines, self._metrics, self._redact = machines, metrics, redact
        self._background = tasks.BackgroundTasks()
        self.all: dict[str, Lab] = {}
        self.active: set[Lab] = set()  # The labs that have not ended.
        self.links: dict[str, Link] = {}  # By the token in each link's host name.

    def of(self, tenant: Tenant) -> list[Lab]:
        return [each for each in self.all.values() if each.tenant is tenant]

    def _new(self, lab_id: str, tenant: Tenant, state: State, meta: LabMeta) -> Lab:
        return Lab(lab_id, tenant, state, meta, self._planner, self._sandboxes, self._save, self._redact)

    def _save(self, lab: Lab) -> Awaitable[object]:
        lab.meta.links = {
            token: StoredLink(link.kind, link.service, link.port, link.expires, link.key.id if link.key else None)
            for token, link in self.links.items()
            if link.lab is lab and link.is_valid
        }
        sealed = self._vault.seal(msgspec.to_builtins(lab.meta), f"lab {lab.id}")
        return self._database.put(tables.labs, id=lab.id, tenant_id=lab.tenant.id, state=lab.state, sealed=sealed)

    async def add_link(self, link: Link) -> str:
        """Store a link, and return its token."""
        self.links[token := os.urandom(16).hex()] = link
        try:
            await self._save(link.lab)
        except BaseException:
            self.links.pop(token, None)
            raise
        return token

    def _load_links(self, lab: Lab, tenants: Tenants) -> None:
        for token, each in lab.meta.links.items():
            key = tenants.key_with_id(each.key_id) if each.key_id else None
            if key or not each.key_id:  # A link must not outlive a key that has been removed.
                self.links[token] = Link(lab, each.kind, each.service, each.port, each.expires, key)

    async def create(self, tenant: Tenant, meta: LabMeta, options: SandboxOptions) -> Lab:
        """Reserve a new lab's resources, and start provisioning it in the background."""
        with ExitStack() as undo:
            reservations = await self._sandboxes.reserve(tenant, options, undo)
            if len(existing := self.of(tenant)) >= MAX_LABS:
                raise LimitExceeded(f"a tenant has at most {MAX_LABS} labs, ended ones included", "Purge some.")
            check_not_an_id(meta.name)
            if meta.name and any(each.meta.name == meta.name and not each.is_over for each in existing):
                raise Conflict(f"there is a lab named {meta.name!r} already", "Choose another name.")
            meta.created = time.time()
            lab = self._new(os.urandom(6).hex(), tenant, "requested", meta)
            lab.reservations, self.all[lab.id] = reservations, lab
            undo.pop_all()
        self.active.add(lab)
        saved = lab.publish()
        self._start(lab, self._provision(lab))
        await saved
        return lab

    def _start(self, lab: Lab, work: Coroutine[Any, Any, None]) -> None:
        async def run() -> None:
            audit.actor.set(lab.tenant.actor)
            progress.display.set(lab.show_step)
            await work

        lab.task = self._background.start(run())
        lab.task.add_done_callback(lambda _: work.close())  # The task may be cancelled before it starts.

    async def _provision(self, lab: Lab, *, is_recovered: bool = False) -> None:
        try:
            if is_recovered:  # It was admitted when it was requested.
                recipe = lab.blueprint.recipe
                machine = Claim(0, recipe.cpus, recipe.memory_mib, 1, recipe.disk_mib)
                lab.reservations = self._sandboxes.restore(lab.tenant, machine)
            if lab.state == "requested":
                await lab.transition("provisioning")
            await self._machines.provide(lab)
            lab.containers.clear()
            meta = lab.meta
            async with self._sandboxes.all[lab.id].use() as guest:
                meta.outputs = await provisioning.personalize(
                    guest, lab.containers, lab.blueprint, lab.id, meta.variables
                )
            if lab.state == "provisioning":
                meta.expires = meta.expires or time.time() + meta.lifetime
                await lab.transition("ready")
        except FumehoodError as error:
            self.end(lab, error.cause, error.hint, has_failed=True)
        except Exception:
            self.end(lab, "the server failed", f"Its log has the cause, under the lab {lab.id}.", has_failed=True)
            progress.log.exception("the lab %s failed", lab.id)

    async def reset(self, lab: Lab) -> None:
        lab.ready_sandbox()
        lab.meta.outputs, saved = {}, lab.transition("provisioning")
        lab.drop_connections()
        self._start(lab, self._provision(lab))
        await saved

    def end(self, lab: Lab, reason: str, hint: str = "", *, has_failed: bool = False) -> None:
        """Start tearing down a lab. If it is already ending, the first reason is kept."""
        if lab.state != "ending" and not lab.is_over:
            lab.meta.reason, lab.meta.hint = (self._redact(text.printable(e[:8192])) for e in (reason, hint))
            lab.meta.has_failed, previous = has_failed, lab.task
            lab.transition("ending")
            lab.drop_connections()
            if previous and previous is not asyncio.current_task():
                previous.cancel()
            self._start(lab, self._tear_down(lab, previous))

    async def _tear_down(self, lab: Lab, previous: asyncio.Task[None] | None) -> None:
        if previous:
            await asyncio.wait([previous])
        try:
            if not any(each.record["final"] for each in await archives.entries(lab)) and not lab.tenant.is_removed:
                with progress.step("Keeping the evidence"):
                    await archives.take(lab, self._metrics, is_final=True)
        except FumehoodError as error:
            lab.add_event(f"the evidence is lost: {error.cause}")
        except Exception:
            lab.add_event("the evidence is lost: the server failed")
            progress.log.exception("the evidence of the lab %s is lost", lab.id)
        await self._free_machine(lab)
        await tasks.in_thread(remove_tree, lab.store.path_of(KIND, lab.id))
        lab.meta.ended = time.time()
        self.active.discard(lab)
        await lab.transition("failed" if lab.meta.has_failed else "ended")

    async def _free_machine(self, lab: Lab) -> None:
        if lab.reservations:
            lab.reservations.release()
        try:
            if sandbox := lab.sandbox:
                await self._sandboxes.delete(sandbox, force=True)
        except FumehoodError as error:
            progress.log.warning("The machine of the lab %s did not close cleanly: %s", lab.id, error.cause)
        except Exception:  # The lab must still end.
            progress.log.exception("The machine of the lab %s did not close cleanly", lab.id)

    async def purge(self, lab: Lab) -> None:
        """End a lab, then remove everything about it except its audit entries."""
        self.end(lab, "its owner ended it")
        if lab.task:
            await asyncio.wait([lab.task])
        if self.all.pop(lab.id, None):
            await self._database.delete(tables.labs, id=lab.id)
            for entry in await archives.entries(lab):
                await tasks.in_thread(lab.store.discard, entry)

    def check(self, exhausted: dict[Tenant, QuotaExceeded]) -> None:
        """Drop invalid links and connections, and end the labs that expired, died or ran out of CPU quota."""
        self.links = {token: link for token, link in self.links.items() if link.is_valid}
        for lab in self.active:
            lab.drop_connections()
            if lab.meta.expires and time.time() >= lab.meta.expires:
                self.end(lab, "it passed its lifetime")
            elif error := exhausted.get(lab.tenant):
                self.end(lab, error.cause, error.hint)
            elif lab.state == "ready":
                self._check_machine(lab)

    def _check_machine(self, lab: Lab) -> None:
        if not (sandbox := lab.sandbox) or (sandbox.gone and not sandbox.is_set_aside):
            cause = sandbox.gone.cause if sandbox and sandbox.gone else "it is gone"
            self.end(lab, f"its machine died: {cause}", "Start another lab.", has_failed=True)

    async def load(self, tenants: Tenants) -> None:
        """Load the labs and redo any interrupted step. Call this after the sandboxes have been recovered."""
        found = []
        for row in await self._database.rows(tables.labs):
            with skipping_failure(f"the lab {row['id']}"):
                meta = msgspec.convert(self._vault.open(row["sealed"], f"lab {row['id']}"), LabMeta)
                state = msgspec.convert(row["state"], State)
                found.append(self._new(row["id"], tenants.with_id(row["tenant_id"]), state, meta))
        self.all = {each.id: each for each in sorted(found, key=lambda each: each.meta.created)}
        self.active = {each for each in found if not each.is_over}
        for lab in list(self.active):
            with skipping_failure(f"the recovery of the lab {lab.id}"):
                self._load_links(lab, tenants)
                await self._recover(lab)
        for sandbox in list(self._sandboxes.all.values()):
            # Nothing would end the machine of a lab that was skipped. A paused one keeps its data, and uses no CPU.
            if sandbox.meta.is_lab and sandbox.id not in self.all and sandbox.status == "running":
                with skipping_failure(f"pausing the lab {sandbox.id}"), without_storage_quotas(tenants):
                    await sandbox.controller.pause()

    async def _recover(self, lab: Lab) -> None:
        if lab.state == "ending":
            self._start(lab, self._tear_down(lab, None))
        elif lab.meta.isolation and lab.meta.isolation not in self._machines.allowed_isolation(lab):
            self.end(lab, "the server no longer allows emulated labs", has_failed=True)
        elif lab.state == "ready":
            self._check_machine(lab)
        else:
            await self._free_machine(lab)
            self._start(lab, self._provision(lab, is_recovered=True))

    async def shut_down(self) -> None:
        """Stop the labs' tasks, and delete half-provisioned VMs, which the next server could not use."""
        await self._background.end()
        await asyncio.gather(*(self._free_machine(each) for each in self.active if each.state == "provisioning"))
