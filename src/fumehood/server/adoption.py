"""Taking over what the last server left: adopt what runs, mark what has died, and remove what nobody owns."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING

from fumehood import audit, backends, progress, tasks
from fumehood.backends import cell, detached
from fumehood.errors import FumehoodError, SandboxGone
from fumehood.sandbox.lasting import PAUSED, LastingKeeper
from fumehood.server import tables
from fumehood.server.hosted import Hosted, Terms
from fumehood.server.ledger import Claim
from fumehood.store import Record, Store, remove_tree

if TYPE_CHECKING:
    from fumehood.server.service import Service

_AT_ONCE = 8


async def take_over(service: "Service") -> None:
    store, turns = Store(service.settings.home), asyncio.Semaphore(_AT_ONCE)
    with store.explaining_errors():
        cells = detached.find_all(store)
    # A rollback that was cut short leaves two, of which the later is whole.
    latest = {record["sandbox"]: (path, record) for path, record in cells.items()}

    async def adopt(hosted: Hosted) -> None:
        async with turns:
            audit.actor.set({"tenant": hosted.tenant.name, "tenant_id": hosted.tenant.id})
            try:
                await _adopt(service, hosted, latest.get(hosted.id))
            except FumehoodError as error:
                progress.log.warning("The sandbox %s was not adopted: %s", hosted.id, error.cause)
                hosted.end(SandboxGone(error.cause, "Make another."))

    for row in await service.database.rows(tables.sandboxes):
        terms = Terms(**service.vault.open(row["sealed"], f"sandbox {row['id']}"))
        hosted = service.fleet.all[row["id"]] = Hosted(
            service, row["id"], service.tenants.by_id[row["tenant_id"]], terms
        )
        if row["ended"]:
            hosted.ended, hosted.gone = row["ended"], SandboxGone(row["reason"], "Make another.")
    await asyncio.gather(*(adopt(each) for each in service.fleet.all.values() if not each.gone))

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
        await tasks.in_thread(cell.sweep, store.directory("run"))
        await tasks.in_thread(store.sweep_staging)


async def _adopt(service: "Service", hosted: Hosted, place: tuple[Path, Record] | None) -> None:
    terms, account = hosted.terms, hosted.tenant.account
    settings = service.plans.restored(hosted.tenant, terms.options, is_operator=terms.is_operators)
    keeper = LastingKeeper(backends.choose(settings, frozenset({"commands", "live"})), settings)
    await keeper.take_over(hosted.id, place)
    is_running = keeper.status == "running"
    room = service.ledger.insist(account, Claim(0, settings.cpus, settings.memory_mib, 1)) if is_running else None
    hosted.keep(keeper, service.ledger.insist(account, Claim(sandboxes=1)), room, is_new=False)
    service.ports |= dict.fromkeys(terms.ports, hosted)
    if is_running:
        keeper.expiry.start()
        if terms.deadline:
            keeper.expiry.end_at(terms.deadline)
