"""The CPU time and the memory of all the processes of one case, which each kernel counts in its own way."""

import os
import re
import resource
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from fumehood.guest import linux, process_list
from fumehood.guest.users import read_optional
from fumehood.wire.frames import Message

# A kernel's limit is this much higher than a case's, since it also counts page tables and the like.
KERNEL_MARGIN = 8 << 20

_PAGE = resource.getpagesize()
_TICK = 0.01
_MAX_DISK_WAIT = 5.0  # A parent that waits in `vfork` looks the same, and could do so for ever.
_MAX_INTERVALS = 5  # What one sample may add to the time asleep. A late one says little of what came before it.
_SMALL_PROCESS = 16 << 20  # Its mappings are not worth reading.
_READ_ONLY_MAPPING = re.compile(rb"(?m)^\S+ r-.. \S+ \S+ \d+ +(/.*)\n(?s:.*?)^Rss: +(\d+)(?s:.*?)^Anonymous: +(\d+)")


class Accounting(ABC):
    interval = 0.05  # Seconds between samples.
    is_complete = True  # Whether the CPU time includes children that nobody waited for.
    overcounted = 0  # The bytes that the kernel calls resident in the largest process, though they are not.

    def __init__(self, members: Callable[[], list[int]], kill: Callable[[int], None]) -> None:
        self.members, self.kill = members, kill

    @abstractmethod
    def cpu_time(self, members: list[int]) -> float: ...

    @abstractmethod
    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        """Return a bound on the memory in use that counts each shared page once."""

    def _resident_bytes(self, members: list[int]) -> int:
        return sum(map(process_list.resident_pages, members)) * _PAGE

    def memory(self, members: list[int], directories: tuple[bytes, ...]) -> int:
        """Return their resident memory, with the files in those `directories`, which are in memory too."""
        file_bytes = sum(_used_bytes(b"/proc/%d/root%b" % (pid, each)) for pid in members[:1] for each in directories)
        total = self._resident_bytes(members) + file_bytes
        return total if len(members) < 2 and not file_bytes else min(total, self._without_sharing(members, file_bytes))

    def states(self, members: list[int]) -> set[bytes]:
        """Return the states of their threads. R is running or waiting to, and D is usually waiting for a disk."""
        threads = (f"{pid}/task/{thread}" for pid in members for thread in _threads(pid))
        return {state for thread in threads for state in _status(thread)[:1]}


class Sampler:
    """Keeps the figures of one case. Files in `directories` count as its memory."""

    def __init__(self, accounting: Accounting, limit: int, directories: tuple[bytes, ...]) -> None:
        self._accounting, self._limit, self._directories = accounting, limit, directories
        self._peak, self._asleep, self._disk_wait, self._cpu_time = 0, 0.0, 0.0, 0.0
        self._sampled_at = time.monotonic()
        self._agent_time_before = time.process_time()

    @property
    def is_over_limit(self) -> bool:
        return self._peak > self._limit

    def time_to_next(self) -> float:
        return max(0.0, self._sampled_at + self._accounting.interval - time.monotonic())

    def sample(self, *, has_started: bool, is_held_up: bool, server: int | None) -> None:
        """A fork `server` is not a part of the case, but the case is not asleep while that runs."""
        now, accounting = time.monotonic(), self._accounting
        everything = accounting.members()
        own = [pid for pid in everything if pid != server]
        if has_started:
            self._peak = max(self._peak, accounting.memory(own, self._directories))
        before, self._cpu_time = self._cpu_time, max(self._cpu_time, accounting.cpu_time(own))
        idle = now - self._sampled_at - (self._cpu_time - before)
        if idle > _TICK and not is_held_up and b"R" not in (states := accounting.states(everything)):
            if b"D" in states and self._disk_wait < _MAX_DISK_WAIT:
                self._disk_wait += idle
            else:
                self._asleep += min(idle, _MAX_INTERVALS * accounting.interval)
        self._sampled_at = now

    def finish(self, cpu_time: float, peak_memory: int) -> None:
        """Add what the kernel reports of the case's first process."""
        total = self._accounting.cpu_time([])
        self._cpu_time = max(self._cpu_time, total, 0 if self._accounting.is_complete else cpu_time)
        self._peak = max(self._peak, peak_memory - self._accounting.overcounted)

    def finish_spawned(self, usage: linux.Rusage) -> None:
        """A child of the agent inherits the agent's peak, so one that stayed smaller than that has to be estimated."""
        peak = usage.peak_memory
        if peak <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10:
            peak = min(peak, self._limit, usage.page_faults * _PAGE or self._peak or peak)  # gVisor counts no faults.
        self.finish(usage.cpu_time, peak)

    def figures(self) -> Message:
        figures = {"cpu_time": self._cpu_time, "asleep": self._asleep, "peak_memory": self._peak}
        figures["agent_time"] = time.process_time() - self._agent_time_before
        return figures | {"is_complete": self._accounting.is_complete}


class CgroupAccounting(Accounting):
    """In a VM, the command's own cgroup counts and limits everything."""

    interval = 0.1

    def __init__(self, members: Callable[[], list[int]], kill: Callable[[int], None], path: str, limit: int) -> None:
        super().__init__(members, kill)
        self._path, self._cpu_time_before = path, 0.0
        self._cpu_time_before = self.cpu_time([])
        linux.write_file(f"{path}/memory.max", str(limit + KERNEL_MARGIN))

    def cpu_time(self, members: list[int]) -> float:
        return int(read_optional(f"{self._path}/cpu.stat").split()[1]) / 1e6 - self._cpu_time_before

    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        words = read_optional(f"{self._path}/memory.stat").split()
        return sum(int(words[words.index(name) + 1]) for name in (b"anon", b"shmem"))


class GvisorAccounting(Accounting):
    """gVisor counts the whole sandbox, in which only the agent runs besides the case. It limits no memory."""

    def __init__(
        self, members: Callable[[], list[int]], kill: Callable[[int], None], cpu_usage: int, memory: Callable[[], int]
    ) -> None:
        super().__init__(members, kill)
        self._cpu_usage, self._memory, self._cpu_time_before = cpu_usage, memory, 0.0
        self._mapped: dict[int, tuple[int, int]] = {}  # For each process, its size when last read, and its files'.
        self._cpu_time_before = self.cpu_time([])

    def cpu_time(self, members: list[int]) -> float:
        return int(os.pread(self._cpu_usage, 32, 0)) / 1e9 - time.process_time() - self._cpu_time_before

    def _resident_bytes(self, members: list[int]) -> int:
        """gVisor counts all of a mapped file once any of it is read, which adds 135 MiB to every JVM."""
        total = 0
        for pid in members:
            size = process_list.resident_pages(pid) * _PAGE
            size_before, mapped = self._mapped.get(pid, (_SMALL_PROCESS, 0))
            if abs(max(size, _SMALL_PROCESS) - size_before) > KERNEL_MARGIN:
                size, mapped = self._mapped[pid] = _read_mappings(pid)
                self.overcounted = max(self.overcounted, mapped)
            total += max(0, size - mapped)
        return total

    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        return self._memory()


class ProcessAccounting(Accounting):
    """On the host's kernel the agent has only /proc, so the host's figure for CPU time is the better one."""

    is_complete = False

    def __init__(self, members: Callable[[], list[int]]) -> None:
        super().__init__(members, lambda leader: process_list.kill(members))
        self._ticks: dict[int, int] = {}  # Each process's own, as last seen.

    def cpu_time(self, members: list[int]) -> float:
        with_children = 0
        for pid in members:
            if ticks := list(map(int, _status(str(pid))[11:15])):
                self._ticks[pid] = sum(ticks[:2])
                with_children += sum(ticks)
        return max(with_children, sum(self._ticks.values())) * _TICK

    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        rollups = [read_optional(f"/proc/{pid}/smaps_rollup").split() for pid in members]
        anonymous, shared = (
            sum(int(each[each.index(name) + 1]) << 10 for each in rollups if name in each)
            for name in (b"Pss_Anon:", b"Pss_Shmem:")
        )
        return anonymous + max(shared, file_bytes)  # The files may be what is shared.


def _status(name: str) -> list[bytes]:
    """Return the fields of /proc/NAME/stat from the state on, or none if it has ended."""
    return read_optional(f"/proc/{name}/stat").rpartition(b")")[2].split()


def _read_mappings(pid: int) -> tuple[int, int]:
    """Return a process's resident size, and how much of that is read-only mappings of files that still exist."""
    mappings = _READ_ONLY_MAPPING.findall(smaps := read_optional(f"/proc/{pid}/smaps"))
    of_files = sum(int(size) - int(copied) for path, size, copied in mappings if not path.endswith(b" (deleted)"))
    return sum(map(int, re.findall(rb"(?m)^Rss: +(\d+)", smaps))) << 10, of_files << 10


def _threads(pid: int) -> list[str]:
    try:
        return os.listdir(f"/proc/{pid}/task")
    except OSError:
        return []


def _used_bytes(path: bytes) -> int:
    try:
        disk = os.statvfs(path)
    except OSError:
        return 0
    return (disk.f_blocks - disk.f_bfree) * disk.f_bsize
