"""Removes all that a sandbox had on the host, knowing only its directory.

A cell's watchdog runs this file as a script once the caller has died, so it imports only the standard library.
"""

import contextlib
import glob
import os
import shutil
import signal
import sys
import time

# Far above any account, subordinate range or container that systemd hands out. A pid is added to it.
FIRST_UID = 0x7000_0000
LAST_UID = FIRST_UID + (1 << 22)
# A file of this name in a cell lists the cgroups that may have been made for it.
CGROUPS = "cgroups"

_PATIENCE = 10.0


def cgroup_name(resources_id: str) -> str:
    return f"fumehood-{resources_id}"


def release(directory: str) -> None:
    """Safe to repeat, and to run in several processes at once. The directory goes last, as the reminder."""
    with contextlib.suppress(FileNotFoundError), open(os.path.join(directory, CGROUPS), "rb") as listed:
        for top in map(os.fsdecode, listed.read().split(b"\0")):
            if os.path.basename(top) == cgroup_name(os.path.basename(directory)):
                _remove_cgroups(top)
    shutil.rmtree(directory, ignore_errors=True)
    if os.path.exists(directory):
        # A VMM that was taken over may have locked its own directories.
        for parent, children, _ in os.walk(directory):
            for child in (os.path.join(parent, name) for name in children):
                with contextlib.suppress(OSError):
                    if not os.path.islink(child):
                        os.chmod(child, 0o700)
        shutil.rmtree(directory, ignore_errors=True)


def evict(directory: str) -> None:
    """Kill a VMM that outlived its watchdog too, as one with a uid of its own can.

    It is known by its working directory, since a recorded pid may have been used again.
    """
    inside = set()
    for parent, _, _ in os.walk(directory):
        with contextlib.suppress(OSError):
            inside.add(os.stat(parent)[1:3])  # The inode and the device.
    for process in glob.glob("/proc/[0-9]*"):
        with contextlib.suppress(OSError):
            if os.stat(f"{process}/cwd")[1:3] in inside and os.stat(process).st_uid >= FIRST_UID:
                os.kill(int(os.path.basename(process)), signal.SIGKILL)


def _remove_cgroups(top: str) -> None:
    try:
        os.rmdir(top)
    except OSError:
        for cgroup, _, _ in os.walk(top, topdown=False):
            _remove_cgroup(cgroup)


def _remove_cgroup(path: str) -> None:
    deadline = time.monotonic() + _PATIENCE
    while os.path.exists(path) and time.monotonic() < deadline:
        try:
            os.rmdir(path)
        except OSError:
            with contextlib.suppress(OSError), open(f"{path}/cgroup.procs") as members:
                for pid in map(int, members):
                    if pid:  # 0 stands for a process in another namespace.
                        os.kill(pid, signal.SIGKILL)
            time.sleep(0.005)


def _after_the_caller(directory: str) -> None:
    """Kill the watchdog's process group, which the VMM is in, from just outside it."""
    group = os.getpgrp()
    if os.fork():
        os.wait()
        return
    os.setsid()
    os.killpg(group, signal.SIGKILL)
    time.sleep(0.05)  # Lets a jailer that was in the middle of making something die.
    release(directory)


if __name__ == "__main__":
    _after_the_caller(sys.argv[1])
