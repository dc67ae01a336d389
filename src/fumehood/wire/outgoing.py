"""The queue of bytes that wait to be written to a pipe."""

from collections import deque

_WORTH_SHARING = 16 << 10
_MAX_PARTS = 64


class Outgoing:
    """Small pieces are joined, so that they take one write. Large ones are not copied, so they must never change."""

    def __init__(self) -> None:
        self._parts: deque[bytearray | memoryview] = deque()
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def add(self, *pieces: bytes | memoryview) -> None:
        parts = self._parts
        for piece in pieces:
            self._size += len(piece)
            if len(piece) >= _WORTH_SHARING:
                parts.append(memoryview(piece))
            elif parts and isinstance(last := parts[-1], bytearray):
                last += piece
            elif piece:
                parts.append(bytearray(piece))

    def front(self, part_size: int) -> list[memoryview]:
        """Return the first bytes for `writev`, in parts of at most that size. Discard them before any other call."""
        found: list[memoryview] = []
        for part in self._parts:
            view = memoryview(part)
            for start in range(0, len(view), part_size):
                found.append(view[start : start + part_size])
                if len(found) == _MAX_PARTS:
                    return found
        return found

    def drop(self, count: int) -> None:
        """Remove bytes that have been written."""
        parts = self._parts
        self._size -= count
        while count and count >= len(parts[0]):
            count -= len(parts.popleft())
        if count and isinstance(first := parts[0], bytearray):
            del first[:count]
        elif count:
            parts[0] = parts[0][count:]

    def take(self) -> bytes:
        """Remove everything, and return it."""
        data = b"".join(self._parts)
        self.clear()
        return data

    def clear(self) -> None:
        self._parts.clear()
        self._size = 0
