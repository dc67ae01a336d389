"""Private networks. The host passes each TCP packet from one member to another, if the two share a network.

The guests' own kernels do the rest, so the host holds nothing for a connection. Members may be on different event
loops, which is why the tables are replaced rather than changed.
"""

import asyncio
import secrets
import threading
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network

from fumehood.model.errors import LimitExceeded, NotFound

BLOCK = IPv4Network("10.213.0.0/16")
MAX_QUEUED = 2 << 20  # For each member. More is dropped, so one that does not read holds up nobody else.

_WITHOUT_OPTIONS, _TCP = 0x45, 6
_MAX_ANSWERS = 16

_lock = threading.Lock()
_segments: dict[str, "Segment"] = {}
_taken: set[IPv4Address] = set()


class Segment:
    """One private network. It exists until it is closed."""

    def __init__(self, id: str) -> None:
        self.id = id
        self.ports: dict[bytes, Port] = {}
        _segments[id] = self

    def close(self) -> None:
        _segments.pop(self.id, None)
        for port in self.ports.values():
            port.leave(self)


def find(id: str) -> Segment:
    if not (segment := _segments.get(id)):
        hint = "Keep it open while sandboxes join it. A server's sandbox needs a network of the same server."
        raise NotFound(f"there is no private network {id!r:.80}", hint)
    return segment


def _take(wanted: IPv4Address | None) -> IPv4Address:
    """Choose at random, so that an address tells nothing about other members and is not soon used again."""
    with _lock:
        if len(_taken) >= BLOCK.num_addresses // 2:
            raise LimitExceeded(f"{len(_taken)} sandboxes are in private networks", "Close some of them.")
        while wanted is None or wanted in _taken or wanted.packed[3] in (0, 255):
            wanted = BLOCK[secrets.randbelow(BLOCK.num_addresses)]
        _taken.add(wanted)
        return wanted


class Port:
    """One member. It has the same address in all of its networks."""

    def __init__(self, wanted: IPv4Address | None = None) -> None:
        self.address = _take(wanted)
        self.names: dict[Segment, Sequence[str]] = {}
        self._packed = self.address.packed
        self._loop, self._has_packets = asyncio.get_running_loop(), asyncio.Event()
        self._queue, self._queue_lock = bytearray(), threading.Lock()

    def join(self, segment: Segment, names: Sequence[str]) -> None:
        with _lock:
            self.names = self.names | {segment: names}
            segment.ports = segment.ports | {self._packed: self}

    def leave(self, segment: Segment) -> None:
        with _lock:
            self.names = {each: names for each, names in self.names.items() if each is not segment}
            segment.ports = {address: each for address, each in segment.ports.items() if each is not self}

    def close(self) -> None:
        for segment in self.names:
            self.leave(segment)
        _taken.discard(self.address)

    def look_up(self, name: str) -> list[IPv4Address]:
        """Return the addresses of the members that have this name, or this address, in a network of this one."""
        found = (
            port.address
            for segment in self.names
            for port in segment.ports.values()
            if name in port.names.get(segment, ()) or name == str(port.address)
        )
        return list(dict.fromkeys(found))[:_MAX_ANSWERS]

    def send(self, packet: bytes) -> None:
        """Pass on a packet from this member, or drop it. An option in its header could route it further."""
        if packet[0] == _WITHOUT_OPTIONS and packet[9] == _TCP and packet[12:16] == self._packed:
            for segment in self.names:
                if target := segment.ports.get(packet[16:20]):
                    return target._deliver(packet)
        return None

    def _deliver(self, packet: bytes) -> None:
        with self._queue_lock:
            if len(self._queue) + len(packet) > MAX_QUEUED:
                return
            is_first = not self._queue
            self._queue += packet
        if is_first and self._loop is asyncio.get_running_loop():
            self._has_packets.set()
        elif is_first and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._has_packets.set)

    async def receive(self) -> bytes:
        """Wait for packets to this member, and return all of them."""
        while not self._queue:
            self._has_packets.clear()
            await self._has_packets.wait()
        with self._queue_lock:
            data, self._queue = self._queue, bytearray()
        return bytes(data)
