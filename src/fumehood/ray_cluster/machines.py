"""A backend whose machines are on the cluster's nodes."""

import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Protocol

from fumehood._util import tasks
from fumehood.backends.base import Machine, MachineBackend, NodeLost, Spec, VolumeAccess
from fumehood.backends.context import Context, Declaration
from fumehood.backends.host import sockets
from fumehood.backends.host.resources import HostResources, allocate
from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, SandboxGone, Unsupported
from fumehood.model.policy import is_routed
from fumehood.model.result import Usage
from fumehood.ray_cluster import messages
from fumehood.ray_cluster.actors import NodeActor
from fumehood.ray_cluster.messages import Offer, StartMethod, StartRequest, Stats
from fumehood.ray_cluster.worker_messages import Room
from fumehood.storage.store import Record

_READ_SIZE = 1 << 20


class Cluster(Protocol):
    """The part of `placer.RayPlacer` that this module uses."""

    nodes: dict[str, NodeActor]
    offers: dict[str, list[Offer]]
    machines: dict[str, "NodeMachine"]

    async def reserve(self, machine_id: str, room: Room, is_suitable: Callable[[NodeActor], bool]) -> NodeActor: ...

    async def release(self, machine_id: str) -> None: ...


class NodeMachine(Machine):
    """A machine on a node. Its directory on this host holds only its disks and its record."""

    def __init__(
        self, resources: HostResources, placer: Cluster, node: NodeActor, machine_id: str, fingerprint: str | None
    ) -> None:
        super().__init__(resources)
        self._placer, self.node, self._id, self.fingerprint = placer, node, machine_id, fingerprint
        self.stats = Stats()
        self._relays = tasks.BackgroundTasks()
        placer.machines[machine_id] = self

    async def dial(self) -> socket.socket:
        await self._relays.end()
        try:
            number, (ours, theirs) = await self.node.call("dial", self._id), socket.socketpair()
        except SandboxGone:
            raise
        except FumehoodError as error:
            raise SandboxGone(error.cause, error.hint) from None
        self._relays.start(self._relay(ours, number)).add_done_callback(lambda _: ours.close())
        return theirs

    async def _relay(self, pipe: socket.socket, number: int) -> None:
        """Relay one connection to the agent. If that fails, its user dials again and gets the error then."""

        async def to_node() -> None:
            while data := await reader.read(_READ_SIZE):
                await self.node.call("write", self._id, number, data)

        async def from_node() -> None:
            while True:
                data, self.stats = await self.node.call("read", self._id, number)
                if not data:
                    return
                writer.write(data)
                await writer.drain()

        async with sockets.streams(pipe) as (reader, writer):
            with suppress(FumehoodError, OSError):
                await tasks.until_one_ends(from_node(), to_node())

    async def save(self, directory: Path, *, resume: bool) -> None:
        await self._relays.end()
        files = await self.node.call("save", self._id, resume)
        try:
            for name, blob in files.items():
                await self.node.download(blob, directory / name)
        except (OSError, FumehoodError):
            await self.resume()
            raise

    async def resume(self) -> None:
        await self.node.call("resume", self._id)

    async def check_node(self) -> None:
        await self.node.ping()

    async def destroy(self) -> None:
        await self._relays.end()
        with suppress(NodeLost):
            await self.node.call("stop", self._id)
        await self._placer.release(self._id)

    def record(self) -> Record:
        return {"node": self.node.id, "id": self._id, "fingerprint": self.fingerprint, "protocol": messages.PROTOCOL}

    def memory_in_use(self) -> int:
        return self.stats.memory_in_use

    def usage(self) -> Usage:
        return self.stats.usage

    def memory_kills(self) -> int:
        return self.stats.memory_kills


class NodesBackend(MachineBackend):
    boot_hint = "Run `fumehood doctor` on the node."

    def __init__(self, placer: Cluster, declaration: Declaration, context: Context, options: SandboxOptions) -> None:
        self.name, self._placer, self._key = declaration.name, placer, str(declaration)
        self._context, self._options, self._is_vm = context, options, "kernel" in declaration.features
        if is_routed(options.network):
            raise Unsupported("routed mode does not work on a cluster", "Use the gateway.")
        if not (offers := self._offers()):
            reasons = {str(node.offers.get(self._key, node.problem)) for node in placer.nodes.values()}
            cause = f"no node has it: {'; '.join(sorted(reasons)) or 'there is none with a CPU'}"
            raise BackendUnavailable(cause, "A node needs this host's architecture, fumehood and `fumehood setup`.")
        offers = [each for each in offers if not each.unenforced & options.explicit] or offers
        self.unenforced = frozenset().union(*(each.unenforced for each in offers))

    def _offers(self) -> list[Offer]:
        return self._placer.offers.get(self._key, [])

    def suits(self, node: NodeActor, fingerprint: str | None = None) -> bool:
        if not isinstance(offer := node.offers.get(self._key), Offer):
            return False
        return offer.unenforced <= self.unenforced and fingerprint in (None, offer.fingerprint)

    def describe(self) -> str:
        return text.format_count(len(self._offers()), "node")

    def volume_access(self, user: str) -> VolumeAccess:
        return "fuse" if self._is_vm else "copy"

    def fingerprint(self) -> str:
        return " | ".join(sorted({str(each.fingerprint) for each in self._offers()}))

    def can_restore(self, fingerprint: str) -> bool:
        return any(each.fingerprint == fingerprint for each in self._offers())

    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[Machine]:
        return self._machine("boot", spec)

    def clone(self, spec: Spec) -> AbstractAsyncContextManager[Machine]:
        return self._machine("clone", spec)

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[Machine]:
        return self._machine("restore", spec, snapshot)

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> Machine:
        if record.get("protocol") != messages.PROTOCOL:
            raise SandboxGone("it was running on the cluster when the server was upgraded", "Make another.")
        if not (node := self._placer.nodes.get(record.get("node", ""))):
            raise SandboxGone("its node was lost while the server was down", "Make another.")
        return NodeMachine(resources, self._placer, node, record["id"], record["fingerprint"])

    @asynccontextmanager
    async def _machine(self, method: StartMethod, spec: Spec, snapshot: Path | None = None) -> AsyncIterator[Machine]:
        def is_suitable(node: NodeActor) -> bool:
            return self.suits(node, spec.fingerprint)

        if spec.nic:
            raise Unsupported("the snapshot has a network interface, which no node offers", "Open it with cold=True.")
        context, machine_id = self._context, os.urandom(8).hex()
        async with AsyncExitStack() as stack:
            resources = await stack.enter_async_context(allocate(context.store, own_uid=False, keep_logs=False))
            resources.populate(resources.path / "root", spec.disks)
            node = await self._placer.reserve(machine_id, Room(spec.cpus, spec.memory_mib), is_suitable)
            offer = node.offers[self._key]
            assert isinstance(offer, Offer)
            machine = NodeMachine(resources, self._placer, node, machine_id, offer.fingerprint)
            stack.push_async_callback(lambda: tasks.uninterrupted(machine.destroy()))
            files = await node.upload(messages.files_of(spec, snapshot))
            options = SandboxOptions(**{name: getattr(self._options, name) for name in messages.SHARED_OPTIONS})
            request = StartRequest(method, self._key, options, context.tenancy, context.host.boot_timeout, spec, files)
            await tasks.uninterrupted(node.call("start", machine_id, request))
            machine.unenforced = await node.call("wait_until_started", machine_id)
            yield machine
