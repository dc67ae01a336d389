"""The actor that has Ray reserve room for each machine, as a placement group. Those end when it does."""

import asyncio
from contextlib import suppress
from typing import Any

import ray.util
from ray.exceptions import RayError

_A_TURN = 1.0


class Reserver:
    def __init__(self) -> None:
        self._groups: dict[str, tuple[Any, asyncio.Future[Any]]] = {}

    async def perform(self, name: str, *arguments: object) -> Any:
        return await getattr(self, f"_{name}")(*arguments)

    async def _reserve(self, identity: str, resources: dict[str, float], unsuited: list[str]) -> str | None:
        """The node's id, or None if it is still waiting. Ray's autoscaler sees what waits."""
        if identity not in self._groups:
            selector = {"ray.io/node-id": f"!in({','.join(unsuited)})"} if unsuited else {}
            group = ray.util.placement_group([resources], bundle_label_selector=[selector])
            self._groups[identity] = group, asyncio.ensure_future(group.ready())
        group, ready = self._groups[identity]
        await asyncio.wait([ready], timeout=_A_TURN)
        return ray.util.placement_group_table(group)["bundles_to_node_id"][0] or None

    async def _release(self, identity: str) -> None:
        if identity in self._groups:
            group, ready = self._groups.pop(identity)
            if not ready.cancel() and not ready.cancelled():
                ready.exception()
            ray.util.remove_placement_group(group)

    async def _keep_only(self, identities: set[str]) -> None:
        for identity in self._groups.keys() - identities:
            await self._release(identity)

    async def _never_return(self) -> None:
        await asyncio.Future()

    async def _end_with_the_owner_of(self, pending: list[Any]) -> None:
        with suppress(RayError):
            await pending[0]
        await self._keep_only(set())
        ray.kill(ray.get_runtime_context().current_actor)
