"""Finding and killing processes one by one, for kernels where `cgroup.kill` is not available."""

import os
from collections.abc import Callable, Iterable

from fumehood.guest.minimal_imports import signal

_MAX_ROUNDS = 100


def all_pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdecimal()]


def kill(members: Callable[[], Iterable[int]]) -> None:
    """Kill all `members`, and list them again until there is no new one, since each may have forked meanwhile."""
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
    """Return the process with the most resident memory, or None if none has any."""
    pages, pid = max(((resident_pages(pid), pid) for pid in pids), default=(0, 0))
    return pid if pages else None


def resident_pages(pid: int) -> int:
    try:
        with open(f"/proc/{pid}/statm", "rb") as file:
            return int(file.read().split()[1])
    except (OSError, IndexError):
        return 0
