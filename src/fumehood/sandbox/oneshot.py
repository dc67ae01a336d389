"""One program in a sandbox of its own."""

from fumehood import plugins
from fumehood.model.result import Result
from fumehood.sandbox.exec import plugin, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.launch import launch


async def run(order: ExecRequest) -> Result:
    return await runner.telling(order, lambda: perform(order))


async def perform(order: ExecRequest) -> Result:
    if isinstance(order.choice.backend, plugins.Backend):
        return await plugin.run(order, order.choice.backend)
    if order.is_alone and not order.settings.network:
        async with launch(order.choice, order.settings) as guest:
            return await runner.run(guest, order)
    from fumehood.sandbox.lifecycle.local import (
        LocalController,  # Slow, and only a workspace, a mount or a network needs it.
    )

    controller = LocalController(order.choice, order.settings)

    async def work() -> Result:
        async with controller.use() as guest:
            return await runner.run(guest, order)

    await controller.start()
    return await controller.close_after(work())
