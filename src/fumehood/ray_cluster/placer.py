"""A connection to Ray: which nodes there are, and room on one of them. Ray decides both."""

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

from fumehood._util import tasks
from fumehood.backends.base import MachineBackend, NodeLost, Spec, is_uninterruptible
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
from fumehood.ray_cluster.actors import NodeActor, ReserverActor
from fumehood.ray_cluster.machines import NodeMachine, NodesBackend
from fumehood.ray_cluster.messages import Offer
from fumehood.ray_cluster.node import Node
from fumehood.storage.store import Tenancy

# A node that died a moment ago may still be given work.
_AFTER_A_LOSS = 0.5
_TICKS_A_SURVEY = 10


class RayPlacer:
    def __init__(self, host: HostConfig, address: str | None, queue_timeout: float, name: str | None) -> None:
        """This blocks. Without an `address`, it joins the job that this process is in.

        A server has a `name`, by which its successor finds its machines. Without one, they end with this process.
        """
        allow_many_open_files()
        self._name, self._share, self._queue_timeout = name, host.ray_cpu_share, queue_timeout
        self._has_joined = _join(address)
        self._reserver = ReserverActor(name)
        self.nodes: dict[str, NodeActor] = {}
        # By declaration. The last that were seen stay when none is left, since their nodes may be replaced.
        self.offers: dict[str, list[Offer]] = {}
        self.machines: dict[str, NodeMachine] = {}
        self._surveying, self._is_in_charge = asyncio.Lock(), False

    def backend(self, declaration: Declaration, context: Context, options: SandboxOptions) -> MachineBackend:
        return NodesBackend(self, declaration, context, options)

    async def survey(self) -> None:
        """Forget the nodes that have gone, and ask each new one what works there."""

        def living() -> dict[str, NodeActor]:
            listed = {each["NodeID"]: each for each in ray.nodes() if each["Alive"] and each["Resources"].get("CPU")}  # type: ignore[no-untyped-call]
            kept = {name: each for name, each in self.nodes.items() if not each.needs_replacing}
            for name in self.nodes.keys() - kept.keys():
                self.nodes[name].end()  # If only this process lost touch with it, its machines must not run on.
            if self._reserver.is_lost:
                self._reserver = ReserverActor(self._name)
            return {name: kept.get(name) or NodeActor(Node, self._name, listed[name]) for name in listed}

        async with self._surveying:
            nodes = await tasks.in_thread(living)
            await asyncio.gather(*(each.survey() for each in nodes.values() if not each.offers and not each.problem))
            offers = defaultdict(list)
            for key, offer in (item for each in nodes.values() for item in each.offers.items()):
                if isinstance(offer, Offer):
                    offers[key].append(offer)
            self.nodes, self.offers = nodes, self.offers | offers

    async def reserve(self, identity: str, spec: Spec, suits: Callable[[NodeActor], bool]) -> NodeActor:
        wanted, started = {"CPU": spec.cpus * self._share, "memory": spec.memory_mib << 20}, time.monotonic()
        try:
            while True:
                has_losses = self._reserver.is_lost or any(each.needs_replacing for each in self.nodes.values())
                if has_losses or self._why_none_could(wanted, suits):
                    await self.survey()
                    if error := self._why_none_could(wanted, suits):
                        raise error
                unsuited = [name for name, each in self.nodes.items() if not suits(each)]
                if name := await self._ask_for_room(identity, wanted, unsuited):
                    if name not in self.nodes:
                        await self.survey()
                    if (node := self.nodes.get(name)) and suits(node) and not node.is_lost:
                        return node
                    await self.release(identity)
                    await asyncio.sleep(_AFTER_A_LOSS)
                if (self._name or is_uninterruptible.get()) and time.monotonic() - started > self._queue_timeout:
                    cause = f"the cluster has had no room for {self._queue_timeout:g} s"
                    raise retry_in(ServerBusy(cause, "Try again later."), 10)
        except BaseException:
            await tasks.uninterrupted(self.release(identity))
            raise

    async def _ask_for_room(self, identity: str, wanted: dict[str, Any], unsuited: list[str]) -> Any:
        """Only a failed call shows that the reserver has died, so it is then replaced and asked again."""
        with suppress(NodeLost):
            return await tasks.uninterrupted(self._reserver.ask("reserve", identity, wanted, unsuited))
        await self.survey()
        return await tasks.uninterrupted(self._reserver.ask("reserve", identity, wanted, unsuited))

    def _why_none_could(self, wanted: dict[str, Any], suits: Callable[[NodeActor], bool]) -> FumehoodError | None:
        if not (suited := list(filter(suits, self.nodes.values()))):
            return BackendUnavailable("no node that is left can run it", "`ray status` shows the cluster.")
        if not any(all(node.resources.get(name, 0) >= amount for name, amount in wanted.items()) for node in suited):
            cause = f"no node has {wanted['CPU']:g} of Ray's CPUs and {wanted['memory'] >> 20} MiB"
            return BackendUnavailable(cause, "Ask for less, or lower ray_cpu_share.")
        return None

    async def release(self, identity: str) -> None:
        self.machines.pop(identity, None)
        with suppress(NodeLost):
            await self._reserver.ask("release", identity)

    async def forget(self, tenancy: Tenancy | None) -> None:
        await asyncio.gather(*(each.ask("forget", tenancy) for each in self.nodes.values()), return_exceptions=True)

    async def monitor(self) -> None:
        """Poll the nodes for a server, which must charge for silent machines too, and learn of new nodes."""
        for tick in itertools.count(1):
            await asyncio.sleep(1)
            if tick % _TICKS_A_SURVEY == 0:
                await self.survey()
            asking = (each.ask("gauges") for each in self.nodes.values() if not each.is_lost)
            for reported in await asyncio.gather(*asking, return_exceptions=True):
                for identity, gauges in reported.items() if isinstance(reported, dict) else ():
                    if identity in self.machines:
                        self.machines[identity].gauges = gauges

    async def remove_orphans(self) -> None:
        """Destroy the machines that this process does not know of. Until then, those may be an earlier server's."""
        self._is_in_charge = True
        for actor in (*self.nodes.values(), self._reserver):
            with suppress(FumehoodError):
                await actor.ask("keep_only", set(self.machines))

    async def close(self) -> None:
        """A server's actors stay if it leaves machines with them."""
        if not self._name or (self._is_in_charge and not self.machines):
            self.machines.clear()
            await self.remove_orphans()
            for actor in (*self.nodes.values(), self._reserver):
                await tasks.in_thread(actor.end)
        if self._has_joined:
            self._has_joined = False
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
        raise ServerUnreachable(
            cause, "Check the address, and that both ends have the same Ray, Python and token."
        ) from None
    return True
