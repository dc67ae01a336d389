"""The workload under gVisor, whose kernel counts memory but never refuses any."""

import contextlib
import errno
import os
import resource
import time

from fumehood.guest import capabilities, linux, process_list, rootfs, seccomp
from fumehood.guest.minimal_imports import signal
from fumehood.guest.users import User
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

_JOBS = "/run/job"
# The agent and process 1, which gVisor counts among root's processes.
_OWN_PROCESSES = 2
_MAX_HELPERS = 16
_FILTER = seccomp.no_namespaces_filter()
# A killed process gives its memory back slowly. Until then, only further growth costs another its life.
_TIME_TO_FREE, _STILL_GROWING = 0.5, 32 << 20


class Cgroup(Group):
    """gVisor has only the first version of cgroups, which cannot kill, and whose limit on processes is unreliable."""

    def __init__(self, name: int) -> None:
        self._path = f"{_JOBS}/{name}"
        self.out_of_memory = self.is_released = False
        os.mkdir(self._path)

    def members(self) -> list[int]:
        with open(f"{self._path}/cgroup.procs") as lines:
            return [int(line) for line in lines]

    def join(self) -> None:
        linux.write_file(f"{self._path}/cgroup.procs", "0")

    def kill(self, first: int) -> None:
        process_list.kill_one(
            -first
        )  # Its process group at one stroke, since the agent has no priority over a fork bomb.
        process_list.kill_one(first)
        process_list.kill(self.members)

    def report(self, first: int) -> Message:
        return {"out_of_memory": self.out_of_memory, **linux.usage_of_ended(first)}

    def on_resize(self) -> None:
        """gVisor tells nobody, and does not say who is in the foreground."""
        for pid in self.members():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGWINCH)

    def release(self) -> None:
        self.is_released = True

    def remove(self) -> bool:
        with contextlib.suppress(OSError):
            os.rmdir(self._path)
            return True
        return False


class ContainerUser(User):
    def __init__(self, spec: str, max_processes: int) -> None:
        super().__init__(spec)
        # This process stays counted as root's.
        self._most = max_processes + (-1 if self.uid else _OWN_PROCESSES)

    def become(self) -> None:
        """Root gets what Docker gives it, and so cannot reach the agent or leave its cgroup."""
        resource.setrlimit(resource.RLIMIT_NPROC, (self._most, self._most))
        linux.set_seccomp_filter(_FILTER)
        capabilities.bound(capabilities.DOCKER)
        super().become()
        capabilities.keep(0 if self.uid else capabilities.DOCKER)


class GvisorWorkload(Workload):
    has_standby = is_patrolled = True

    def __init__(self, shape: Message) -> None:
        os.sched_setaffinity(0, range(shape["cpus"]))  # Only so that programs count that many.
        rootfs.mount_overlay("")
        if shape.get("restore_owners"):
            rootfs.restore_owners()
        os.mkdir(_JOBS)
        linux.mount("cgroup", _JOBS, "cgroup", 0, "job")
        self._groups: list[Cgroup] = []
        self._made = self._max_processes = 0
        self._memory_bytes = shape["memory_bytes"]
        self._last_kill = -_TIME_TO_FREE, 0
        super().__init__()
        self.wait_for_init()
        self._max_memory = _unreclaimable_memory() + self._memory_bytes

    def populate(self) -> None:
        rootfs.populate("size=8m", "", f"size={self._memory_bytes}")
        rootfs.show_mounts()
        # The agent's own, since each file system in a checkpoint slows its restore.
        os.makedirs("/sys", exist_ok=True)
        linux.mount("../sys", "/sys", flags=linux.MS_BIND)

    def refresh(self, hello: Message) -> None:
        """The time and random numbers are the host's already."""
        super().refresh(hello)
        if hello["max_processes"] != self._max_processes:
            self._max_processes = hello["max_processes"]
            for pid in self._members():  # The waiting Python.
                resource.prlimit(pid, resource.RLIMIT_NPROC, (self._max_processes + _OWN_PROCESSES,) * 2)

    def user(self, spec: str) -> User:
        return ContainerUser(spec, self._max_processes)

    def fork(self) -> int:
        """Unlike Linux, gVisor lets the workload kill its process 1, and so its namespace. It then gets another."""
        try:
            return super().fork()
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
        os.waitpid(self.init, os.WNOHANG)
        self.start_init()
        return super().fork()

    def new_group(self) -> Group:
        self._groups = [group for group in self._groups if not (group.is_released and group.remove())]
        self._made += 1
        self._groups.append(Cgroup(self._made))
        return self._groups[-1]

    def kill_all(self) -> None:
        process_list.kill(self._members)

    def patrol(self) -> None:
        memory, processes = linux.memory_and_processes()
        if processes > self._max_processes + _OWN_PROCESSES + _MAX_HELPERS:  # Root has started them as many users.
            for pid in sorted(self._members())[self._max_processes :]:
                process_list.kill_one(pid)
        if memory > self._max_memory and (used := _unreclaimable_memory()) > self._max_memory:
            self._free_memory(used)

    def _free_memory(self, used: int) -> None:
        """As Linux would."""
        killed_at, used_then = self._last_kill
        if time.monotonic() - killed_at < _TIME_TO_FREE and used < used_then + _STILL_GROWING:
            return
        members = self._members()
        if victim := process_list.largest(members):
            members[victim].out_of_memory = True
            process_list.kill_one(victim)
            self._last_kill = time.monotonic(), used

    def _members(self) -> dict[int, Cgroup]:
        return {pid: group for group in self._groups for pid in group.members()}


def _unreclaimable_memory() -> int:
    """Less the mapped files, which the host can drop, and which are slower to count."""
    with open("/proc/meminfo") as lines:
        mapped = next(int(line.split()[1]) << 10 for line in lines if line.startswith("Mapped:"))
    return linux.memory_and_processes()[0] - mapped
