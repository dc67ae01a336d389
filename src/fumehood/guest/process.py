"""The workload on the host's kernel: few capabilities, a seccomp filter, and the host's cgroups if there are any.

Here the agent is part of the security boundary. It keeps more capabilities, so no command can trace it or its helpers.
"""

import os
import resource

from fumehood.guest import capabilities, linux, network, process_list, rootfs, seccomp
from fumehood.guest.minimal_imports import signal
from fumehood.guest.reporting import RequestError
from fumehood.guest.syscalls import Syscalls
from fumehood.guest.users import Reader, User, read_optional
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.accounting import Accounting

_PR_SET_PDEATHSIG = 1
_CONFINEMENT = capabilities.confinement(
    seccomp.confining_filter(), capabilities.OWNERS | capabilities.IDS, in_new_namespace=True
)
_NAMESPACES = linux.CLONE_NEWUSER | linux.CLONE_NEWNS | linux.CLONE_NEWUTS | linux.CLONE_NEWIPC | linux.CLONE_NEWNET
_BYTES_PER_INODE = 8192
_MAX_STACKS = 256
# These files in /proc describe the host, and no program needs them.
_MASKED = ("cmdline", "keys", "key-users", "timer_list", "sched_debug", "latency_stats", "kallsyms", "interrupts")
_UNUSED = ("Buffers", "Cached", "SwapCached", "Active", "Inactive", "SwapTotal", "SwapFree", "Shmem", "SReclaimable")


class NamespaceGroup(Group):
    """A group that is identified by its cgroup namespace, which no member can leave or replace."""

    def __init__(self, workload: "ProcessWorkload", is_ahead: bool) -> None:
        self._workload, self._is_ahead = workload, is_ahead
        self._kills_before = workload.memory_kills()
        self.data_bytes: int | None = None  # In place of the sandbox's own RLIMIT_DATA.

    def join(self, calls: Syscalls) -> None:
        self._workload.limit_process(calls, self.data_bytes)
        if not self._is_ahead:
            self._workload.limit_processors(calls)
        calls.add("unshare", linux.CLONE_NEWCGROUP)

    def kill(self, leader: int) -> None:
        namespace = _cgroup_namespace(leader)
        process_list.kill_one(leader)
        if namespace not in (None, _cgroup_namespace(os.getpid())):
            process_list.kill(
                lambda: (pid for pid in reversed(process_list.all_pids()) if _cgroup_namespace(pid) == namespace)
            )

    def report(self, leader: int, status: int) -> Message:
        return {"out_of_memory": self.was_out_of_memory(status), **linux.usage_of_zombie(leader)}

    def was_out_of_memory(self, status: int) -> bool:
        return self._workload.memory_kills() > self._kills_before


def _cgroup_namespace(pid: int) -> str | None:
    """Return the process's cgroup namespace. If its main thread has exited, only the other threads show it."""
    try:
        threads = os.listdir(f"/proc/{pid}/task")
    except OSError:
        return None
    for thread in threads:
        try:
            return os.readlink(f"/proc/{pid}/task/{thread}/ns/cgroup")
        except OSError:
            continue
    return None


class ConfinedUser(User):
    """A user in a range of `id_count` host ids. Without a range there is one id, which owns all files."""

    def __init__(self, spec: str, read: Reader, id_count: int, max_processes: int | None) -> None:
        super().__init__(spec, read)
        self._is_mapped, self._max_processes = bool(id_count), max_processes
        if id_count and max(self.uid, *self.groups) >= id_count:
            raise RequestError(f"ids on this backend are below {id_count}")

    @property
    def owner(self) -> tuple[int, int]:
        return super().owner if self._is_mapped else (0, 0)

    def become(self, calls: Syscalls) -> None:
        if self._max_processes:
            # The kernel counts each user's processes in each namespace, and the agent and process 1 are root's.
            _lower_rlimit(calls, resource.RLIMIT_NPROC, self._max_processes + (0 if self.owner[0] else 2))
        if self.owner != (self.uid, self.gid):  # A nested user namespace maps the one id to this user.
            # Otherwise the workload, which owns that namespace, could trace us.
            calls.add("prctl", linux.PR_SET_DUMPABLE, 0)
            calls.add("unshare", linux.CLONE_NEWUSER)
            calls.write_file("/proc/self/uid_map", f"{self.uid} 0 1")
            calls.write_file("/proc/self/gid_map", f"{self.gid} 0 1")
        calls.extend(_CONFINEMENT)
        if self._is_mapped:
            super().become(calls)
        # Where only an rlimit counts processes, each user that root could become would have as many again.
        of_root = capabilities.OWNERS | capabilities.IDS * (self._is_mapped and not self._max_processes)
        capabilities.keep_only(calls, 0 if self.uid else of_root)


class ProcessWorkload(Workload):
    files_take_memory = True
    has_tun = False

    def __init__(self, config: Message) -> None:
        """`config` has the limits, the id range, and descriptors of the cgroup files that the host opened."""
        self._config = config
        self._cgroup = config["cgroup"]
        self.needs_monitoring = "memory_limit" in self._cgroup
        self._memory_bytes = self._memory_limit = config["memory_bytes"]  # For processes, and with the files.
        self.max_case_bytes = config["memory_bytes"]
        self._agent_kills = self._max_processes = 0
        for fd in config["inherited"]:
            os.set_inheritable(fd, False)
        _reset_inherited_state()
        self._id_count: int = config["ids"][1] if config["ids"] else 0
        if self._id_count:
            _enter_user_namespace(*config["ids"])
            network.bring_up_loopback()
        network.apply_docker_sysctls(last_group=max(0, self._id_count - 1))
        os.makedirs(rootfs.SCRATCH, exist_ok=True)  # A zygote's agents share the empty mount point.
        size = f"size={config['disk_bytes']},nr_inodes={config['disk_bytes'] // _BYTES_PER_INODE}"
        linux.mount("tmpfs", rootfs.SCRATCH, "tmpfs", 0, size)
        rootfs.mount_overlay("userxattr")
        super().__init__()

    def populate(self) -> None:
        shared_memory = f"size={self._config['memory_bytes']},nr_inodes=16k"
        rootfs.populate("size=8m,nr_inodes=1k", "mode=0620,gid=5" if self._id_count else "mode=0620", shared_memory)
        if os.path.isdir("../run/mounts"):
            rootfs.expose_mounts()
        for name in _MASKED:
            if os.path.exists(f"/proc/{name}"):
                linux.mount("/dev/null", f"/proc/{name}", flags=linux.MS_BIND)
        rootfs.show_limits("/sys", memory_bytes := self._config["memory_bytes"], self._config["cpus"])
        sizes = dict.fromkeys(("MemTotal", "MemFree", "MemAvailable"), memory_bytes >> 10) | dict.fromkeys(_UNUSED, 0)
        rootfs.write_new("/dev/.meminfo", "".join(f"{name}: {size} kB\n" for name, size in sizes.items()).encode())
        linux.mount("/dev/.meminfo", "/proc/meminfo", flags=linux.MS_BIND)
        linux.mount("/proc/sys", "/proc/sys", flags=linux.MS_BIND)
        linux.mount("", "/proc/sys", flags=linux.MS_BIND | linux.MS_REMOUNT | linux.MS_RDONLY | rootfs.RESTRICTED)

    def refresh(self, hello: Message) -> None:
        super().refresh(hello)
        self._max_processes = hello["max_processes"]

    def user(self, spec: str, read: Reader = read_optional) -> User:
        max_processes = None if self._cgroup["counts_processes"] else self._max_processes
        return ConfinedUser(spec, read, self._id_count, max_processes)

    def is_empty(self) -> bool:
        return self.sync_helpers.keys() >= set(self._members())

    def spawn(self, calls: Syscalls) -> int:
        """Use `vfork` if no other process could stop or trace the child, and otherwise copy the agent's memory.

        Sharing it without `vfork` is not safe here: the OOM killer would take the agent along with the child.
        """
        if not self.is_empty():
            return calls.start(0)
        pid = calls.start(linux.CLONE_VM | linux.CLONE_VFORK)
        linux.prctl(linux.PR_SET_DUMPABLE, 1)  # A change of user clears this for all that share the memory.
        return pid

    def new_group(self, *, is_ahead: bool = False) -> Group:
        return NamespaceGroup(self, is_ahead)

    def members(self, group: Group) -> list[int]:
        """A judge has the sandbox to itself, so the sandbox's processes and its cgroup are the case's."""
        return self._members()

    def accounting(self, group: Group, memory_bytes: int) -> "Accounting":
        from fumehood.guest.accounting import KERNEL_MARGIN, ProcessAccounting

        self._memory_bytes = min(self._config["memory_bytes"], memory_bytes + KERNEL_MARGIN)
        # The rlimit also counts each thread's whole stack, which is as large as the limit. Sampling replaces it.
        assert isinstance(group, NamespaceGroup)
        group.data_bytes = _MAX_STACKS * memory_bytes
        if self.needs_monitoring:
            self.enforce_limits()
        return ProcessAccounting(self._members)

    def drop_helper_privileges(self) -> None:
        (calls := Syscalls()).extend(_CONFINEMENT)
        capabilities.keep_only(calls, capabilities.FILES | capabilities.UNTRACEABLE)
        calls.run()

    def kill_all(self) -> None:
        process_list.kill(self._members)

    def _members(self) -> list[int]:
        return [pid for pid in reversed(process_list.all_pids()) if pid not in (os.getpid(), self.init)]

    def limit_process(self, calls: Syscalls, data_bytes: int | None) -> None:
        for fd in self._cgroup["join"]:  # The `cgroup.procs` files that the host opened.
            calls.add("write", fd, b"0", 1)
        if "memory_limit" not in self._cgroup:
            _lower_rlimit(calls, resource.RLIMIT_DATA, data_bytes or self._config["memory_bytes"])
            _lower_rlimit(calls, resource.RLIMIT_STACK, self._config["memory_bytes"])
        calls.write_file("/proc/self/oom_score_adj", "1000")

    def limit_processors(self, calls: Syscalls) -> None:
        """Let programs count only `cpus` processors. They start from the agent's, which was free a moment ago."""
        allowed = sorted(os.sched_getaffinity(0))
        if self._config["cpus"] < len(allowed) and (current := linux.current_processor()) in allowed:
            mask = sum(1 << number for number in (allowed * 2)[allowed.index(current) :][: self._config["cpus"]])
            size = (allowed[-1] // 64 + 1) * 8
            calls.add("sched_setaffinity", 0, size, mask.to_bytes(size, "little"), may_fail=True)

    def memory_kills(self) -> int:
        if "memory_events" not in self._cgroup:
            return 0
        events = os.pread(self._cgroup["memory_events"], 4096, 0).split()
        return self._agent_kills + int(events[events.index(b"oom_kill") + 1])

    def enforce_limits(self) -> None:
        """Adjust the memory limit by the size of the files, since the cgroup is charged for them too."""
        disk = os.statvfs(rootfs.SCRATCH)
        limit = self._memory_bytes + (disk.f_blocks - disk.f_bfree) * disk.f_bsize
        if limit != self._memory_limit:
            try:
                os.pwrite(self._cgroup["memory_limit"], b"%d" % limit, 0)
                self._memory_limit = limit
            except OSError:  # Programs use the memory that deleted files freed. Only cgroup v2 then kills one itself.
                outside = _cgroup_namespace(os.getpid())
                if victim := process_list.largest(pid for pid in self._members() if _cgroup_namespace(pid) != outside):
                    self._agent_kills += 1
                    process_list.kill_one(victim)


def _lower_rlimit(calls: Syscalls, limit: int, maximum: int) -> None:
    soft, hard = (
        maximum if value == resource.RLIM_INFINITY else min(value, maximum) for value in resource.getrlimit(limit)
    )
    calls.set_rlimit(limit, soft, hard)


def _reset_inherited_state() -> None:
    os.umask(0o022)
    for number in range(1, signal.NSIG):
        if number != signal.SIGPIPE and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
    max_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    # At exactly 1, the kernel does not even start the host's handler of core dumps.
    core = int(resource.getrlimit(resource.RLIMIT_CORE)[1] != 0)
    resource.setrlimit(resource.RLIMIT_CORE, (core, core))


def enter_nested_namespaces() -> None:
    """Leave a zygote's namespaces, where the caller is not root and so has only one id."""
    linux.mount("proc", "/proc", "proc", rootfs.RESTRICTED)
    linux.unshare(_NAMESPACES)
    for name in ("uid_map", "gid_map"):
        linux.write_file(f"/proc/self/{name}", "0 0 1")
    network.bring_up_loopback()


def _enter_user_namespace(first_id: int, count: int) -> None:
    """Become root in a user namespace whose ids have no privileges on the host.

    bubblewrap cannot do this: it has to be the host's root to reach the store, and it maps only one id. The network
    namespace is created here too, since only the user namespace that owns it may give it addresses.
    """
    # A namespace may mount /proc only if it has an unmasked one, and bubblewrap masks parts of it for root.
    linux.mount("proc", "/proc", "proc", rootfs.RESTRICTED)
    unshared, notify = os.pipe()
    if (mapper := os.fork()) == 0:  # Only a process outside the namespace may map a range.
        try:
            os.read(unshared, 1)
            for name in ("uid_map", "gid_map"):
                linux.write_file(f"/proc/{os.getppid()}/{name}", f"0 {first_id} {count}")
        finally:
            os._exit(0)
    linux.unshare(_NAMESPACES)
    os.write(notify, b".")
    os.waitpid(mapper, 0)
    os.setgroups([])
    os.setgid(0)
    os.setuid(0)
    linux.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # Changing the uid resets both of these.
    linux.prctl(linux.PR_SET_DUMPABLE, 1)
    for fd in (unshared, notify):
        os.close(fd)
