"""All of a server's labs, each with one task at a time that brings it to its next state."""

import asyncio
import os
import re
import time
from collections.abc import Coroutine
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from fumehood._util import progress, tasks
from fumehood.labs import provisioning, repository
from fumehood.model import text
from fumehood.model.errors import (
    AccessDenied,
    Conflict,
    FumehoodError,
    InvalidInput,
    LimitExceeded,
    NotFound,
    QuotaExceeded,
)
from fumehood.server.db import tables
from fumehood.server.labs import archives, machines
from fumehood.server.labs.lab import KIND, Facts, Lab
from fumehood.server.schemas import LabIn
from fumehood.server.tenancy.tenants import Caller, Key, Tenant
from fumehood.storage import audit
from fumehood.storage.store import Store, remove_tree

if TYPE_CHECKING:
    from fumehood.server.service import Service

MAX_LABS = 1000


class Link(NamedTuple):
    """`key` is the one that made it. A terminal has no `port`."""

    lab: Lab
    kind: Literal["terminal", "http", "desktop"]
    service: str
    port: int
    expires: float
    key: Key | None

    @property
    def is_valid(self) -> bool:
        return time.time() < self.expires and not self.lab.facts.reason and (not self.key or self.key.is_valid)


class LabManager:
    def __init__(self, service: "Service") -> None:
        self._service, self._background = service, tasks.BackgroundTasks()
        self.all: dict[str, Lab] = {}
        self.links: dict[str, Link] = {}  # By the first label of the host name that leads to each.
        self._open: set[Lab] = set()  # Those that are not over.

    def of(self, tenant: Tenant) -> list[Lab]:
        return [each for each in self.all.values() if each.tenant is tenant]

    def find(self, tenant: Tenant, reference: str) -> Lab:
        """By its id, or else the last to have had that name."""
        lab = self.all.get(reference) or next((e for e in reversed(self.of(tenant)) if e.facts.name == reference), None)
        if lab is None or lab.tenant is not tenant:
            raise NotFound(f"there is no lab {reference!r:.80}", "`fumehood lab ls --all` lists those that there are.")
        return lab

    async def request(self, caller: Caller, body: LabIn) -> Lab:
        """What is wrong with the request, or does not fit a quota, is refused here. All else fails the lab."""
        service, tenant, is_operator = self._service, caller.tenant, caller.key is None
        store = Store.of(service.plans.base(tenant, is_operator=is_operator))
        blueprint = repository.blueprint_of(repository.find(store, body.recipe)[1])
        recipe = blueprint.recipe
        if (lifetime := body.lifetime or recipe.lifetime) > recipe.lifetime:
            raise LimitExceeded(f"this recipe's labs live for at most {recipe.lifetime:g} s", "Ask for less.")
        if body.unsafe_emulated and not is_operator:
            raise AccessDenied("only the server's operator can allow emulation", "Leave out unsafe_emulated.")
        variables = recipe.with_defaults(body.variables)
        settings = machines.settings_for(service.plans, tenant, recipe, is_operator=is_operator)
        if (most := tenant.tenancy.max_stored_bytes) is not None and await tasks.in_thread(store.charged_bytes) > most:
            raise QuotaExceeded(f"the quota of {text.format_size(most)} has no room for evidence", "Purge some labs.")
        with ExitStack() as undo:
            reservations = await service.fleet.reserve(tenant, settings, undo)
            self._check_room(tenant, body.name)
            facts = Facts(
                blueprint.record, body.name, body.intent, variables, lifetime, is_operator, body.unsafe_emulated
            )
            lab = Lab(service, os.urandom(6).hex(), tenant, "requested", facts)
            lab.reservations, self.all[lab.id] = reservations, lab
            undo.pop_all()
        self._open.add(lab)
        written = lab.announce()
        self._start(lab, self._provision(lab))
        await written
        return lab

    def _check_room(self, tenant: Tenant, name: str | None) -> None:
        if len(own := self.of(tenant)) >= MAX_LABS:
            raise LimitExceeded(f"a tenant has at most {MAX_LABS} labs, ended ones included", "Purge some.")
        if name and re.fullmatch("[0-9a-f]{12}", name):
            raise InvalidInput(f"{name!r} would pass for an id", "Choose a name that is not 12 hexadecimal digits.")
        if name and any(each.facts.name == name and not each.is_over for each in own):
            raise Conflict(f"there is a lab named {name!r} already", "Choose another name.")

    def _start(self, lab: Lab, work: Coroutine[Any, Any, None]) -> None:
        async def as_its_own() -> None:
            audit.actor.set(lab.actor)
            progress.display.set(lab.showing)
            await work

        lab.work = self._background.start(as_its_own())
        lab.work.add_done_callback(lambda _: work.close())  # It may be cancelled before it has begun.

    async def _provision(self, lab: Lab) -> None:
        try:
            if lab.state == "requested":
                await lab.move("provisioning")
            await machines.provide(lab)
            lab.roster.forget()
            async with self._service.fleet.all[lab.id].use() as guest:
                facts = lab.facts
                facts.outputs = await provisioning.personalize(
                    guest, lab.roster, lab.blueprint, lab.id, facts.variables
                )
            if lab.state == "provisioning":
                facts.expires = facts.expires or time.time() + facts.lifetime
                await lab.move("ready")
        except FumehoodError as error:
            self.end(lab, error.cause, error.hint, has_failed=True)
        except Exception:
            self.end(lab, "the server failed", f"Its log has the cause, under the lab {lab.id}.", has_failed=True)
            progress.log.exception("the lab %s failed", lab.id)

    async def reset(self, lab: Lab) -> None:
        lab.entered()
        lab.facts.outputs, written = {}, lab.move("provisioning")
        lab.cut_visitors()
        self._start(lab, self._provision(lab))
        await written

    def end(self, lab: Lab, reason: str, hint: str = "", *, has_failed: bool = False) -> None:
        """The first reason stands."""
        if lab.state != "ending" and not lab.is_over:
            lab.facts.reason, lab.facts.hint = (
                self._service.scrubbed(text.printable(e[:8192])) for e in (reason, hint)
            )
            lab.facts.has_failed, before = has_failed, lab.work
            lab.move("ending")
            lab.cut_visitors()
            if before and before is not asyncio.current_task():
                before.cancel()
            self._start(lab, self._wind_down(lab, before))

    async def _wind_down(self, lab: Lab, before: asyncio.Task[None] | None) -> None:
        if before:
            await asyncio.wait([before])
        try:
            if not any(each.record["final"] for each in archives.entries(lab)) and not lab.tenant.is_removed:
                with progress.step("Keeping the evidence"):
                    await archives.take(lab, is_final=True)
        except FumehoodError as error:
            lab.note(f"the evidence is lost: {error.cause}")
        except Exception:
            lab.note("the evidence is lost: the server failed")
            progress.log.exception("the evidence of the lab %s is lost", lab.id)
        await self._free_its_machine(lab)
        await tasks.in_thread(remove_tree, lab.store.place(KIND, lab.id))
        lab.facts.ended = time.time()
        self._open.discard(lab)
        await lab.move("failed" if lab.facts.has_failed else "ended")

    async def _free_its_machine(self, lab: Lab) -> None:
        for reservation in lab.reservations or ():
            reservation.release()
        try:
            if hosted := lab.hosted:
                await self._service.fleet.delete(hosted, force=True)
        except FumehoodError as error:
            progress.log.warning("The machine of the lab %s did not close cleanly: %s", lab.id, error.cause)

    async def purge(self, lab: Lab) -> None:
        """It is ended first. Nothing of it stays but its entries in the audit log."""
        self.end(lab, "its owner ended it")
        if lab.work:
            await asyncio.wait([lab.work])
        if self.all.pop(lab.id, None):
            await self._service.database.delete(tables.labs, id=lab.id)
            for entry in archives.entries(lab):
                await tasks.in_thread(lab.store.discard, entry)

    def patrol(self, spent: dict[Tenant, QuotaExceeded]) -> bool:
        """Returns whether any is not over."""
        self.links = {token: link for token, link in self.links.items() if link.is_valid}
        for lab in self._open:
            lab.cut_visitors()
            if lab.facts.expires and time.time() >= lab.facts.expires:
                self.end(lab, "it passed its lifetime")
            elif error := spent.get(lab.tenant):
                self.end(lab, error.cause, error.hint)
            elif lab.state == "ready":
                self._check_its_machine(lab)
        return bool(self._open)

    def _check_its_machine(self, lab: Lab) -> None:
        if not (hosted := lab.hosted) or hosted.gone:
            cause = hosted.gone.cause if hosted and hosted.gone else "it is gone"
            self.end(lab, f"its machine died: {cause}", "Start another lab.", has_failed=True)

    async def load(self) -> None:
        """Once the machines have been adopted. What the last server had begun is done again."""
        service, found = self._service, []
        for row in await service.database.rows(tables.labs):
            facts = Facts(**service.vault.open(row["sealed"], f"lab {row['id']}"))
            found.append(Lab(service, row["id"], service.tenants.by_id[row["tenant_id"]], row["state"], facts))
        self.all = {each.id: each for each in sorted(found, key=lambda each: each.facts.created)}
        self._open = {each for each in found if not each.is_over}
        for lab in self._open:
            if lab.state == "ending":
                self._start(lab, self._wind_down(lab, None))
            elif lab.facts.isolation and lab.facts.isolation not in machines.accepted(lab):
                self.end(lab, "the server no longer allows emulated labs", has_failed=True)
            elif lab.state == "ready":
                self._check_its_machine(lab)
            else:
                await self._free_its_machine(lab)
                self._start(lab, self._provision(lab))

    async def leave(self) -> None:
        """A machine that is only half made is of no use to the next server."""
        await self._background.end()
        await asyncio.gather(*(self._free_its_machine(each) for each in self._open if each.state == "provisioning"))
