"""A connection to Ray, which tracks the cluster's nodes and reserves resources on them."""

import asyncio
import itertools
import logging
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray

from fumehood._util import progress, tasks
from fumehood.backends.base import MachineBackend, NodeLost, is_uninterruptible
from fumehood.backends.context import Context, Declaration
from fumehood.backends.host.probe import allow_many_open_files
from fumehood.config import HostConfig, SandboxOptions
from fumehood.model.errors import (
    BackendUnavailable,
    FumehoodError,
    InvalidInput,
    ServerBusy,
    ServerUnreachable,
    retry_in,
)
from fumehood.ray_cluster.actors import NodeActor, PlacementGroupsActor, kill_other_versions
from fumehood.ray_cluster.chunks import Chunks
from fumehood.ray_cluster.machines import NodeMachine, NodesBackend
from fumehood.ray_cluster.messages import Offer
from fumehood.ray_cluster.worker_messages import Room
from fumehood.storage.store import Tenancy

_RETRY_DELAY = 0.5  # Ray may still choose a node that died a moment ago.
_POLLS_PER_REFRESH = 10


class RayPlacer:
    def __init__(self, host: HostConfig, address: str | None, queue_timeout: float, name: str | None) -> None:
        """Connect to Ray, which blocks. Without an `address`, join the job that this process is in.

        A server passes a `name`, by which the next server finds its machines. Otherwise they end with this process.
        """
        allow_many_open_files()
        self._name, self._cpu_share, self._queue_timeout = name, host.ray_cpu_share, queue_timeout
        self._owns_connection = _join(address)
        self._groups, self._chunks = PlacementGroupsActor(name), Chunks()
        self.nodes: dict[str, NodeActor] = {}
        # A backend keeps its last offers when all of its nodes have gone, since they may be replaced.
        self.offers: dict[str, list[Offer]] = {}
        self.machines: dict[str, NodeMachine] = {}
        self._refresh_lock, self._has_recovered = asyncio.Lock(), False

    def backend(self, declaration: Declaration, context: Context, options: SandboxOptions) -> MachineBackend:
        return NodesBackend(self, declaration, context, options)

    async def refresh_nodes(self) -> None:
        """Drop the nodes that have gone, and ask each new one which backends work there."""

        def live_nodes() -> dict[str, NodeActor]:
            listed = {each["NodeID"]: each for each in ray.nodes() if each["Alive"] and each["Resources"].get("CPU")}  # type: ignore[no-untyped-call]
            kept = {name: each for name, each in self.nodes.items() if not each.needs_replacing}
            for name in self.nodes.keys() - kept.keys():
                self.nodes[name].kill()  # It may only be unreachable, and its machines must not keep running.
            if self._groups.is_lost:
                self._groups = PlacementGroupsActor(self._name)
            return {name: kept.get(name) or NodeActor(self._name, listed[name], self._chunks) for name in listed}

        async with self._refresh_lock:
            nodes = await tasks.in_thread(live_nodes)
            await asyncio.gather(*(each.probe() for each in nodes.values() if not each.offers and not each.problem))
            offers = defaultdict(list)
            for key, offer in (item for each in nodes.values() for item in each.offers.items()):
                if isinstance(offer, Offer):
                    offers[key].append(offer)
            self.nodes, self.offers = nodes, self.offers | offers

    def _resources(self, room: Room) -> dict[str, Any]:
        return {"CPU": room.cpus * self._cpu_share, "memory": room.memory_mib << 20}

    async def check_fits(self, room: Room, is_suitable: Callable[[NodeActor], bool]) -> None:
        """Raise if no node could hold that much, even if it ran nothing else."""
        has_losses = self._groups.is_lost or any(each.needs_replacing for each in self.nodes.values())
        if has_losses or self.why_impossible(room, is_suitable):
            await self.refresh_nodes()
            if error := self.why_impossible(room, is_suitable):
                raise error

    async def reserve(self, machine_id: str, room: Room, is_suitable: Callable[[NodeActor], bool]) -> NodeActor:
        wanted, started = self._resources(room), time.monotonic()
        try:
            while True:
                await self.check_fits(room, is_suitable)
                excluded = [name for name, each in self.nodes.items() if not is_suitable(each)]
                if name := await self._try_reserve(machine_id, wanted, excluded):
                    if name not in self.nodes:
                        await self.refresh_nodes()
                    if (node := self.nodes.get(name)) and is_suitable(node) and not node.is_lost:
                        return node
                    await self.release(machine_id)
                    await asyncio.sleep(_RETRY_DELAY)
                if (self._name or is_uninterruptible.get()) and time.monotonic() - started > self._queue_timeout:
                    cause = f"the cluster has had no room for {self._queue_timeout:g} s"
                    raise retry_in(ServerBusy(cause, "Try again later."), 10)
        except BaseException:
            await tasks.uninterrupted(self.release(machine_id))
            raise

    async def _try_reserve(self, machine_id: str, wanted: dict[str, Any], excluded: list[str]) -> Any:
        """Return the reserved node's id, or None. Only a failed call shows that the actor has died, so retry once."""
        with suppress(NodeLost):
            return await tasks.uninterrupted(self._groups.call("reserve", machine_id, wanted, excluded))
        await self.refresh_nodes()
        return await tasks.uninterrupted(self._groups.call("reserve", machine_id, wanted, excluded))

    def why_impossible(self, room: Room, is_suitable: Callable[[NodeActor], bool]) -> FumehoodError | None:
        wanted = self._resources(room)
        if not (suitable := list(filter(is_suitable, self.nodes.values()))):
            return BackendUnavailable("no remaining node can run it", "`ray status` shows the cluster.")
        if not any(all(node.resources.get(name, 0) >= amount for name, amount in wanted.items()) for node in suitable):
            cause = f"no node has {wanted['CPU']:g} of Ray's CPUs and {wanted['memory'] >> 20} MiB"
            return BackendUnavailable(cause, "Ask for less, or lower ray_cpu_share.")
        return None

    async def release(self, machine_id: str) -> None:
        self.machines.pop(machine_id, None)
        with suppress(NodeLost):
            await self._groups.call("release", machine_id)

    async def forget(self, tenancy: Tenancy | None) -> None:
        await asyncio.gather(*(each.call("forget", tenancy) for each in self.nodes.values()), return_exceptions=True)

    async def monitor(self) -> None:
        """Poll the nodes for a server, which must charge for silent machines too, and learn of new nodes."""
        for poll in itertools.count(1):
            await asyncio.sleep(1)
            if poll % _POLLS_PER_REFRESH == 0:
                try:
                    await self.refresh_nodes()
                except Exception as error:  # A short outage of Ray's head node must not stop the server.
                    progress.log.warning("The cluster's nodes could not be listed: %r", error)
            calls = (each.call("stats") for each in self.nodes.values() if not each.is_lost)
            for reported in await asyncio.gather(*calls, return_exceptions=True):
                for machine_id, stats in reported.items() if isinstance(reported, dict) else ():
                    if machine_id in self.machines:
                        self.machines[machine_id].stats = stats

    async def remove_orphans(self) -> None:
        """Destroy an earlier server's machines, except those that this one has adopted. Call it after recovery."""
        self._has_recovered = True
        if self._name:
            await tasks.in_thread(kill_other_versions, self._name)
        await self._stop_unknown_machines()

    async def _stop_unknown_machines(self) -> None:
        for actor in (*self.nodes.values(), self._groups):
            with suppress(FumehoodError):
                await actor.call("keep_only", set(self.machines))

    async def close(self) -> None:
        """Disconnect. A server's actors keep running if they still have machines."""
        if not self._name or (self._has_recovered and not self.machines):
            self.machines.clear()
            await self._stop_unknown_machines()
            for actor in (*self.nodes.values(), self._groups):
                await tasks.in_thread(actor.kill)
        if self._owns_connection:
            self._owns_connection = False
            await tasks.in_thread(ray.shutdown)


def _join(address: str | None) -> bool:
    """Connect to Ray unless this process already is, and return whether it did."""
    if ray.is_initialized() and address:
        raise InvalidInput("this process is connected to Ray already", "Close that first, or use fumehood.cluster.")
    if ray.is_initialized():
        return False
    warnings.filterwarnings("ignore", "More than 10MB of messages")  # An image is more than that.
    logging.getLogger("ray._private.worker").setLevel(logging.ERROR)  # It warns that it cannot set a signal handler.
    try:
        ray.init(address or "auto", log_to_driver=False, logging_level=logging.WARNING)
    except (OSError, RuntimeError, ValueError) as error:
        cause = f"Ray at {address or 'this host'} does not answer: {str(error).strip().splitlines()[-1]}"
        hint = "Check the address, and that both ends have the same Ray, Python and token."
        raise ServerUnreachable(cause, hint) from None
    return True
