"""Finding and killing processes by hand, where no cgroup can be told to."""

import os
from collections.abc import Callable, Iterable

from fumehood.guest.minimal_imports import signal

_MAX_ROUNDS = 100


def everyone() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdecimal()]


def kill(members: Callable[[], Iterable[int]]) -> None:
    """Asks again until no member is new, since each may have forked meanwhile."""
    killed: set[int] = set()
    for _ in range(_MAX_ROUNDS):
        before = len(killed)
        for pid in members():
            if pid not in killed:
                killed.add(pid)
                kill_one(pid)
        if len(killed) == before:
            return


def kill_one(pid: int) -> None:
    try:  # noqa: SIM105  (contextlib would slow the start of every `process` sandbox.)
        os.kill(pid, signal.SIGKILL)
    except ProcessLookupError:
        pass


def largest(pids: Iterable[int]) -> int | None:
    """The one with the most memory, of those that have any."""
    pages, pid = max(((_resident_pages(pid), pid) for pid in pids), default=(0, 0))
    return pid if pages else None


def _resident_pages(pid: int) -> int:
    try:
        with open(f"/proc/{pid}/statm", "rb") as file:
            return int(file.read().split()[1])
    except (OSError, IndexError):
        return 0
