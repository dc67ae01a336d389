"""Choose a backend and start the VM for a lab, from the recipe's ready snapshot if there is one."""

import os
import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.backends import selection
from fumehood.backends.host.resources import temporary_directory
from fumehood.config.options import DOCKER, DOCKER_DEFAULTS, SandboxOptions
from fumehood.labs import provisioning, repository
from fumehood.labs.recipe import Recipe
from fumehood.model.errors import BackendUnavailable, BootFailed, Conflict, Unsupported
from fumehood.model.result import Isolation
from fumehood.sandbox.lifecycle import launch, snapshots, templates
from fumehood.sandbox.lifecycle.plan import LIVE, Plan, SavedState
from fumehood.server.labs.lab import KIND, Lab
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.schemas import NetworkIn
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Record, Store

_Build = Callable[[Entry, Path], Awaitable[Record]]
_NO_VM = (
    "Use a host with KVM. For development only, the setting unsafe_emulated_labs"
    " (FUMEHOOD_UNSAFE_EMULATED_LABS=1) allows an emulator, which is no security boundary."
)


class LabMachines:
    def __init__(self, planner: Planner, sandboxes: SandboxManager) -> None:
        self._planner, self._sandboxes = planner, sandboxes

    def options_for(self, tenant: Tenant, recipe: Recipe, *, is_operator: bool) -> SandboxOptions:
        """Return the options of a recipe's VM, or raise an error if the operator does not allow them."""
        if not is_operator:
            self._planner.check_disk(tenant, recipe.disk_mib)
        return self._admitted_options(tenant, recipe, is_operator=is_operator)

    def _admitted_options(self, tenant: Tenant, recipe: Recipe, *, is_operator: bool) -> SandboxOptions:
        given = {"image": DOCKER, "cold": False, "max_processes": DOCKER_DEFAULTS["max_processes"]}
        given |= {name: getattr(recipe, name) for name in snapshots.SHAPE}
        if egress := recipe.egress:
            limits = {name: getattr(egress, name) for name in ("mode", "max_connections", "max_bytes_per_second")}
            given["network"] = NetworkIn(allow=list(egress.allow), deny=list(egress.deny), **limits)
        return self._planner.admitted_options(tenant, given, is_operator=is_operator).replace(user=None)

    def allowed_isolation(self, lab: Lab) -> tuple[Isolation, ...]:
        may_emulate = self._planner.config.server.unsafe_emulated_labs or lab.meta.may_be_emulated
        return ("vm", "emulated") if may_emulate and "emulated" in self._planner.defaults.isolation else ("vm",)

    def _plan(self, lab: Lab) -> Plan:
        """Choose a backend that has its own kernel, whichever backends the server offers for sandboxes."""
        options = self._admitted_options(lab.tenant, lab.blueprint.recipe, is_operator=lab.meta.by_operator)
        name = options.backend if "kernel" in selection.named(options.backend)[0].features else "auto"
        try:
            options = options.replace(backend=name, isolation=self.allowed_isolation(lab))
            return Plan.choose(lab.context, options, LIVE | {"kernel", "pause"})
        except (BackendUnavailable, Unsupported) as error:
            raise BackendUnavailable(f"a lab needs a virtual machine, and {error.cause}", _NO_VM) from None

    async def provide(self, lab: Lab) -> None:
        """Give the lab a VM in the state of its ready snapshot, by starting one or by rolling back the one it has."""
        if (sandbox := lab.sandbox) and (entry := lab.store.find(KIND, lab.id)):
            origin = snapshots.saved_state(entry)
            with progress.step("Rolling back"):
                return await sandbox.with_resources(lambda: sandbox.controller.rollback_to(origin))
        plan = self._plan(lab)
        lab.meta.backend, lab.meta.isolation, *_ = plan.choice.info

        async def start(origin: SavedState | None) -> SandboxRecord:
            meta = SandboxMeta(wake=True, durable=True, by_operator=lab.meta.by_operator, is_hidden=True, is_lab=True)
            reserved, lab.reservations = lab.reservations, None
            return await self._sandboxes.start(lab.tenant, plan.replace(origin=origin), meta, reserved, lab.id)

        async def build(recipe: Entry, directory: Path) -> Record:
            with progress.step("Starting Docker"):
                sandbox = await start(None)
            async with temporary_directory(lab.store) as scratch, sandbox.use() as guest:
                # It may be replaced meanwhile.
                await tasks.in_thread(lambda: shutil.copytree(recipe.path, scratch / "recipe", copy_function=os.link))
                pinned = Entry(scratch / "recipe", recipe.record)
                await provisioning.bring_up(guest, pinned, lab.blueprint.for_compose(lab.meta.variables), scratch)
            with progress.step("Saving the ready snapshot"):
                return await sandbox.controller.save_to(directory)

        cached: list[tuple[Store, Entry]] = []

        async def link(directory: Path) -> Record:
            cached.append(await self._ready_snapshot(lab, plan, build))
            for name in (ready := cached[0][1]).record["sizes"]:
                (directory / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(ready.path / name, directory / name)
            return ready.record

        entry = await lab.store.ensure(KIND, lab.id, link)
        if not lab.sandbox:
            lab.meta.forked = True
            try:
                with progress.step("Forking the ready snapshot"):
                    await start(snapshots.saved_state(entry))
            except BootFailed as error:
                for store, ready in cached:  # The snapshot is only a cache, and may be damaged.
                    await tasks.in_thread(store.discard, ready)
                raise BootFailed(error.cause, "Start another lab.") from None
        return None

    async def _ready_snapshot(self, lab: Lab, plan: Plan, build: _Build) -> tuple[Store, Entry]:
        """Find or build the snapshot. Tenants share it only if it is of an operator's recipe with default variables."""
        blueprint, spec = lab.blueprint, await launch.spec_for(plan)
        variables = blueprint.for_compose(lab.meta.variables)
        store = _recipe_of(lab)[0] if variables == blueprint.for_compose(blueprint.recipe.variables) else lab.store
        key = templates.key_for(plan.backend, spec, blueprint.digest, variables, plan.options.network)

        async def fill(directory: Path) -> Record:
            await tasks.in_thread(lambda: templates.make_room(store, is_prepared=True))
            record = await build(_recipe_of(lab)[1], directory)
            return record | {"prepared": None, "name": repository.snapshot_name(blueprint.name)}

        if (old := store.find("templates", key)) and old.age > templates.MAX_AGE:
            await tasks.in_thread(store.discard, old)
        return store, await store.ensure("templates", key, fill)


def _recipe_of(lab: Lab) -> tuple[Store, Entry]:
    store, entry = repository.find(lab.store, lab.blueprint.name)
    if repository.blueprint_of(entry).digest != lab.blueprint.digest:
        raise Conflict("the recipe was replaced before the lab had started", "Start another lab.")
    return store, entry
