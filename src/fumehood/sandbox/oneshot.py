"""Runs one program in a sandbox of its own."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fumehood import plugins
from fumehood.images.image import StoredImage
from fumehood.model.image_spec import Image
from fumehood.model.result import Result
from fumehood.sandbox.exec import plugin, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import launch
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan


async def run(plan: Plan, request: ExecRequest) -> Result:
    if isinstance(backend := plan.choice.backend, plugins.Backend):
        return await runner.with_listener(request, lambda: plugin.run(plan.context, backend, plan.choice.info, request))
    return await runner.execute(session(plan), request)


@asynccontextmanager
async def session(plan: Plan) -> AsyncIterator[LocalGuest]:
    """Start a sandbox, yield its guest, and destroy it."""
    options = plan.options
    if options.workspace or options.mounts or options.network or options.join or options.hostname:
        from fumehood.sandbox.lifecycle.local import LocalController  # Slow to import, and only these need it.

        # The controller checks these options before it pulls or builds the image.
        async with LocalController(plan, resolve_image).session() as guest:
            assert isinstance(guest, LocalGuest)
            yield guest
    else:
        async with launch.launch(plan.replace(image=plan.image or await resolve_image(plan))) as guest:
            yield guest


async def resolve_image(plan: Plan) -> StoredImage:
    """Find, pull or build the image that the options name."""
    if isinstance(spec := plan.options.image, Image):
        from fumehood.sandbox.build import builder  # Slow to import.

        return await builder.build(plan.context, plan.options, spec)
    return await launch.named_image(plan)
