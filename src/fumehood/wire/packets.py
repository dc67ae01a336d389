"""The IPv4 packets of a private network, which follow one another on a stream. Each states its own length."""

from fumehood.wire.frames import WireError

HEADER = 20


def length_of(data: bytes | bytearray, start: int = 0) -> int:
    return data[start + 2] << 8 | data[start + 3]


def is_whole(packet: bytes) -> bool:
    return len(packet) >= HEADER and packet[0] >> 4 == 4 and length_of(packet) == len(packet)


class Splitter:
    """Finds the packets in a stream. It holds less than one packet between calls."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        data, start, found = self._rest + data, 0, []
        while len(data) - start >= HEADER:
            if (length := length_of(data, start)) < HEADER:
                raise WireError("it sent a packet that is shorter than its header")
            if start + length > len(data):
                break
            found.append(data[start : start + length])
            start += length
        self._rest = data[start:]
        return found
