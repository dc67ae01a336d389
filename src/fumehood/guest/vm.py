"""The workload in a VM, where the agent controls the whole kernel."""

import contextlib
import fcntl
import os
import resource
import struct
import time

from fumehood.guest import linux, network, rootfs
from fumehood.guest.minimal_imports import signal
from fumehood.guest.syscalls import Syscalls
from fumehood.guest.users import Reader, User, read_optional
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.accounting import Accounting

_RNDADDENTROPY = 0x40085203
_RNDRESEEDCRNG = 0x5207
_MAX_OPEN_FILES = 1 << 20

_CGROUPS = "/sys/fs/cgroup"
_WORKLOAD = f"{_CGROUPS}/workload"
# Memory that the workload cannot take from the agent and the kernel.
_RESERVE = 20 << 20

# Reduce the kernel's housekeeping, which would wake every idle clone.
_SYSCTLS = {"vm/compaction_proactiveness": "0", "vm/stat_interval": "120"}


class Cgroup(Group):
    _count = 0

    def __init__(self, workload_events: int) -> None:
        self._workload_events = workload_events
        self._uncounted_before = self._uncounted_kills()
        Cgroup._count += 1
        self.path = f"{_WORKLOAD}/{Cgroup._count}"
        os.mkdir(self.path)
        self._events = os.open(f"{self.path}/memory.events", os.O_RDONLY)
        self._members = os.open(f"{self.path}/cgroup.procs", os.O_WRONLY)

    def join(self, calls: Syscalls) -> None:
        calls.add("write", self._members, b"0", 1)
        calls.add("setpriority", os.PRIO_PROCESS, 0, 0)

    def kill(self, leader: int) -> None:
        os.kill(leader, signal.SIGKILL)
        linux.write_file(f"{self.path}/cgroup.kill", "1")

    def report(self, leader: int, status: int) -> Message:
        return {"out_of_memory": self.was_out_of_memory(status)}

    def was_out_of_memory(self, status: int) -> bool:
        was_killed_early = status == -signal.SIGKILL and self._uncounted_kills() > self._uncounted_before
        return was_killed_early or b"\noom_kill 0\n" not in os.pread(self._events, 4096, 0)

    def _uncounted_kills(self) -> int:
        """The kill of a process that still shares the agent's memory is counted in the agent's cgroup."""
        events = os.pread(self._workload_events, 4096, 0).split()
        return int(events[events.index(b"oom") + 1]) - int(events[events.index(b"oom_kill") + 1])

    def release(self) -> None:
        os.close(self._events)
        os.close(self._members)
        with contextlib.suppress(OSError):
            os.rmdir(self.path)


class VmWorkload(Workload):
    standby_is_adaptable = True

    def __init__(self) -> None:
        os.setpriority(os.PRIO_PROCESS, 0, -20)
        linux.mount("proc", "/proc", "proc")
        linux.mount("sysfs", "/sys", "sysfs")
        try:  # Without this option, a process that joins a cgroup waits for a machine-wide lock.
            linux.mount("cgroup", _CGROUPS, "cgroup2", 0, "favordynmods")
        except OSError:  # Linux before 6.0 lacks the option.
            linux.mount("cgroup", _CGROUPS, "cgroup2")
        for name, value in _SYSCTLS.items():
            linux.write_file(f"/proc/sys/{name}", value)
        network.bring_up_loopback()
        network.apply_docker_sysctls()
        resource.setrlimit(resource.RLIMIT_NOFILE, (_MAX_OPEN_FILES, _MAX_OPEN_FILES))
        self._random = os.open("/dev/urandom", os.O_WRONLY)

        self.mounts_device = os.stat("/dev/vdd").st_rdev
        os.mkdir(rootfs.SCRATCH)
        linux.mount("/dev/vdc", rootfs.SCRATCH, "ext4", linux.MS_NOATIME, "noinit_itable")
        rootfs.mount_overlay("redirect_dir=on")  # Lets a program rename a directory that came with the image.

        linux.write_file(f"{_CGROUPS}/cgroup.subtree_control", "+memory +pids")
        with contextlib.suppress(OSError):  # Nested containers use this. A small kernel may lack it.
            linux.write_file(f"{_CGROUPS}/cgroup.subtree_control", "+cpu")
        os.mkdir(_WORKLOAD)
        super().__init__(("cgroup", "mnt"))
        self.wait_for_init()
        linux.write_file(f"{_CGROUPS}/cgroup.procs", str(self.init))
        linux.write_file(f"{_WORKLOAD}/cgroup.subtree_control", "+memory")
        linux.write_file(f"{_WORKLOAD}/memory.max", str(linux.meminfo("MemAvailable") - _RESERVE))
        self._events = os.open(f"{_WORKLOAD}/memory.events", os.O_RDONLY)
        self._max_processes = 0

    def before_init(self) -> None:
        linux.write_file(f"{_WORKLOAD}/cgroup.procs", "0")
        linux.unshare(linux.CLONE_NEWCGROUP)

    def populate(self) -> None:
        rootfs.populate(dev_options="size=64m", terminal_options="mode=0620,gid=5")
        rootfs.mount_restricted("sysfs", "/sys", linux.MS_RDONLY)
        rootfs.mount_restricted("cgroup2", _CGROUPS, linux.MS_RDONLY)

    def refresh(self, hello: Message) -> None:
        entropy = bytes.fromhex(hello["entropy"])
        credited = bytearray(struct.pack("ii", 8 * len(entropy), len(entropy)) + entropy)
        fcntl.ioctl(self._random, _RNDADDENTROPY, credited)
        fcntl.ioctl(self._random, _RNDRESEEDCRNG)
        time.clock_settime_ns(time.CLOCK_REALTIME, hello["time_ns"])
        super().refresh(hello)
        if hello["max_processes"] != self._max_processes:
            self._max_processes = hello["max_processes"]
            linux.write_file(f"{_WORKLOAD}/pids.max", str(self._max_processes))

    def user(self, spec: str, read: Reader = read_optional) -> User:
        return User(spec, read)

    def is_empty(self) -> bool:
        with open(f"{_WORKLOAD}/pids.current", "rb", buffering=0) as file:
            return file.readall() == b"0\n"

    def new_group(self, *, is_ahead: bool = False) -> Group:
        return Cgroup(self._events)

    def members(self, group: Group) -> list[int]:
        assert isinstance(group, Cgroup)
        return list(map(int, read_optional(f"{group.path}/cgroup.procs").split()))

    def accounting(self, group: Group, memory_bytes: int) -> "Accounting":
        from fumehood.guest.accounting import CgroupAccounting

        assert isinstance(group, Cgroup)
        return CgroupAccounting(lambda: self.members(group), group.kill, group.path, memory_bytes)

    def kill_all(self) -> None:
        linux.write_file(f"{_WORKLOAD}/cgroup.kill", "1")
