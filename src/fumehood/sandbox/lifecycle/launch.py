"""From settings to a sandbox that answers, building whatever is missing on the way."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fumehood._util import progress
from fumehood.backends import Choice
from fumehood.backends.base import MachineBackend, Spec
from fumehood.config import Settings
from fumehood.images import image, runtime
from fumehood.images.image import StoredImage
from fumehood.model.errors import BootFailed, StoreError
from fumehood.model.image_spec import Image
from fumehood.sandbox.lifecycle import services, templates
from fumehood.sandbox.lifecycle.attach import Guest, attach
from fumehood.storage.store import Store


async def image_for(store: Store, settings: Settings) -> StoredImage:
    if isinstance(settings.image, Image):
        from fumehood.sandbox.build import builder  # Slow, and it starts sandboxes itself.

        return await builder.build(store, settings.image, settings)
    return await image.ensure(store, settings.image or image.DEFAULT, settings)


async def prepare(store: Store, settings: Settings, root: StoredImage | None = None) -> Spec:
    root = root or await image_for(store, settings)
    shape = settings.cpus, settings.memory_mib, settings.disk_mib, settings.max_processes
    return Spec(await runtime.ensure(store, settings), root, *shape)


def clones(choice: Choice, settings: Settings) -> bool:
    return "templates" in choice.declaration.features and not settings.cold


@asynccontextmanager
async def launch(
    choice: Choice,
    settings: Settings,
    spec: Spec | None = None,
    name: str | None = None,
    *,
    with_service: bool = True,
    preparation: templates.Preparation | None = None,
) -> AsyncIterator[Guest]:
    backend = choice.backend
    assert isinstance(backend, MachineBackend)
    store = Store.of(settings)
    spec = spec or await prepare(store, settings)
    async with AsyncExitStack() as stack:

        async def clone(*, may_rebuild: bool) -> Guest:
            if cloning := backend.clone(spec):
                return await stack.enter_async_context(attach(cloning, backend, spec, settings, name))
            template = await templates.best(store, backend, spec, settings, preparation)
            try:
                restoring = backend.restore(spec, template.path)
                guest = await stack.enter_async_context(attach(restoring, backend, spec, settings, name))
                guest.prepared = template.record.get("prepared")
                return guest
            except (BootFailed, StoreError) as error:
                if not may_rebuild:
                    raise
                # A template is only a cache. It may be damaged, or another process may just have dropped it.
                progress.log.info("A template did not restore: %s", error)
                if isinstance(error, BootFailed):
                    store.discard(template)
                return await clone(may_rebuild=False)

        if clones(choice, settings) and (with_service or not spec.image.configuration.start):
            yield await clone(may_rebuild=True)
        else:
            guest = await stack.enter_async_context(attach(backend.boot(spec), backend, spec, settings, name))
            if with_service:
                await services.start(guest)
            yield guest
