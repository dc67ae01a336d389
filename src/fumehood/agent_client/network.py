"""The agent's network requests. The host asks for each connection and DNS query, so the guest opens no stream."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from typing import Annotated, TypeVar

from msgspec import Meta, Struct, field

from fumehood._util import tasks
from fumehood.agent_client import calls, messages
from fumehood.agent_client.connection import Connection, Stream
from fumehood.agent_client.files import once
from fumehood.agent_client.tcp import TcpStream
from fumehood.model import text
from fumehood.model.errors import ErrorCode, FumehoodError, InvalidInput, ProtocolError, Unsupported, code_of
from fumehood.wire import packets
from fumehood.wire.frames import Kind, Message, WireError

T = TypeVar("T")

_JOIN_TIMEOUT = 120  # An emulated guest takes seconds to load the driver.


class Destination(Struct):
    """Where a connection in the guest wants to go. Without a `host`, it was made to the proxy's port."""

    host: str | None
    port: Annotated[int, Meta(gt=0, lt=65536)]


class _Accepted(Struct):
    connected: Destination


class DnsQuery(Struct):
    query: str
    sender: tuple[str, int] = field(name="from")

    def __post_init__(self) -> None:
        if not re.fullmatch(r"(?:[0-9a-f]{2})*+", self.query):
            raise ValueError
        self.sender = self.sender[0][:50], self.sender[1] & 0xFFFF

    @property
    def data(self) -> bytes:
        return bytes.fromhex(self.query)


async def _receive(stream: Stream, kind: type[T], what: str) -> T:
    message = (await stream.receive()).message
    try:
        return messages.decode(message, kind, what)
    except ProtocolError as error:
        raise stream.connection.fail(error) from None


class DnsQueries:
    """The queries that programs send to the sandbox's resolver."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def receive(self) -> DnsQuery:
        return await _receive(self._stream, DnsQuery, "a DNS query")

    async def answer(self, query: DnsQuery, reply: bytes) -> None:
        await self._stream.connection.wait_writable(self._stream.id)
        self._stream.send({"answer": reply.hex(), "from": query.sender})


class PacketStream:
    """The IP packets of the sandbox's interface in its private networks."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._splitter = stream, packets.Splitter()

    async def read(self) -> list[bytes]:
        await asyncio.sleep(0)  # A guest that sends without a break must not starve the event loop.
        if (event := await self._stream.receive()).kind != Kind.DATA:
            raise ConnectionResetError("the sandbox has closed its interface")
        try:
            return self._splitter.feed(bytes(event.payload))
        except WireError as error:
            raise self._stream.connection.fail(messages.protocol_error(error)) from None

    async def write(self, data: bytes) -> None:
        await self._stream.write(data, or_break=True)


class NetworkClient:
    """A method that takes a `stack` leaves its stream open until that is closed."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def configure(
        self, listen: Sequence[tuple[str, int, str | None]], nameserver: str | None, *, is_member: bool = False
    ) -> None:
        """Listen on each address and port, in place of the host that is named with it."""
        await self._set_up({"op": "network", "listen": listen, "nameserver": nameserver, "member": is_member})

    def check_can_join(self) -> None:
        if not self._connection.agent_has("joins"):
            cause = "the sandbox's agent is older than private networks and host names"
            raise Unsupported(cause, "Start a new sandbox, or open its snapshot with cold=True.")

    async def join(self, stack: ExitStack, address: IPv4Address, prefix: int) -> PacketStream:
        """Give the sandbox an interface with this address."""
        self.check_can_join()
        stream = stack.enter_context(self._connection.open({"op": "join", "address": str(address), "prefix": prefix}))
        async with tasks.background(stream.receive()) as answer:
            if not await self._connection.wait(answer, _JOIN_TIMEOUT):
                raise await self._connection.give_up()
        if not (reply := answer.result().message).get("joined"):
            cause = text.printable(str(reply.get("refused"))[:200])
            raise Unsupported(f"the sandbox cannot join: {cause}", "Use another backend, or a kernel that has it.")
        return PacketStream(stream)

    async def trust(self, pem: str, path: str, apt_config: str) -> None:
        """Write the image's certificate authorities and these to `path`, with a configuration that points apt there."""
        await self._set_up({"op": "trust", "path": path, "for_apt": apt_config}, once(pem.encode()))

    async def _set_up(self, request: Message, stdin: calls.Chunks | None = None) -> None:
        try:
            await calls.transfer(self._connection, request | {"user": "0", "cwd": "/", "standby": True}, stdin)
        except InvalidInput as error:
            if code_of(error) is ErrorCode.UNKNOWN_OPERATION:
                raise Unsupported("the snapshot's agent is older than networks", "Open it with cold=True.") from None
            raise

    async def accept(self, stack: ExitStack) -> tuple[TcpStream, Destination]:
        stream = stack.enter_context(self._connection.open({"op": "accept"}))
        return TcpStream(stream), (await _receive(stream, _Accepted, "a connection's description")).connected

    def queries(self, stack: ExitStack) -> DnsQueries:
        return DnsQueries(stack.enter_context(self._connection.open({"op": "queries"})))

    async def listen_for(self, name: str, ports: list[int]) -> list[IPv4Address]:
        """Have a loopback address stand in for `name` on these ports. Returns it, or nothing if that fails."""
        request = {"op": "stand_in", "name": name, "ports": ports}
        with suppress(FumehoodError, ValueError), self._connection.open(request) as stream:
            return [IPv4Address(str((await stream.receive()).message.get("address")))]
        return []
