"""What `/proc` tells about a process of ours."""

import os
import select
import subprocess
import time
from pathlib import Path

from fumehood.result import Usage


def innermost(pid: int) -> int:
    """The last of a chain of processes that each started one other."""
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split()
    except OSError:
        return pid
    return innermost(int(children[0])) if children else pid


def usage(pid: int) -> Usage:
    try:
        times = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:13]
        peak_kib = Path(f"/proc/{pid}/status").read_bytes().partition(b"VmHWM:")[2].split()[0]
    except (OSError, IndexError):
        return Usage()  # It has just died.
    return Usage(cpu_time=sum(map(int, times)) / os.sysconf("SC_CLK_TCK"), peak_memory_bytes=int(peak_kib) << 10)


def wait(process: subprocess.Popen[bytes], timeout: float) -> None:
    """Return as soon as it ends. `Popen.wait` with a timeout only polls, which costs milliseconds."""
    try:
        fd = os.pidfd_open(process.pid)
    except OSError:  # Clean-up must work with no descriptor to spare.
        time.sleep(timeout)
        return
    try:
        poller = select.poll()
        poller.register(fd, select.POLLIN)
        poller.poll(timeout * 1000)
    finally:
        os.close(fd)
