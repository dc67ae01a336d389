"""What `connect` gives for a cluster."""

import asyncio
import dataclasses
import weakref
from collections.abc import Mapping
from typing import Any, NoReturn, Unpack, cast

from fumehood import config
from fumehood._util.portal import Call
from fumehood.client.remote import Remote
from fumehood.config import Settings
from fumehood.config.options import LiveArguments
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.result import Result
from fumehood.model.values import Snapshot
from fumehood.ray_cluster.connect import open_placer
from fumehood.sandbox import oneshot, pool, sandbox
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.local import LocalController


class _NoServer:
    def __getattr__(self, name: str) -> NoReturn:
        hint = "Its store is this host's, so use fumehood's own call, or connect to `fumehood serve --ray`."
        raise Unsupported("a cluster has only run, exec, Sandbox and Pool", hint)


class Cluster(Remote):
    def __init__(self, address: str | None) -> None:
        """This blocks, until each node has said what works there."""
        super().__init__(cast(Any, _NoServer()))
        self._address = address
        self._placer = Call().wait(open_placer(dataclasses.replace(config.load({}), ray_address=address)))
        self._keepers: weakref.WeakSet[LocalController] = weakref.WeakSet()
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Remote {self._address or 'ray'}: {len(self._placer.nodes)} nodes>"

    async def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            try:
                await asyncio.gather(
                    *(each.close() for each in self._pools), *map(LocalController.close, self._keepers)
                )
            finally:
                await self._placer.close()

    def _settings(self, given: Mapping[str, Any]) -> Settings:
        if self._is_closed:
            raise InvalidInput("the connection to the cluster was closed", "Connect again.")
        return dataclasses.replace(config.load(given), placer=self._placer)

    async def _run(self, what: Program, settings: Settings, given: Mapping[str, Any]) -> Result:
        return await oneshot.run(ExecRequest(what, settings, given))

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **given: Unpack[LiveArguments]) -> sandbox.Sandbox:
        checks.check_names(given, LiveArguments)
        origin, settings, choice = sandbox.plan_with(snapshot, self._settings(given))
        self._keepers.add(controller := LocalController(choice, settings, origin=origin))
        return sandbox.Sandbox._around(controller)

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **given: Unpack[LiveArguments]
    ) -> pool.Pool:
        checks.check_names(given, LiveArguments)
        self._pools.add(made := pool.Pool.__new__(pool.Pool))
        made._origin, settings, choice = sandbox.plan_with(snapshot, self._settings(given))
        made._set_up(size, settings, choice, is_bare=not made._origin)
        return made
