"""The timeouts of an interpreter's cells, which must hold even if the client or the server has gone."""

import time

from fumehood.wire.frames import Message

_SIGINT, _SIGKILL = 2, 9
_TICK = 1.0
_HOSTS_TURN = 1.0  # A host that is there stops the cell itself, so that it knows why the cell ended.


class _Deadline:
    def __init__(self, message: Message) -> None:
        self.left, self.grace = float(message["seconds"]), float(message["grace"])
        self.marker: bytes = message["until"].encode()
        self.interrupts = 0


class Deadlines:
    """Each is met once its marker appears in the process's output."""

    def __init__(self) -> None:
        self._pending: list[_Deadline] = []
        self._tail, self._checked_at = b"", 0.0

    def __bool__(self) -> bool:
        return bool(self._pending)

    def add(self, message: Message) -> None:
        self._advance()
        self._pending.append(_Deadline(message))

    def scan(self, output: bytes) -> None:
        text = self._tail + output
        self._tail = text[-max(len(each.marker) for each in self._pending) :]
        self._pending = [each for each in self._pending if each.marker not in text]

    def _advance(self) -> None:
        now = time.monotonic()
        elapsed = max(0.0, min(now - self._checked_at, 2 * _TICK))  # A longer gap is a pause or a snapshot.
        self._checked_at = now
        for each in self._pending:
            each.left -= elapsed

    def check(self, *, has_host: bool, may_kill: bool) -> tuple[int, float]:
        """Return the signal that is due or 0, and the seconds until the next check."""
        self._advance()
        first = min(self._pending, key=lambda each: each.left)
        if (wait := first.left + (_HOSTS_TURN if has_host else 0)) > 0:
            return 0, min(wait, _TICK) if first.left <= 0 else min(first.left, _TICK)
        first.left, first.interrupts = _TICK - (_HOSTS_TURN if has_host else 0), first.interrupts + 1
        return _SIGKILL if may_kill and first.interrupts * _TICK > first.grace else _SIGINT, _TICK
