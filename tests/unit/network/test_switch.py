"""What the host does with a member's packets. Nothing is sent."""

import asyncio
import struct
from contextlib import ExitStack, closing
from ipaddress import IPv4Address

import pytest

from fumehood.network import switch
from fumehood.wire.frames import WireError
from fumehood.wire.packets import Splitter


def packet(source, target, body=b"", *, first=0x45, protocol=6):
    return struct.pack("!BxH5xB2x4s4s", first, 20 + len(body), protocol, source.packed, target.packed) + body


def with_ports(check):
    """Call `check` with two members of one network, and a member of another."""

    async def main():
        with ExitStack() as stack:
            shared, other = (stack.enter_context(closing(switch.Segment(id))) for id in ("shared", "other"))
            ports = [stack.enter_context(closing(switch.Port())) for _ in range(3)]
            for port, segment in zip(ports, (shared, shared, other), strict=True):
                port.join(segment, ["name"])
            return await check(*ports)

    return asyncio.run(main())


def test_only_tcp_from_a_members_own_address_reaches_another_member():
    async def check(one, two, outsider):
        outsider.send(packet(outsider.address, two.address))
        outsider.send(packet(one.address, two.address))
        one.send(packet(outsider.address, two.address))
        one.send(packet(one.address, IPv4Address("127.0.0.1")))
        one.send(packet(one.address, two.address, protocol=17))
        one.send(packet(one.address, two.address, bytes(4), first=0x46))
        one.send(allowed := packet(one.address, two.address, b"hello"))
        assert await two.receive() == allowed
        assert one.look_up("name") == [one.address, two.address]

    with_ports(check)


def test_the_host_holds_a_bounded_amount_for_a_member_that_does_not_read():
    async def check(one, two, _):
        for _ in range(100):
            one.send(packet(one.address, two.address, bytes(60_000)))
        assert switch.MAX_QUEUED - 60_020 < len(await two.receive()) <= switch.MAX_QUEUED

    with_ports(check)


def test_packets_are_found_however_the_stream_is_cut():
    sent = [packet(IPv4Address(1), IPv4Address(2), bytes(size)) for size in (0, 1, 300)]
    splitter = Splitter()
    assert [found for byte in b"".join(sent) for found in splitter.feed(bytes([byte]))] == sent
    with pytest.raises(WireError, match="shorter than its header"):
        splitter.feed(bytes(20))
