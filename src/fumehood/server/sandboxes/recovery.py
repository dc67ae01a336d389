"""Recovery after a restart: adopt the sandboxes that still run, mark those that died, and remove orphans.

No quota applies here, since these sandboxes were admitted once. One that cannot be adopted is set aside with all that
it has, for a later start to try again.
"""

import asyncio
import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.backends.host import detached, resources
from fumehood.model.errors import FumehoodError, SandboxGone, StoreError
from fumehood.sandbox.lifecycle.detached import PAUSED, DetachedController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.volumes.stored import KIND as VOLUMES
from fumehood.server.db.loading import cause_of, skipping_failure
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import UNKNOWN_SHAPE, SandboxRecord
from fumehood.server.tenancy.admission import Claim
from fumehood.server.tenancy.tenants import Tenants
from fumehood.storage import audit
from fumehood.storage.store import Record, Store, remove_tree

_AT_ONCE = 8


class _Machines:
    """The machines that earlier servers left, by the id of their sandbox."""

    def __init__(self, store: Store) -> None:
        self._all: dict[str, list[tuple[Path, Record]]] = {}
        self.has_unreadable = False
        resources.sweep(run := store.directory("run"))  # A power cut can leave half a record in a dead one.
        for path in run.iterdir():
            try:
                with suppress(FileNotFoundError, NotADirectoryError):
                    record = detached._read(path)
                    record["time"] = float(record["time"])
                    self._all.setdefault(record["sandbox"], []).append((path, record))
            except Exception as error:
                self.has_unreadable = True
                progress.log.error("The server skipped the machine in %s: %s", path, cause_of(error))

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def of(self, sandbox_id: str) -> list[tuple[Path, Record]]:
        """Return them oldest first. An interrupted rollback leaves two, of which the later is complete."""
        return sorted(self._all.get(sandbox_id, ()), key=lambda each: each[1]["time"])


async def recover(manager: SandboxManager, tenants: Tenants, planner: Planner) -> bool:
    """Recover the sandboxes. Return whether every machine that was found has been either adopted or removed."""
    with (store := planner.operator.store).explaining_errors():
        machines = await tasks.in_thread(_Machines, store)
    (saved, unreadable), slots = await manager.read_saved(tenants), asyncio.Semaphore(_AT_ONCE)

    async def adopt(sandbox: SandboxRecord) -> None:
        async with slots:
            audit.actor.set(sandbox.tenant.actor)
            await _adopt(manager, planner, machines, sandbox, unreadable.get(sandbox.id))

    with without_storage_quotas(tenants):
        await asyncio.gather(*(adopt(each) for each in saved if not each.gone))
    manager.all |= {each.id: each for each in saved}

    adopted = {each.id for each in saved if not each.gone}
    set_aside = {each.id for each in saved if each.is_set_aside} | unreadable.keys()
    for sandbox_id in (each for each in machines if each not in set_aside):
        with skipping_failure(f"the removal of the orphan {sandbox_id}"):
            await _destroy(machines.of(sandbox_id)[: -1 if sandbox_id in adopted else None])
    with skipping_failure("the removal of paused sandboxes that have ended"), store.explaining_errors():
        for entry in await tasks.in_thread(store.all_entries, PAUSED):
            if entry.path.name not in adopted and entry.path.name not in set_aside:
                await tasks.in_thread(remove_tree, entry.path)
    with skipping_failure("the removal of unfinished work"), store.explaining_errors():
        await tasks.in_thread(resources.sweep, store.directory("run"))
        await tasks.in_thread(store.sweep_staging)
    return not machines.has_unreadable and not any(map(machines.of, set_aside))


@contextmanager
def without_storage_quotas(tenants: Tenants) -> Iterator[None]:
    """Let recovery pause a sandbox that must not run, however much its tenant stores. No request is served yet."""
    for tenant in tenants.by_id.values():
        tenant.tenancy.max_stored_bytes = None
    try:
        yield
    finally:
        for tenant in tenants.by_id.values():
            tenant.tenancy.max_stored_bytes = tenant.account.quotas.stored_bytes


async def _adopt(
    manager: SandboxManager, planner: Planner, machines: _Machines, sandbox: SandboxRecord, error: Exception | None
) -> None:
    tenant, is_operator, controller = sandbox.tenant, sandbox.meta.by_operator, None
    context, found = planner.context(tenant, is_operator=is_operator), machines.of(sandbox.id)
    try:
        if error:
            raise error
        options = planner.restored(tenant, sandbox.meta.options, is_operator=is_operator)
        controller = DetachedController(Plan.choose(context, options), id=sandbox.id)
        controller.earlier_address = sandbox.meta.address
        controller.earlier_connections = sandbox.activity.connections
        if sandbox.cpu:
            controller.continue_from(sandbox.cpu)
        if not found and not context.store.find(PAUSED, sandbox.id):  # It may only seem to have died.
            if (path := context.store.path_of(PAUSED, sandbox.id)).exists():
                raise StoreError(f"{path} has lost a file, or its record is damaged")
            if machines.has_unreadable:
                raise StoreError("the record of a machine that may be its own cannot be read")
        await controller.recover(found[-1] if found else None)
        await _register(manager, sandbox, controller)
    except SandboxGone as gone:
        progress.log.warning("The sandbox %s was not adopted: %s", sandbox.id, gone.cause)
        sandbox.end(SandboxGone(gone.cause, "Make another."))
    except Exception as failure:
        progress.log.error("The sandbox %s cannot be adopted, and was set aside: %s", sandbox.id, cause_of(failure))
        shape = UNKNOWN_SHAPE | sandbox.meta.shape
        claim = Claim(0, shape["cpus"], shape["memory_mib"], 1, shape["disk_mib"]) if found else None
        volumes = ExitStack()  # Otherwise another sandbox could write one, and lose that when this one is adopted.
        with skipping_failure(f"the volumes of {sandbox.id}"):
            for mount in sandbox.meta.options.get("mounts", ()):
                if not mount["read_only"]:
                    volumes.enter_context(context.store.claim(VOLUMES, mount["volume"]))
        destroy = functools.partial(_destroy_set_aside, context.store, sandbox.id, controller, found, volumes)
        sandbox.set_aside(cause_of(failure), manager.restore(tenant, claim), destroy)


async def _register(manager: SandboxManager, sandbox: SandboxRecord, controller: DetachedController) -> None:
    try:
        manager.check_offered(sandbox.meta, controller.options)
    except FumehoodError:  # It stays paused until its backend is offered again.
        with suppress(FumehoodError):
            await controller.pause()
    if not sandbox.cpu:  # An earlier release charged for its machine, and did not store how much.
        controller.uncharged_cpu_time()
    is_running = controller.status == "running"
    sandbox.bind(controller, manager.restore(sandbox.tenant, Claim.of(controller.options) if is_running else None))
    manager.ports |= dict.fromkeys(sandbox.meta.ports, sandbox)
    if is_running:
        controller.start_timers()
        if sandbox.meta.deadline:
            controller.expiry.end_at(sandbox.meta.deadline)


async def _destroy(machines: list[tuple[Path, Record]]) -> None:
    for path, record in machines:
        if path.exists():
            progress.log.info("Removing the orphan %s", record["sandbox"])
            async with detached.adopted(path, record):
                pass


async def _destroy_set_aside(
    store: Store,
    sandbox_id: str,
    controller: DetachedController | None,
    machines: list[tuple[Path, Record]],
    volumes: ExitStack,
) -> None:
    volumes.close()
    if controller:  # It may have claimed them itself.
        await controller.close(discard=True)
    await _destroy(machines)
    await tasks.in_thread(remove_tree, store.path_of(PAUSED, sandbox_id))
