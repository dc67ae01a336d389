"""The provider of sandboxes whose machines are on a Ray cluster."""

import asyncio
import dataclasses
import weakref

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.config import Config
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.values import Snapshot
from fumehood.ray_cluster.connect import open_placer
from fumehood.sandbox.jobs.executor import Executor
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.local_provider import LocalProvider
from fumehood.sandbox.provider import Arguments


class ClusterProvider(LocalProvider):
    """A pool's jobs go to workers. This process owns any other sandbox, and only its machine is elsewhere."""

    def __init__(self, address: str | None) -> None:
        """This blocks until each node has reported which backends work there."""
        loaded, self._address, self._is_closed = config.load(), address, False
        self._placer = Call().wait(open_placer(loaded.host, address, loaded.server.queue_timeout))
        self._controllers: weakref.WeakSet[LocalController] = weakref.WeakSet()

    def __str__(self) -> str:
        return f"{self._address or 'ray'}: {text.format_count(len(self._placer.nodes), 'node')}"

    def context(self, loaded: Config | None = None) -> Context:
        if self._is_closed:
            raise InvalidInput("the connection to the cluster was closed", "Connect again.")
        return dataclasses.replace(super().context(loaded), placer=self._placer)

    def controller(self, snapshot: Snapshot | str | None, arguments: Arguments) -> LocalController:
        self._controllers.add(controller := super().controller(snapshot, arguments))
        return controller

    def executor(self, size: int, snapshot: Snapshot | str | None, arguments: Arguments) -> Executor:
        from fumehood.ray_cluster.executor import ClusterExecutor, can_use_workers  # These import Ray.

        if not can_use_workers(self.plan(snapshot, arguments)):
            return super().executor(size, snapshot, arguments)
        return ClusterExecutor(size, self._placer, lambda shape: self.factory(None, {**arguments, **shape.arguments}))

    async def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            try:
                await asyncio.gather(*(each.close() for each in self._controllers))
            finally:
                await self._placer.close()
