"""Building a template, while its client asks how that is going."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fumehood._util import progress, tasks
from fumehood.catalog.images import Catalogue
from fumehood.config import Settings
from fumehood.images import built_in, image
from fumehood.images.plans.stages import Stage
from fumehood.images.plans.syntax import blaming
from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.sandbox.build import builder
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server.e2b import errors, steps, templates
from fumehood.server.e2b.bodies import when
from fumehood.server.sandboxes.record import Terms
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Store

_MAX_LINES, _MAX_LINE = 2000, 500
_MAX_UNTAGGED = 4
_E2BS_BASE = ("e2bdev/base", "e2bdev/base:latest")


class Build:
    """Its log is only in memory."""

    def __init__(self, service: Service, tenant: Tenant, template: Fields, identity: str) -> None:
        self._service, self._tenant, self._template, self._id = service, tenant, template, identity
        self.log: list[Fields] = []
        self.has_ended = False

    def _say(self, line: str) -> None:
        if line and len(self.log) < _MAX_LINES:
            said = self._service.scrubbed(line[:_MAX_LINE])
            self.log.append({"timestamp": when(time.time()), "level": "info", "message": said})

    @contextmanager
    def _show(self, title: str) -> Iterator[progress.Detail]:
        self._say(title)
        yield self._say

    async def carry_out(self, recipe: steps.Recipe, base: str, settings: Settings) -> None:
        progress.display.set(self._show)
        record = self._template["builds"][self._id]
        try:
            await self._build(recipe, base, settings)
            with blaming("step finalize"):
                await self._try_it(record["shape"])
            record["status"] = "ready"
            self._template["tags"] |= dict.fromkeys(record["tags"], self._id)
        except FumehoodError as error:
            reason = {"message": errors.message(self._service, error), "step": steps.step_to_blame(error.cause)}
            record |= {"status": "error", "reason": {name: value for name, value in reason.items() if value}}
        finally:
            self.has_ended = True
        await prune(self._template, settings)
        if self._service.e2b.of(self._tenant, "template").get(self._template["name"]) is self._template:
            await self._service.e2b.put(self._tenant, "template", self._template)

    async def _build(self, recipe: steps.Recipe, base: str, usual: Settings) -> None:
        async with self._service.fleet.building(self._tenant, usual) as settings:
            store = Store.of(settings)
            with blaming("step base"):
                stage = Stage.on(await image.ensure(store, built_in.E2B if base in _E2BS_BASE else base, settings))
            async with snapshots.temporary_directory(settings) as directory:
                with store.explaining_errors():
                    await tasks.in_thread(steps.follow, stage, recipe, settings, directory / "spool")
                cache = not recipe.force and not any(step.force for step in recipe.steps)
                built = await builder.build_stage(store, stage, None, settings, cache=cache)
            await image.give_name(store, built, templates.image_of(self._template, self._id), "build")

    async def _try_it(self, shape: Fields) -> None:
        """That runs its start command, and leaves the state from which its sandboxes are cloned."""
        fleet, given = self._service.fleet, shape | {"image": templates.image_of(self._template, self._id)}
        settings = self._service.plans.settings_for(self._tenant, given, is_operator=False)
        plan = fleet.plan(self._tenant, settings, None, is_32_bit=False)
        await fleet.delete(await fleet.start(self._tenant, plan, Terms(is_sealed=True)), force=True)


async def prune(template: Fields, settings: Settings, *, keep: int = _MAX_UNTAGGED) -> None:
    """All but the latest of the builds that have no tag. One that failed keeps only its record."""
    untagged = [each for each in template["builds"] if each not in template["tags"].values()]
    for identity in untagged:
        status = template["builds"][identity]["status"]
        is_old = identity in untagged[: max(0, len(untagged) - keep)] and (status != "building" or not keep)
        if is_old:
            del template["builds"][identity]
        if is_old or status == "error":
            with suppress(NotFound):
                await Catalogue(settings).remove(templates.image_of(template, identity))
