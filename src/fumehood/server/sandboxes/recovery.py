"""Taking over what the last server left: adopt what runs, mark what has died, and remove what nobody owns."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fumehood import backends
from fumehood._util import progress, tasks
from fumehood.backends.host import detached, resources
from fumehood.model.errors import FumehoodError, SandboxGone
from fumehood.sandbox.lifecycle.detached import PAUSED, DetachedController
from fumehood.server.db import tables
from fumehood.server.sandboxes.record import SandboxRecord, Terms
from fumehood.server.tenancy.admission import Claim
from fumehood.storage import audit
from fumehood.storage.store import Record, Store, remove_tree

if TYPE_CHECKING:
    from fumehood.server.service import Service

_AT_ONCE = 8


async def take_over(service: "Service") -> None:
    store, turns = Store(service.settings.home), asyncio.Semaphore(_AT_ONCE)
    with store.explaining_errors():
        cells = detached.find_all(store)
    # A rollback that was cut short leaves two, of which the later is whole.
    latest = {record["sandbox"]: (path, record) for path, record in cells.items()}

    async def adopt(hosted: SandboxRecord) -> None:
        async with turns:
            audit.actor.set({"tenant": hosted.tenant.name, "tenant_id": hosted.tenant.id})
            try:
                await _adopt(service, hosted, controllers[hosted.id], latest.get(hosted.id))
            except SandboxGone as error:
                progress.log.warning("The sandbox %s was not adopted: %s", hosted.id, error.cause)
                hosted.end(SandboxGone(error.cause, "Make another."))

    found = []
    for row in await service.database.rows(tables.sandboxes):
        terms = Terms(**service.vault.open(row["sealed"], f"sandbox {row['id']}"))
        found.append(hosted := SandboxRecord(service, row["id"], service.tenants.by_id[row["tenant_id"]], terms))
        if row["ended"]:
            hosted.ended, hosted.gone = row["ended"], SandboxGone(row["reason"], "Make another.")
    controllers = {each.id: _keeper_for(service, each) for each in found if not each.gone}  # Before any is touched.
    outcomes = await asyncio.gather(*(adopt(each) for each in found if not each.gone), return_exceptions=True)
    for error in filter(None, outcomes):
        raise error
    service.fleet.all |= {each.id: each for each in sorted(found, key=lambda each: each.terms.created)}

    living = {each.id for each in service.fleet.all.values() if not each.gone}
    for path, record in cells.items():
        if path.exists() and (record["sandbox"] not in living or latest[record["sandbox"]][0] != path):
            progress.log.info("Removing the orphan %s", record["sandbox"])
            async with detached.adopted(path, record):
                pass
    with store.explaining_errors():
        for entry in store.everyones(PAUSED):
            if entry.path.name not in living:
                await tasks.in_thread(remove_tree, entry.path)
        await tasks.in_thread(resources.sweep, store.directory("run"))
        await tasks.in_thread(store.sweep_staging)


def _keeper_for(service: "Service", hosted: SandboxRecord) -> DetachedController:
    """A backend that does not work just now stops the server, and costs no sandbox."""
    settings = service.plans.restored(hosted.tenant, hosted.terms.options, is_operator=hosted.terms.is_operators)
    try:
        return DetachedController(backends.choose(settings, frozenset({"commands", "live"})), settings)
    except FumehoodError as error:
        raise type(error)(f"the sandbox {hosted.id} cannot be adopted: {error.cause}", error.hint) from None


async def _adopt(
    service: "Service", hosted: SandboxRecord, controller: DetachedController, place: tuple[Path, Record] | None
) -> None:
    terms, account = hosted.terms, hosted.tenant.account
    await controller.take_over(hosted.id, place)
    try:
        hosted.check_offered(controller)
    except FumehoodError:  # Its backend is no longer offered. It cannot be resumed until that is again.
        with suppress(FumehoodError):
            await controller.pause()
    is_running = controller.status == "running"
    room = service.ledger.insist(account, Claim.of(controller.settings)) if is_running else None
    hosted.keep(controller, service.ledger.insist(account, Claim(sandboxes=1)), room)
    service.ports |= dict.fromkeys(terms.ports, hosted)
    if is_running:
        controller.expiry.start()
        if terms.deadline:
            controller.expiry.end_at(terms.deadline)
