"""The CPU time and the memory of all the processes of one case, which each kernel counts in its own way."""

import os
import resource
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from fumehood.guest import linux, process_list
from fumehood.guest.users import read_optional

# A kernel's limit is this much higher than a case's, since it also counts page tables and the like.
KERNEL_MARGIN = 8 << 20

_PAGE = resource.getpagesize()
_TICK = 0.01


class Accounting(ABC):
    interval: float  # Seconds between samples.
    is_complete = True  # Whether the CPU time includes children that nobody waited for.

    def __init__(self, members: Callable[[], list[int]], kill: Callable[[int], None]) -> None:
        self.members, self.kill = members, kill

    @abstractmethod
    def cpu_time(self, members: list[int]) -> float: ...

    @abstractmethod
    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        """Return a bound on the memory in use that counts each shared page once."""

    def _small_peak(self, usage: linux.Rusage) -> int:
        """Estimate the peak of a program that stayed smaller than the agent."""
        return usage.page_faults * _PAGE or usage.peak_memory

    def memory(self, members: list[int], directories: tuple[bytes, ...]) -> int:
        """Return their resident memory, with the files in those `directories`, which are in memory too."""
        file_bytes = sum(_used_bytes(b"/proc/%d/root%b" % (pid, each)) for pid in members[:1] for each in directories)
        total = sum(map(process_list.resident_pages, members)) * _PAGE + file_bytes
        return total if len(members) < 2 and not file_bytes else min(total, self._without_sharing(members, file_bytes))

    def is_runnable(self, members: list[int]) -> bool:
        """Return whether any thread is running, or is waiting for a processor or a disk."""
        threads = (f"{pid}/task/{thread}" for pid in members for thread in _threads(pid))
        return any(_status(thread)[:1] in ([b"R"], [b"D"]) for thread in threads)

    def at_exit(self, leader: int) -> tuple[float, int]:
        """Return the CPU time, and the peak of the largest process."""
        usage = linux.rusage_of_zombie(leader)
        peak = usage.peak_memory
        if peak <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10:  # It inherited the agent's peak.
            peak = min(peak, self._small_peak(usage))
        return self.cpu_time([]) if self.is_complete else max(usage.cpu_time, self.cpu_time([])), peak


class CgroupAccounting(Accounting):
    """In a VM, the command's own cgroup counts and limits everything."""

    interval = 0.1

    def __init__(self, path: str, kill: Callable[[int], None], limit: int) -> None:
        super().__init__(lambda: list(map(int, read_optional(f"{path}/cgroup.procs").split())), kill)
        self._path = path
        linux.write_file(f"{path}/memory.max", str(limit + KERNEL_MARGIN))

    def cpu_time(self, members: list[int]) -> float:
        return int(read_optional(f"{self._path}/cpu.stat").split()[1]) / 1e6

    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        words = read_optional(f"{self._path}/memory.stat").split()
        return sum(int(words[words.index(name) + 1]) for name in (b"anon", b"shmem"))


class GvisorAccounting(Accounting):
    """gVisor counts the whole sandbox, in which only the agent runs besides the case. It limits no memory."""

    interval = 0.02

    def __init__(
        self, members: Callable[[], list[int]], kill: Callable[[int], None], cpu_usage: int, memory: Callable[[], int]
    ) -> None:
        super().__init__(members, kill)
        self._cpu_usage, self._memory, self._cpu_time_before = cpu_usage, memory, 0.0
        self._cpu_time_before = self.cpu_time([])

    def cpu_time(self, members: list[int]) -> float:
        return int(os.pread(self._cpu_usage, 32, 0)) / 1e9 - time.process_time() - self._cpu_time_before

    def _without_sharing(self, members: list[int], file_bytes: int) -> int:
        return self._memory()


class ProcessAccounting(Accounting):
    """On the host's kernel the agent has only /proc, so the host's figure for CPU time is the better one."""

    interval, is_complete = 0.05, False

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
        rollups = (read_optional(f"/proc/{pid}/smaps_rollup").split() for pid in members)
        return file_bytes + sum(int(each[each.index(b"Pss_Anon:") + 1]) << 10 for each in rollups if each)


def _status(name: str) -> list[bytes]:
    """Return the fields of /proc/NAME/stat from the state on, or none if it has ended."""
    return read_optional(f"/proc/{name}/stat").rpartition(b")")[2].split()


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
