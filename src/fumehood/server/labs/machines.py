"""A lab's machine: where it may run, and getting it from the recipe's ready snapshot, or else making that."""

import dataclasses
import os
import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path

from fumehood import backends
from fumehood._util import progress
from fumehood.backends import Choice
from fumehood.backends.base import MachineBackend
from fumehood.config import DOCKER, ROOM_FOR_DOCKER, Settings
from fumehood.labs import provisioning, repository
from fumehood.labs.recipe import Recipe
from fumehood.model.errors import BackendUnavailable, BootFailed, Conflict, Unsupported
from fumehood.model.result import Isolation
from fumehood.sandbox.lifecycle import launch, snapshots, templates
from fumehood.sandbox.lifecycle.snapshots import Saved
from fumehood.server.labs.lab import KIND, Lab
from fumehood.server.sandboxes.plans import Plans
from fumehood.server.sandboxes.record import Terms
from fumehood.server.sandboxes.service import Plan
from fumehood.server.schemas import NetworkIn
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Record, Store

_Build = Callable[[Entry, Path], Awaitable[Record]]
_NO_VM = (
    "Use a host with KVM. For development alone, the setting unsafe_emulated_labs"
    " (FUMEHOOD_UNSAFE_EMULATED_LABS=1) allows an emulator, which is no security boundary."
)


def settings_for(plans: Plans, tenant: Tenant, recipe: Recipe, *, is_operator: bool) -> Settings:
    """Within what the operator allows."""
    given = {"image": DOCKER, "cold": False, "max_processes": ROOM_FOR_DOCKER["max_processes"]}
    given |= {name: getattr(recipe, name) for name in snapshots.SHAPE}
    if egress := recipe.egress:
        own = {name: getattr(egress, name) for name in ("mode", "max_connections", "max_bytes_per_second")}
        given["network"] = NetworkIn(allow=list(egress.allow), deny=list(egress.deny), **own)
    return dataclasses.replace(plans.settings_for(tenant, given, is_operator=is_operator), user=None)


def accepted(lab: Lab) -> tuple[Isolation, ...]:
    settings = lab.service.settings
    may_emulate = (settings.unsafe_emulated_labs or lab.facts.may_be_emulated) and "emulated" in settings.isolation
    return ("vm", "emulated") if may_emulate else ("vm",)


def _choose(lab: Lab) -> tuple[Settings, Choice]:
    """Whatever the server offers for sandboxes."""
    settings = settings_for(lab.service.plans, lab.tenant, lab.blueprint.recipe, is_operator=lab.facts.is_operators)
    name = settings.backend if "kernel" in backends.named(settings.backend)[0].features else "auto"
    try:
        settings = dataclasses.replace(settings, backend=name, isolation=accepted(lab))
        return settings, backends.choose(settings, frozenset({"commands", "live", "kernel", "pause"}))
    except (BackendUnavailable, Unsupported) as error:
        raise BackendUnavailable(f"a lab needs a virtual machine, and {error.cause}", _NO_VM) from None


async def provide(lab: Lab) -> None:
    """When this returns, the lab has a machine that is as its ready snapshot is."""
    if (hosted := lab.hosted) and (kept := lab.store.find(KIND, lab.id)):
        origin = Saved(kept.path, kept.record)
        with progress.step("Rolling back"):
            return await hosted.with_room(lambda: hosted.controller.rollback_to(origin))
    settings, choice = _choose(lab)
    lab.facts.backend, lab.facts.isolation = choice.declaration.name, choice.declaration.isolation

    async def start(origin: Saved | None) -> None:
        plan = Plan(origin, settings, choice, None, identity=lab.id)
        terms = Terms(wake=True, durable=True, is_operators=lab.facts.is_operators, is_sealed=True, is_lab=True)
        reserved, lab.reservations = lab.reservations, None
        await lab.service.fleet.start(lab.tenant, plan, terms, reserved)

    async def build(recipe: Entry, directory: Path) -> Record:
        with progress.step("Starting Docker"):
            await start(None)
        hosted = lab.service.fleet.all[lab.id]
        async with snapshots.temporary_directory(settings) as scratch, hosted.use() as guest:
            shutil.copytree(recipe.path, scratch / "recipe", copy_function=os.link)  # It may be replaced meanwhile.
            kept = Entry(scratch / "recipe", recipe.record)
            await provisioning.bring_up(guest, kept, lab.blueprint.for_compose(lab.facts.variables), scratch)
        with progress.step("Saving the ready snapshot"):
            return await hosted.controller.save_to(directory)

    found: list[tuple[Store, Entry]] = []

    async def link(directory: Path) -> Record:
        found.append(await _ready_snapshot(lab, settings, choice, build))
        for name in (ready := found[0][1]).record["sizes"]:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(ready.path / name, directory / name)
        return ready.record

    own = await lab.store.ensure(KIND, lab.id, link)
    if not lab.hosted:
        lab.facts.forked = True
        try:
            with progress.step("Forking the ready snapshot"):
                await start(Saved(own.path, own.record))
        except BootFailed as error:
            for store, ready in found:  # It is only a cache, and may be damaged.
                store.discard(ready)
            raise BootFailed(error.cause, "Start another lab.") from None
    return None


async def _ready_snapshot(lab: Lab, settings: Settings, choice: Choice, build: _Build) -> tuple[Store, Entry]:
    """Tenants share one only if it has nothing of any tenant's: an operator's recipe, with its defaults."""
    blueprint, backend = lab.blueprint, choice.backend
    assert isinstance(backend, MachineBackend)
    spec = await launch.prepare(lab.store, settings)
    variables = blueprint.for_compose(lab.facts.variables)
    store = _recipe_of(lab)[0] if variables == blueprint.for_compose(blueprint.recipe.variables) else lab.store
    key = templates.key_for(backend, spec, blueprint.digest, variables, settings.network)

    async def fill(directory: Path) -> Record:
        templates.make_room(store, lab.service.settings if store is not lab.store else settings, is_prepared=True)
        return await build(_recipe_of(lab)[1], directory) | {
            "prepared": None,
            "name": repository.snapshot_name(blueprint.name),
        }

    if (old := store.find("templates", key)) and old.age > templates.MAX_AGE:
        store.discard(old)
    return store, await store.ensure("templates", key, fill)


def _recipe_of(lab: Lab) -> tuple[Store, Entry]:
    store, entry = repository.find(lab.store, lab.blueprint.name)
    if repository.blueprint_of(entry).digest != lab.blueprint.digest:
        raise Conflict("the recipe was replaced before the lab had started", "Start another lab.")
    return store, entry
