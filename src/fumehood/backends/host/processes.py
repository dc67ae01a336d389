"""Information from `/proc` about the processes that fumehood starts."""

import functools
import os
import select
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import programs, syscalls
from fumehood.model.result import Usage


class ProcessId(NamedTuple):
    """A process, not necessarily a child. `started` distinguishes it from a later process with the same pid."""

    pid: int
    started: str

    @classmethod
    def of(cls, pid: int) -> "ProcessId":
        return cls(pid, f"{_boot_id()} {programs.start_time(pid) or 'ended'}")

    @property
    def is_alive(self) -> bool:
        return self.started == f"{_boot_id()} {programs.start_time(self.pid)}"


@functools.cache
def _boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def children(pid: int) -> list[int]:
    found: list[int] = []
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb") as file:
                found += map(int, file.read().split())
    return found


def usage(pid: int, memory: str = "VmHWM") -> Usage:
    try:
        times = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:15]
        peak_kib = Path(f"/proc/{pid}/status").read_bytes().partition(f"{memory}:".encode())[2].split()[0]
    except (OSError, IndexError):
        return Usage()  # The process has just exited.
    return Usage(cpu_time=sum(map(int, times)) / os.sysconf("SC_CLK_TCK"), peak_memory_bytes=int(peak_kib) << 10)


def cpu_time_of_tree(pid: int) -> float:
    return usage(pid).cpu_time + sum(map(cpu_time_of_tree, children(pid)))


def wait(process: subprocess.Popen[bytes], timeout: float) -> None:
    """Wait until the process exits or `timeout` passes. `Popen.wait` polls instead, which costs milliseconds."""
    try:
        fd = syscalls.pidfd_open(process.pid)
    except OSError:  # Clean-up must work even when descriptors have run out.
        time.sleep(timeout)
        return
    try:
        poller = select.poll()
        poller.register(fd, select.POLLIN)
        poller.poll(timeout * 1000)
    finally:
        os.close(fd)
