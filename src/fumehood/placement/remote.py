"""What `connect` gives for a cluster."""

import asyncio
import dataclasses
import weakref
from collections.abc import Mapping
from typing import Any, NoReturn, Unpack, cast

from fumehood import config, options
from fumehood.bridge import Call
from fumehood.client.remote import Remote
from fumehood.config import Settings
from fumehood.errors import InvalidInput, Unsupported
from fumehood.options import LiveArguments
from fumehood.placement.opening import open_placer
from fumehood.result import Result
from fumehood.sandbox import live, oneshot, pool
from fumehood.sandbox.keeper import Keeper
from fumehood.sandbox.order import Order
from fumehood.sandbox.program import Program
from fumehood.values import Snapshot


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
        self._keepers: weakref.WeakSet[Keeper] = weakref.WeakSet()
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Remote {self._address or 'ray'}: {len(self._placer.nodes)} nodes>"

    async def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            try:
                await asyncio.gather(*(each.close() for each in self._pools), *map(Keeper.close, self._keepers))
            finally:
                await self._placer.close()

    def _settings(self, given: Mapping[str, Any]) -> Settings:
        if self._is_closed:
            raise InvalidInput("the connection to the cluster was closed", "Connect again.")
        return dataclasses.replace(config.load(given), placer=self._placer)

    async def _run(self, what: Program, settings: Settings, given: Mapping[str, Any]) -> Result:
        return await oneshot.run(Order(what, settings, given))

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **given: Unpack[LiveArguments]) -> live.Sandbox:
        options.check_names(given, LiveArguments)
        origin, settings, choice = live.plan_with(snapshot, self._settings(given))
        self._keepers.add(keeper := Keeper(choice, settings, origin=origin))
        return live.Sandbox._around(keeper)

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **given: Unpack[LiveArguments]
    ) -> pool.Pool:
        options.check_names(given, LiveArguments)
        self._pools.add(made := pool.Pool.__new__(pool.Pool))
        made._origin, settings, choice = live.plan_with(snapshot, self._settings(given))
        made._set_up(size, settings, choice, is_bare=not made._origin)
        return made
