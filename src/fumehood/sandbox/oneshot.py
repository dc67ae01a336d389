"""One program in a sandbox of its own."""

from fumehood import plugins
from fumehood.result import Result
from fumehood.sandbox import direct, running
from fumehood.sandbox.launch import launch
from fumehood.sandbox.order import Order


async def run(order: Order) -> Result:
    return await running.telling(order, lambda: perform(order))


async def perform(order: Order) -> Result:
    if isinstance(order.choice.backend, plugins.Backend):
        return await direct.run(order, order.choice.backend)
    if order.is_alone and not order.settings.network:
        async with launch(order.choice, order.settings) as guest:
            return await running.run(guest, order)
    from fumehood.sandbox.keeper import Keeper  # Slow, and only a workspace, a mount or a network needs it.

    keeper = Keeper(order.choice, order.settings)

    async def work() -> Result:
        async with keeper.use() as guest:
            return await running.run(guest, order)

    await keeper.start()
    return await keeper.close_after(work())
