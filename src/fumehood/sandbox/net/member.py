"""A sandbox as a member of private networks. It stays one through pauses and rollbacks."""

from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from ipaddress import IPv4Address

from fumehood._util import tasks
from fumehood.agent_client.network import NetworkClient, PacketStream
from fumehood.model.errors import LimitExceeded, SandboxGone, Unsupported
from fumehood.model.membership import MAX_NETWORKS, Membership
from fumehood.model.policy import Network, is_routed
from fumehood.network import switch
from fumehood.network.channels import Channel
from fumehood.network.log import Failed
from fumehood.sandbox.guest import Guest


class Member:
    def __init__(self, names: list[str], address: str | None) -> None:
        """It has its `names` in every network. `address` is the one that it had under an earlier server."""
        self._names = names
        self.port = switch.Port(IPv4Address(address) if address else None)
        self._guest: Guest | None = None
        self._forwarding = tasks.BackgroundTasks()

    @staticmethod
    def check_not_routed(network: Network | None) -> None:
        if is_routed(network):
            raise Unsupported(
                "a sandbox in routed mode cannot be in a private network", "Use the gateway, the default mode."
            )

    @staticmethod
    def check_can_join(guest: Guest) -> None:
        NetworkClient(guest.agent.connection).check_can_join()

    @staticmethod
    def check_can_save(backend: str, features: Collection[str]) -> None:
        """runsc crashes if it is asked to save a tun device, or a connection through one."""
        if "pause" in features and "kernel" not in features:
            cause = f"{backend} cannot pause, fork or snapshot a sandbox that has joined a private network"
            raise Unsupported(cause, "Take a snapshot first and let its copies join, or use firecracker or qemu.")

    @property
    def memberships(self) -> tuple[Membership, ...]:
        own = len(self._names)
        return tuple(Membership(segment.id, tuple(names[own:])) for segment, names in self.port.names.items())

    def join(self, membership: Membership) -> None:
        segment = switch.find(membership.network)
        if segment not in self.port.names and len(self.port.names) >= MAX_NETWORKS:
            raise LimitExceeded(f"a sandbox is in at most {MAX_NETWORKS} private networks", "Disconnect it from one.")
        self.port.join(segment, [*self._names, *membership.aliases])

    async def attach(self, guest: Guest) -> None:
        """Give a guest its interface, and forward its packets in place of any earlier guest's."""
        if guest is self._guest:
            return
        with ExitStack() as stack:
            client = NetworkClient(guest.agent.connection)
            stream = await client.join(stack, self.port.address, switch.BLOCK.prefixlen)
            await self._forwarding.end()
            self._guest, owned = guest, stack.pop_all()
        self._forwarding.start(self._forward(stream)).add_done_callback(lambda _: owned.close())

    async def close(self) -> None:
        self.port.close()
        await self._forwarding.end()

    async def _forward(self, stream: PacketStream) -> None:
        async def outward() -> None:
            while True:
                for packet in await stream.read():
                    self.port.send(packet)

        async def inward() -> None:
            while True:
                await stream.write(await self.port.receive())

        with suppress(SandboxGone, ConnectionError):
            await tasks.until_one_ends(outward(), inward())

    def look_up(self, name: str) -> list[IPv4Address]:
        return self.port.look_up(name.lower().removesuffix("."))

    @asynccontextmanager
    async def connect(self, address: IPv4Address, port: int) -> AsyncIterator[Channel]:
        """Connect from inside the sandbox, so that the connection gets no more than a program's own would."""
        assert self._guest is not None
        async with AsyncExitStack() as stack:
            try:
                channel = await stack.enter_async_context(self._guest.agent.connect(port, str(address)))
            except ConnectionRefusedError:
                raise Failed(f"nothing listens on port {port} of that member of the private network") from None
            yield channel
