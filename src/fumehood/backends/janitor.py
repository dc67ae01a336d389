"""Removes everything that a sandbox had on the host, given only its directory.

A sandbox's watchdog runs this file as a script once the caller has died, so it imports only the standard library. Do
not move this file or change its command line: the watchdogs of sandboxes that an older server left running execute it
by its path.
"""

import contextlib
import glob
import os
import shutil
import signal
import sys
import time

# A VMM's uid is this plus a pid. It is far above any account, subordinate range or container of systemd's.
FIRST_UID = 0x7000_0000
LAST_UID = FIRST_UID + (1 << 22)
# This file in a sandbox's directory lists the cgroups that may have been created for it.
CGROUPS = "cgroups"

_TIMEOUT = 10.0


def cgroup_name(resources_id: str) -> str:
    return f"fumehood-{resources_id}"


def release(directory: str) -> None:
    """Remove the cgroups and then the directory, which marks unfinished work. Repeated or concurrent calls are safe."""
    with contextlib.suppress(FileNotFoundError), open(os.path.join(directory, CGROUPS), "rb") as listed:
        for top in map(os.fsdecode, listed.read().split(b"\0")):
            if os.path.basename(top) == cgroup_name(os.path.basename(directory)):
                _remove_cgroups(top)
    shutil.rmtree(directory, ignore_errors=True)
    if os.path.exists(directory):
        # A compromised VMM may have removed the permissions from its own directories.
        for parent, children, _ in os.walk(directory):
            for child in (os.path.join(parent, name) for name in children):
                with contextlib.suppress(OSError):
                    if not os.path.islink(child):
                        os.chmod(child, 0o700)
        shutil.rmtree(directory, ignore_errors=True)


def kill_stray_vmm(directory: str) -> None:
    """Kill a VMM that outlived its watchdog too, which one with its own uid can do.

    It is identified by its working directory, since a recorded pid may have been reused.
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
    deadline = time.monotonic() + _TIMEOUT
    while os.path.exists(path) and time.monotonic() < deadline:
        try:
            os.rmdir(path)
        except OSError:
            with contextlib.suppress(OSError), open(f"{path}/cgroup.procs") as members:
                for pid in map(int, members):
                    if pid:  # 0 stands for a process in another namespace.
                        os.kill(pid, signal.SIGKILL)
            time.sleep(0.005)


def _main(directory: str) -> None:
    """Kill the watchdog's process group, which includes the VMM, from a child outside it. Then clean up."""
    group = os.getpgrp()
    if os.fork():
        os.wait()
        return
    os.setsid()
    os.killpg(group, signal.SIGKILL)
    time.sleep(0.05)  # Give a jailer that was creating something time to die.
    release(directory)


if __name__ == "__main__":
    _main(sys.argv[1])
