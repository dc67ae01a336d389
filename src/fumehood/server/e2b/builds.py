"""Builds an E2B template in the background, while its client polls for the status."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from fumehood._util import progress, tasks
from fumehood.backends.context import Context
from fumehood.backends.host.resources import temporary_directory
from fumehood.catalog.images import ImageCatalog
from fumehood.config import SandboxOptions
from fumehood.images import built_in, image
from fumehood.images.plans.stages import Stage
from fumehood.images.plans.syntax import prefix_errors
from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.sandbox.build import builder
from fumehood.server.e2b import errors, snapshot_images, steps
from fumehood.server.e2b.bodies import timestamp
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.tenancy.tenants import Redact, Tenant

_MAX_LINES, _MAX_LINE = 2000, 500
_MAX_UNTAGGED = 4
_E2B_BASE_IMAGES = ("e2bdev/base", "e2bdev/base:latest")


class Base(NamedTuple):
    """What a build starts from: an image, or a snapshot with the variables that its sandbox had."""

    name: str
    snapshot_env: dict[str, str] | None = None


class Build:
    """One build of a template. Its log is kept only in memory."""

    def __init__(
        self, sandboxes: SandboxManager, redact: Redact, tenant: Tenant, template: Fields, build_id: str
    ) -> None:
        self._sandboxes, self._redact = sandboxes, redact
        self._tenant, self._template, self._id = tenant, template, build_id
        self.log: list[Fields] = []
        self.has_ended = False

    def _log(self, line: str) -> None:
        if line and len(self.log) < _MAX_LINES:
            message = self._redact(line[:_MAX_LINE])
            self.log.append({"timestamp": timestamp(time.time()), "level": "info", "message": message})

    @contextmanager
    def _show_step(self, title: str) -> Iterator[progress.Detail]:
        self._log(title)
        yield self._log

    async def run(self, recipe: steps.Recipe, base: Base, context: Context) -> None:
        progress.display.set(self._show_step)
        record = self._template["builds"][self._id]
        try:
            await self._build(recipe, base, context)
            with prefix_errors("step finalize"):
                await self._start_once(record["shape"])
            record["status"] = "ready"
            self._template["tags"] |= dict.fromkeys(record["tags"], self._id)
        except FumehoodError as error:
            reason = {"message": errors.error_message(self._redact, error), "step": steps.failed_step(error.cause)}
            record |= {"status": "error", "reason": {name: value for name, value in reason.items() if value}}
        finally:
            self.has_ended, record["finished"] = True, time.time()
        await prune(self._template, context)

    async def _build(self, recipe: steps.Recipe, base: Base, context: Context) -> None:
        store, name, saved = context.store, built_in.E2B if base.name in _E2B_BASE_IMAGES else base.name, None
        async with temporary_directory(store) as directory:
            if base.snapshot_env is not None:  # This comes first, so that a build needs room for only one sandbox.
                with prefix_errors("step base"):
                    saved = await snapshot_images.export(self._sandboxes, self._tenant, context, base.name, directory)
            async with self._sandboxes.building(self._tenant, context) as options:
                with prefix_errors("step base"):
                    stage = Stage.on(await (saved.pack() if saved else image.ensure(store, name, context.host)))
                stage.configuration.env |= base.snapshot_env or {}
                with store.explaining_errors():
                    await tasks.in_thread(steps.apply, stage, recipe, context, directory / "spool")
                cache = not recipe.force and not any(step.force for step in recipe.steps)
                built = await builder.build_stage(context, options, stage, None, cache=cache)
                await image.tag(store, built, image_of(self._template, self._id), "build")

    async def _start_once(self, shape: Fields) -> None:
        """Run the template's start command, which caches the state that its sandboxes are cloned from."""
        options = shape | {"image": image_of(self._template, self._id)}
        await self._sandboxes.delete(await self._sandboxes.start_hidden(self._tenant, options), force=True)


def image_of(template: Fields, build_id: str) -> str:
    return f"e2b/{template['id']}:{build_id}"


async def prune(template: Fields, context: Context, *, keep: int = _MAX_UNTAGGED) -> None:
    """Remove all but the latest `keep` builds that have no tag. A failed build keeps its record but not its image."""
    untagged = [each for each in template["builds"] if each not in template["tags"].values()]
    for build_id in untagged:
        status = template["builds"][build_id]["status"]
        is_old = build_id in untagged[: max(0, len(untagged) - keep)] and (status != "building" or not keep)
        if is_old:
            del template["builds"][build_id]
        if is_old or status == "error":
            with suppress(NotFound):
                await ImageCatalog(context, SandboxOptions()).remove(image_of(template, build_id))
