"""The `case` request: one process of a judge, which can see nothing that an earlier one left.

The agent measures it and enforces its memory limit. The host enforces its time limits, since only the host can tell
running from waiting for a processor.
"""

import os
import re
import resource
import time

from fumehood.guest import capabilities, inline, linux, rootfs, seccomp
from fumehood.guest.command import SpawnedChild
from fumehood.guest.exits import Exits
from fumehood.guest.minimal_imports import signal
from fumehood.guest.syscalls import AT_FDCWD, Syscalls
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Message

_SCRATCH_DIRECTORIES = (b"/tmp", b"/dev/shm")
_MOUNT_FLAGS = {b"nosuid": linux.MS_NOSUID, b"nodev": linux.MS_NODEV, b"noexec": linux.MS_NOEXEC}
_PROGRESS_INTERVAL = 0.05
# gVisor gives a program at most this much stack. See stack.c.
_GVISOR_STACK, _STACK_LIBRARY = 128 << 20, "/dev/.stack.so"


class Cases:
    """Starts cases, with the system calls that they all share."""

    def __init__(self, workload: Workload, exits: Exits) -> None:
        self.workload, self.exits = workload, exits
        self.confinement = Syscalls()
        self.confinement.add("prctl", capabilities.PR_SET_NO_NEW_PRIVS, 1)
        if workload.has_keyrings:  # A user's keys outlast its processes.
            capabilities.add_filter(self.confinement, seccomp.no_keyrings_filter())
        workload.wait_for_init()
        self.read_only_mounts = _read_only_mounts(workload.init)
        self._has_stack_library = False

    def start(self, request: Message) -> "CaseChild":
        if request.get("isolated") and self.workload.caps_stack and request["memory_bytes"] > _GVISOR_STACK:
            self._install_stack_library()
            request = request | {"env": request["env"] | {"LD_PRELOAD": _STACK_LIBRARY}}
        return CaseChild(self, request, inline.enter(self.workload, request))

    def _install_stack_library(self) -> None:
        if not self._has_stack_library:
            with open(os.path.join(os.path.dirname(__file__), "stack.so"), "rb", buffering=0) as file:
                rootfs.write_new(f"/proc/{self.workload.init}/root{_STACK_LIBRARY}", file.readall())
            self._has_stack_library = True


def _read_only_mounts(init: int) -> Syscalls:
    """Return the calls that give a process namespaces of its own, in which no file can be written."""
    calls = Syscalls()
    calls.add("unshare", linux.CLONE_NEWNS | linux.CLONE_NEWIPC)
    with open(f"/proc/{init}/mountinfo", "rb") as lines:
        for mount, _, source in (line.partition(b" - ") for line in lines):
            escaped, options = mount.split()[4], mount.split()[5].split(b",")
            target = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), escaped)
            stores_nothing = source.split()[0] in (b"proc", b"sysfs", b"devpts", b"devtmpfs")
            if b"rw" in options and not stores_nothing and target != b"/dev/shm":
                flags = sum(flag for name, flag in _MOUNT_FLAGS.items() if name in options)
                calls.add("mount", 0, target, 0, linux.MS_REMOUNT | linux.MS_BIND | linux.MS_RDONLY | flags)
    return calls


class CaseChild(SpawnedChild):
    """An `isolated` one starts in an empty /tmp, and can write only there and in /dev/shm. A compiler is not."""

    def __init__(self, cases: Cases, request: Message, user: User) -> None:
        self._cases, self._limit = cases, request["memory_bytes"]
        group = cases.workload.new_group()
        self._accounting = cases.workload.accounting(group, self._limit)
        self._peak, self._asleep, self._cpu_time = 0, 0.0, 0.0
        self._sampled_at = self._reported_at = time.monotonic()
        super().__init__(cases.workload, cases.exits, request, user, group)

    def _set_up(self, calls: Syscalls) -> None:
        super()._set_up(calls)
        if self._request.get("isolated"):
            calls.extend(self._cases.read_only_mounts)
            for target in _SCRATCH_DIRECTORIES:
                options = b"mode=1777,size=%d" % (2 * self._limit)  # So that its memory runs out first.
                calls.add("mount", b"tmpfs", target, b"tmpfs", linux.MS_NOSUID | linux.MS_NODEV, options)
            calls.add("chdir", _SCRATCH_DIRECTORIES[0])
            for name in self._request.get("links", ()):
                target = os.fsencode(os.path.join(self._request["cwd"], name))
                calls.add("symlinkat", target, AT_FDCWD, os.fsencode(name))
            hard = resource.getrlimit(resource.RLIMIT_STACK)[1]
            stack = self._limit if hard == resource.RLIM_INFINITY else min(hard, self._limit)
            calls.set_rlimit(resource.RLIMIT_STACK, stack, stack)
        calls.extend(self._cases.confinement)

    def _become_user(self, calls: Syscalls) -> None:
        super()._become_user(calls)
        # A process that keeps forking can outrun a list of pids, but not this.
        calls.add("kill", -1, signal.SIGKILL, may_fail=True)

    def time_to_next_sample(self) -> float:
        return max(0.0, self._sampled_at + self._accounting.interval - time.monotonic())

    def sample(self, *, is_held_up: bool) -> Message | None:
        """Measure it, and return a message for the host if one is due. It `is_held_up` if it may wait for the host."""
        now, accounting = time.monotonic(), self._accounting
        members = accounting.members()
        scratch = _SCRATCH_DIRECTORIES if self._request.get("isolated") and self.has_reported() else ()
        self._peak = max(self._peak, accounting.memory(members, scratch) if self.has_reported() else 0)
        if self._peak > self._limit:
            self.kill()
        before, self._cpu_time = self._cpu_time, max(self._cpu_time, accounting.cpu_time(members))
        if not is_held_up and not accounting.is_runnable(members):
            self._asleep += max(0.0, now - self._sampled_at - (self._cpu_time - before))
        self._sampled_at = now
        if now - self._reported_at < _PROGRESS_INTERVAL:
            return None
        self._reported_at = now
        return self.progress()

    def progress(self) -> Message:
        figures = {"cpu_time": self._cpu_time, "asleep": self._asleep, "peak_memory": self._peak}
        return {"progress": figures | {"is_complete": self._accounting.is_complete}}

    def kill(self) -> None:
        self._accounting.kill(self.pid)

    def _on_exited(self, status: int) -> None:
        cpu_time, peak = self._accounting.at_exit(self.pid)
        self._cpu_time, self._peak = max(self._cpu_time, cpu_time), max(self._peak, peak)
        self.kill()
        super()._on_exited(status)
