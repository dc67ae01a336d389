"""Starts a machine from an image: a clone of its template where the backend has templates, or else a boot."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from fumehood._util import progress, tasks
from fumehood.backends.base import Machine, Spec
from fumehood.images import image, runtime
from fumehood.images.image import StoredImage
from fumehood.model.errors import BootFailed, StoreError
from fumehood.sandbox.lifecycle import services, templates
from fumehood.sandbox.lifecycle.attach import LocalGuest, attach
from fumehood.sandbox.lifecycle.plan import Plan


async def named_image(plan: Plan) -> StoredImage:
    """Find or pull the image that the options name. One that must be built is resolved before a launch."""
    name = plan.options.image or image.DEFAULT
    assert isinstance(name, str)
    return await image.ensure(plan.context.store, name, plan.context.host)


async def spec_for(plan: Plan) -> Spec:
    """Describe the plan's machine, building the runtime if this is its first use."""
    root, options = plan.image or await named_image(plan), plan.options
    shape = options.cpus, options.memory_mib, options.disk_mib, options.max_processes
    return Spec(plan.runtime or await runtime.ensure(plan.context.store, plan.context.host), root, *shape)


def clones(plan: Plan) -> bool:
    return "templates" in plan.features and not plan.options.cold


@asynccontextmanager
async def launch(
    plan: Plan, spec: Spec | None = None, hostname: str | None = None, *, with_service: bool = True
) -> AsyncIterator[LocalGuest]:
    backend, spec = plan.backend, spec or await spec_for(plan)
    async with AsyncExitStack() as stack:

        async def start(machine: AbstractAsyncContextManager[Machine]) -> LocalGuest:
            return await stack.enter_async_context(attach(machine, plan, spec, hostname))

        async def clone(*, may_rebuild: bool) -> LocalGuest:
            if cloning := backend.clone(spec):
                return await start(cloning)
            template = await templates.best(plan, spec)
            try:
                guest = await start(backend.restore(spec, template.path))
                guest.prepared = template.record.get("prepared")
                return guest
            except (BootFailed, StoreError) as error:
                if not may_rebuild:
                    raise
                # A template is only a cache. It may be damaged, or another process may just have removed it.
                progress.log.info("A template did not restore: %s", error)
                if isinstance(error, BootFailed):
                    await tasks.in_thread(plan.context.store.discard, template)
                return await clone(may_rebuild=False)

        if clones(plan) and (with_service or not spec.image.configuration.start):
            yield await clone(may_rebuild=True)
        else:
            guest = await start(backend.boot(spec))
            if with_service:
                await services.start(guest)
            yield guest
