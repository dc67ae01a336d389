"""The actor that holds a Ray placement group for each machine and each pool's slot. Ray frees them if it dies."""

import asyncio
from contextlib import suppress
from typing import Any

import ray.util
from ray.exceptions import RayError

_POLL_SECONDS = 1.0


class PlacementGroups:
    def __init__(self) -> None:
        self._groups: dict[str, tuple[Any, asyncio.Future[Any]]] = {}

    async def dispatch(self, method: str, *arguments: object) -> Any:
        return await getattr(self, f"_{method}")(*arguments)

    async def _reserve(self, machine_id: str, resources: dict[str, float], excluded: list[str]) -> str | None:
        """Return the node's id, or None while the group is pending. Ray's autoscaler sees pending groups."""
        if machine_id not in self._groups:
            selector = {"ray.io/node-id": f"!in({','.join(excluded)})"} if excluded else {}
            group = ray.util.placement_group([resources], bundle_label_selector=[selector])
            self._groups[machine_id] = group, asyncio.ensure_future(group.ready())
        group, ready = self._groups[machine_id]
        await asyncio.wait([ready], timeout=_POLL_SECONDS)
        return ray.util.placement_group_table(group)["bundles_to_node_id"][0] or None

    async def _release(self, machine_id: str) -> None:
        if machine_id in self._groups:
            group, ready = self._groups.pop(machine_id)
            if not ready.cancel() and not ready.cancelled():
                ready.exception()
            ray.util.remove_placement_group(group)

    async def _keep_only(self, machine_ids: set[str]) -> None:
        for machine_id in self._groups.keys() - machine_ids:
            await self._release(machine_id)

    async def _never_return(self) -> None:
        await asyncio.Future()

    async def _exit_with_owner_of(self, pending: list[Any]) -> None:
        with suppress(RayError):
            await pending[0]
        await self._keep_only(set())
        ray.kill(ray.get_runtime_context().current_actor)
