"""A command's output that no host has taken yet."""

from collections import deque
from collections.abc import Iterable

from fumehood.wire.session import CHUNK

# Each command may keep the first amount. While a server is away, its commands may keep the second between them.
_OWN_BYTES, _SHARED_BYTES = 256 << 10, 8 << 20
_PIECE_OVERHEAD = 160


class Backlog:
    _total = 0

    def __init__(self) -> None:
        self._pieces: deque[tuple[int, bytes]] = deque()
        self._size = 0
        self.may_share = False
        self.has_dropped = False

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def is_full(self) -> bool:
        return self._size > _OWN_BYTES and (not self.may_share or Backlog._total > _SHARED_BYTES)

    @property
    def output_bytes(self) -> int:
        return self._size - _PIECE_OVERHEAD * len(self._pieces)

    def _count(self, size: int) -> None:
        self._size += size
        Backlog._total += size

    def add(self, kind: int, data: bytes) -> None:
        if self._pieces and self._pieces[-1][0] == kind and len(self._pieces[-1][1]) + len(data) <= CHUNK // 16:
            self._pieces[-1] = kind, self._pieces[-1][1] + data
            self._count(len(data))
            return
        for at in range(0, len(data), CHUNK):
            self._pieces.append((kind, piece := data[at : at + CHUNK]))
            self._count(len(piece) + _PIECE_OVERHEAD)

    def put_back(self, earlier: Iterable[tuple[int, bytes]]) -> None:
        """Add output that comes before all that is here."""
        later = [self.take() for _ in range(len(self._pieces))]
        for kind, data in (*earlier, *later):
            self.add(kind, data)

    def take(self) -> tuple[int, bytes]:
        kind, data = self._pieces.popleft()
        self._count(-len(data) - _PIECE_OVERHEAD)
        return kind, data

    def trim(self) -> None:
        """Drop the oldest output until the rest fits. At least the command's own share stays."""
        while self.is_full and self._size - len(self._pieces[0][1]) - _PIECE_OVERHEAD >= _OWN_BYTES:
            self.take()
            self.has_dropped = True

    def clear(self) -> None:
        self._count(-self._size)
        self._pieces.clear()
