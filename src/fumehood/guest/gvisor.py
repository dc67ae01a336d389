"""The workload under gVisor, whose kernel accounts for memory but never refuses an allocation."""

import contextlib
import errno
import gc
import os
import resource
import select
import sys
import time
from collections.abc import Callable

from fumehood.guest import capabilities, linux, paths, process_list, rootfs, seccomp
from fumehood.guest.exits import Exits
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal, socket
from fumehood.guest.syscalls import Syscalls
from fumehood.guest.users import Reader, User, read_optional
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.accounting import Accounting

_JOBS, _CPU_ACCOUNTS = "/run/job", "/run/cpuacct"
# The agent and process 1, which gVisor counts among root's processes.
_SYSTEM_PROCESSES = 2
_MAX_HELPERS = 16
# See preload.c. Its files are in a layer of their own, so that no snapshot or built image has them.
_PRELOAD_LAYER, _PRELOAD_LIST, _PRELOAD = "/run/preload", "/etc/ld.so.preload", "/etc/.fumehood-preload.so"
_SETUID_ADDRESS = b"\0fumehood-setuid"
_NO_CACHE = "dentry_cache_limit=0"
# A killed process frees its memory slowly. Meanwhile, another is killed only if usage keeps growing.
_TIME_TO_FREE, _STILL_GROWING = 0.5, 32 << 20


class Cgroup(Group):
    """A cgroup under gVisor, which has only cgroup v1: there is no `cgroup.kill`, and the pids limit is unreliable."""

    def __init__(self, name: int) -> None:
        self._path = f"{_JOBS}/{name}"
        self.out_of_memory = self.is_released = self.is_case = False
        os.mkdir(self._path)
        self._members = self.open_members()

    def open_members(self) -> int:
        return os.open(f"{self._path}/cgroup.procs", os.O_WRONLY)

    def members(self) -> list[int]:
        with open(f"{self._path}/cgroup.procs") as lines:
            return [int(line) for line in lines]

    def join(self, calls: Syscalls) -> None:
        calls.add("write", self._members, b"0", 1)

    def kill(self, leader: int) -> None:
        process_list.kill_one(-leader)  # Kill the process group at once: the agent has no priority over a fork bomb.
        process_list.kill_one(leader)
        process_list.kill(self.members)

    def report(self, leader: int, status: int) -> Message:
        return {"out_of_memory": self.out_of_memory, **linux.usage_of_zombie(leader)}

    def was_out_of_memory(self, status: int) -> bool:
        return self.out_of_memory

    def on_resize(self) -> None:
        """Send SIGWINCH to every member, since gVisor neither sends it nor reports the foreground process group."""
        for pid in self.members():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGWINCH)

    def release(self) -> None:
        os.close(self._members)
        self.is_released = True

    def remove(self) -> bool:
        with contextlib.suppress(OSError):
            os.rmdir(self._path)
            return True
        return False


class ContainerUser(User):
    def __init__(self, spec: str, read: Reader, max_processes: int, confinement: Syscalls) -> None:
        super().__init__(spec, read)
        self._confinement = confinement
        # gVisor keeps counting this process as root's.
        self._process_limit = max_processes + (-1 if self.uid else _SYSTEM_PROCESSES)

    def become(self, calls: Syscalls) -> None:
        """Drop privileges. Root keeps Docker's capabilities, so it cannot reach the agent or leave its cgroup."""
        calls.set_rlimit(resource.RLIMIT_NPROC, self._process_limit, self._process_limit)
        calls.extend(self._confinement)
        super().become(calls)
        capabilities.keep_only(calls, 0 if self.uid else capabilities.DOCKER)


class GvisorWorkload(Workload):
    needs_monitoring = caps_stack = True

    def __init__(self, config: Message) -> None:
        os.sched_setaffinity(0, range(config["cpus"]))  # This only makes programs see that many CPUs.
        _shrink_checkpoints()
        has_suid, self._cpus = bool(config.get("has_suid")), config["cpus"]
        self._confinement = capabilities.confinement(
            seccomp.no_namespaces_filter(), capabilities.DOCKER, in_new_namespace=False, allows_setuid=has_suid
        )
        self._preloads = not has_suid and _add_preload_layer()
        rootfs.mount_overlay("", f"{_PRELOAD_LAYER}:{rootfs.IMAGE}" if self._preloads else rootfs.IMAGE)
        if config.get("restore_owners"):
            rootfs.restore_owners()
        os.mkdir(_JOBS)
        linux.mount("cgroup", _JOBS, "cgroup", 0, "job")
        self._groups: list[Cgroup] = []
        self._group_count = self._max_processes = 0
        self._memory_bytes = config["memory_bytes"]
        self._last_kill = -_TIME_TO_FREE, 0
        self._cpu_usage: int | None = None
        super().__init__()
        self.wait_for_init()
        # A new command shares the agent's memory until it executes, so the workload must not be able to trace it.
        linux.prctl(linux.PR_SET_DUMPABLE, 0)
        self._max_memory = _unreclaimable_memory() + self._memory_bytes

    def populate(self) -> None:
        rootfs.populate("size=8m", "", f"size={self._memory_bytes}", _NO_CACHE)
        rootfs.expose_mounts()
        # Reuse the agent's /sys, since each file system in a checkpoint slows its restore.
        os.makedirs("/sys", exist_ok=True)
        linux.mount("../sys", "/sys", flags=linux.MS_BIND)
        rootfs.show_limits("/sys/fs/cgroup", self._memory_bytes, self._cpus)

    def listen(self, loop: Loop, exits: Exits) -> None:
        def on_connection() -> None:
            fd, _ = listener._accept()  # type: ignore[attr-defined]
            if len(waiting) == _MAX_HELPERS:
                loop.ignore(oldest := waiting.pop(0))
                os.close(oldest)
            waiting.append(fd)
            loop.watch(fd, select.EPOLLIN, lambda: on_request(fd))

        def on_request(fd: int) -> None:
            waiting.remove(fd)
            loop.ignore(fd)
            self._run_setuid(fd, exits)

        waiting: list[int] = []
        if self._preloads:
            listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            listener.bind(_SETUID_ADDRESS)
            listener.listen()
            loop.watch(listener.fileno(), select.EPOLLIN, lambda: _quietly(on_connection))

    def _run_setuid(self, connection: int, exits: Exits) -> None:
        """If this fails, the caller runs on without privileges."""
        from fumehood.guest import setuid

        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            request, calls, confinement = setuid.Request(connection, stack), Syscalls(), Syscalls()
            if (group := self._members()[request.pid]).is_case:  # The program would run outside its namespaces.
                return
            self.enter(calls)
            calls.add("write", (members := group.open_members()), b"0", 1)
            stack.callback(os.close, members)
            self.user("0", lambda path: b"").become(confinement)
            if (pid := self.start_process(os.fork)) == 0:
                try:
                    gc.disable()  # As in `ForkedChild`.
                    sys.meta_path.clear()
                    setuid.monitor(request, calls, confinement)
                finally:
                    os._exit(126)

            def reap(status: int) -> None:
                os.waitpid(pid, 0)

            exits.watch(pid, reap)

    def refresh(self, hello: Message) -> None:
        """Apply the new process limit. The clock and the random numbers already come from the host."""
        super().refresh(hello)
        if hello["max_processes"] != self._max_processes:
            self._max_processes = hello["max_processes"]
            for pid in self._members():
                try:  # noqa: SIM105  (contextlib is slow to import.)
                    resource.prlimit(pid, resource.RLIMIT_NPROC, (self._max_processes + _SYSTEM_PROCESSES,) * 2)
                except (PermissionError, ProcessLookupError):  # A snapshot's process keeps a limit that was lower.
                    pass

    def user(self, spec: str, read: Reader = read_optional) -> User:
        return ContainerUser(spec, read, self._max_processes, self._confinement)

    def is_empty(self) -> bool:
        return self.sync_helpers.keys() >= self._members().keys()

    def start_process(self, start: Callable[[], int]) -> int:
        """First restart init if it has died. Unlike Linux, gVisor lets the workload kill its process 1."""
        try:
            return super().start_process(start)
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
        os.waitpid(self.init, os.WNOHANG)
        self.start_init()
        return super().start_process(start)

    def new_group(self, *, is_ahead: bool = False) -> Group:
        self._groups = [group for group in self._groups if not (group.is_released and group.remove())]
        self._group_count += 1
        self._groups.append(Cgroup(self._group_count))
        return self._groups[-1]

    def members(self, group: Group) -> list[int]:
        assert isinstance(group, Cgroup)
        return group.members() if group in self._groups else []

    def accounting(self, group: Group, memory_bytes: int) -> "Accounting":
        from fumehood.guest.accounting import GvisorAccounting

        def memory() -> int:
            return _unreclaimable_memory() - int(self._max_memory - self._memory_bytes)

        assert isinstance(group, Cgroup)
        group.is_case = True
        if self._cpu_usage is None:
            os.mkdir(_CPU_ACCOUNTS)
            linux.mount("cgroup", _CPU_ACCOUNTS, "cgroup", 0, "cpuacct")
            self._cpu_usage = os.open(f"{_CPU_ACCOUNTS}/cpuacct.usage", os.O_RDONLY)
        return GvisorAccounting(group.members, group.kill, self._cpu_usage, memory)

    def kill_all(self) -> None:
        process_list.kill(self._members)

    def enforce_limits(self) -> None:
        memory, processes = linux.memory_and_processes()  # The first counts mapped files, and stops at the limit.
        if processes > self._max_processes + _SYSTEM_PROCESSES + _MAX_HELPERS:
            # RLIMIT_NPROC counts each user separately, and root can start processes as many users.
            for pid in sorted(self._members())[self._max_processes :]:
                process_list.kill_one(pid)
        if memory >= self._memory_bytes and (used := _unreclaimable_memory()) > self._max_memory:
            self._free_memory(used)

    def _free_memory(self, used: int) -> None:
        """Kill the largest process, as Linux's OOM killer would."""
        killed_at, used_at_kill = self._last_kill
        if time.monotonic() - killed_at < _TIME_TO_FREE and used < used_at_kill + _STILL_GROWING:
            return
        members = self._members()
        if victim := process_list.largest(members):
            members[victim].out_of_memory = True
            process_list.kill_one(victim)
            self._last_kill = time.monotonic(), used

    def _members(self) -> dict[int, Cgroup]:
        return {pid: group for group in self._groups for pid in group.members()}


def _shrink_checkpoints() -> None:
    """Drop the cgroup mounts that nothing uses, and the cache of /proc. Decoding them would slow every restore."""
    with contextlib.suppress(OSError):
        for name in os.listdir("/sys/fs/cgroup"):
            linux.unmount(f"/sys/fs/cgroup/{name}")
    linux.unmount("/proc")
    linux.mount("proc", "/proc", "proc", 0, _NO_CACHE)


def _add_preload_layer() -> bool:
    """An image that has its own list keeps it."""
    if not paths.is_directory(f"{rootfs.IMAGE}/etc") or os.path.lexists(rootfs.IMAGE + _PRELOAD_LIST):
        return False
    os.makedirs(f"{_PRELOAD_LAYER}/etc")
    with open(os.path.join(os.path.dirname(__file__), "preload.so"), "rb", buffering=0) as file:
        rootfs.write_new(_PRELOAD_LAYER + _PRELOAD, file.readall())
    rootfs.write_new(_PRELOAD_LAYER + _PRELOAD_LIST, f"{_PRELOAD}\n".encode())
    return True


def _quietly(function: Callable[[], None]) -> None:
    with contextlib.suppress(OSError):
        function()


def _unreclaimable_memory() -> int:
    """Return the memory in use without mapped files, which the host can drop. This is slower than `sysinfo`."""
    return linux.meminfo("AnonPages")
