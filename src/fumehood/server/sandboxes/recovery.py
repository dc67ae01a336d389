"""Recovery after a restart: adopt the sandboxes that still run, mark those that died, and remove orphans."""

import asyncio
from contextlib import suppress

from fumehood._util import progress, tasks
from fumehood.backends.host import detached, resources
from fumehood.model.errors import FumehoodError, SandboxGone
from fumehood.sandbox.lifecycle.detached import PAUSED, DetachedController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import Reservations, SandboxRecord
from fumehood.server.tenancy.admission import Admission, Claim
from fumehood.server.tenancy.tenants import Tenants
from fumehood.storage import audit
from fumehood.storage.store import Store, remove_tree

_AT_ONCE = 8


async def recover(manager: SandboxManager, tenants: Tenants, planner: Planner, admission: Admission) -> None:
    with (store := Store(planner.config.host.home)).explaining_errors():
        machines = detached.find_all(store)
    # An interrupted rollback leaves two machines, of which the later is complete.
    latest = {record["sandbox"]: (path, record) for path, record in machines.items()}
    saved, slots = await manager.read_saved(tenants), asyncio.Semaphore(_AT_ONCE)
    # Every backend is checked before any sandbox is touched.
    controllers = {each: _controller_for(planner, each) for each in saved if not each.gone}

    async def adopt(sandbox: SandboxRecord, controller: DetachedController) -> None:
        async with slots:
            audit.actor.set(sandbox.tenant.actor)
            try:
                await controller.recover(latest.get(sandbox.id))
                await _register(manager, admission, sandbox, controller)
            except SandboxGone as error:
                progress.log.warning("The sandbox %s was not adopted: %s", sandbox.id, error.cause)
                sandbox.end(SandboxGone(error.cause, "Make another."))

    # A task group would cancel the other adoptions at the first failure, and leave them half done.
    for error in filter(None, await asyncio.gather(*(adopt(*e) for e in controllers.items()), return_exceptions=True)):
        raise error
    manager.all |= {each.id: each for each in saved}

    alive = {each.id for each in manager.all.values() if not each.gone}
    for path, record in machines.items():
        if path.exists() and (record["sandbox"] not in alive or latest[record["sandbox"]][0] != path):
            progress.log.info("Removing the orphan %s", record["sandbox"])
            async with detached.adopted(path, record):
                pass
    with store.explaining_errors():
        for entry in store.all_entries(PAUSED):
            if entry.path.name not in alive:
                await tasks.in_thread(remove_tree, entry.path)
        await tasks.in_thread(resources.sweep, store.directory("run"))
        await tasks.in_thread(store.sweep_staging)


def _controller_for(planner: Planner, sandbox: SandboxRecord) -> DetachedController:
    """Create a sandbox's controller. A backend that is unavailable stops the server, so that no sandbox is lost."""
    tenant, is_operator = sandbox.tenant, sandbox.meta.by_operator
    options = planner.restored(tenant, sandbox.meta.options, is_operator=is_operator)
    try:
        return DetachedController(Plan.choose(planner.context(tenant, is_operator=is_operator), options), id=sandbox.id)
    except FumehoodError as error:
        raise type(error)(f"the sandbox {sandbox.id} cannot be adopted: {error.cause}", error.hint) from None


async def _register(
    manager: SandboxManager, admission: Admission, sandbox: SandboxRecord, controller: DetachedController
) -> None:
    try:
        manager.check_offered(sandbox.meta, controller.options)
    except FumehoodError:  # It stays paused until its backend is offered again.
        with suppress(FumehoodError):
            await controller.pause()
    account, is_running = sandbox.tenant.account, controller.status == "running"
    machine = admission.restore(account, Claim.of(controller.options)) if is_running else None
    sandbox.bind(controller, Reservations(admission.restore(account, Claim(sandboxes=1)), machine))
    manager.ports |= dict.fromkeys(sandbox.meta.ports, sandbox)
    if is_running:
        controller.start_timers()
        if sandbox.meta.deadline:
            controller.expiry.end_at(sandbox.meta.deadline)
