"""The `case` request: one process of a judge, which can see nothing that an earlier one left.

The agent measures it and enforces its memory limit. The host enforces its time limits, since only the host can tell
running from waiting for a processor.
"""

import os
import re
import resource
import time

from fumehood.guest import capabilities, inline, linux, process_list, rootfs, seccomp
from fumehood.guest.accounting import Sampler
from fumehood.guest.command import SpawnedChild
from fumehood.guest.exits import Exits
from fumehood.guest.fork_server import SCRATCH_DIRECTORIES, ForkServer
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal
from fumehood.guest.syscalls import AT_FDCWD, Syscalls
from fumehood.guest.users import User
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

_MOUNT_FLAGS = {b"nosuid": linux.MS_NOSUID, b"nodev": linux.MS_NODEV, b"noexec": linux.MS_NOEXEC}
_GVISOR_STACK = 128 << 20  # See stack.c.
_EXIT_TIMEOUT = 10
_FILTER = seccomp.case_filter()


class Cases:
    """Starts cases, one at a time."""

    def __init__(self, workload: Workload, loop: Loop, exits: Exits) -> None:
        self.workload, self._loop, self.exits = workload, loop, exits
        workload.wait_for_init()
        self.read_only_mounts = _read_only_mounts(workload.init)
        self._installed: set[str] = set()
        self._server: ForkServer | None = None
        self._user: User | None = None
        self._group: Group | None = None

    def start(self, request: Message) -> "CaseChild":
        workload = self.workload
        request = request | {"memory_bytes": min(request["memory_bytes"], workload.max_case_bytes)}
        if request.get("isolated") and workload.caps_stack and request["memory_bytes"] > _GVISOR_STACK:
            request = request | {"env": request["env"] | {"LD_PRELOAD": self._install("stack.so")}}
        if request.get("forks"):
            request = request | {"argv": [self._install("python_forker.py"), *request["argv"]]}
        if (server := self._server) and self._user and server.pid:
            if server.can_run(request, workload.members(server.group)):
                return ForkedCase(self, request, self._user, server)
            server.stop()
        self._wait_for_the_last()
        self._user = user = inline.enter(workload, request)
        self._group = group = workload.new_group()
        if not request.get("forks"):
            return CaseChild(self, request, user, group)
        self._server = ForkServer(self._loop, self.exits, request, group)
        return ForkedCase(self, request, user, self._server)

    def _wait_for_the_last(self) -> None:
        """What is still dying would be measured as a part of the next case."""
        deadline = time.monotonic() + _EXIT_TIMEOUT
        while self._group and (members := self.workload.members(self._group)) and time.monotonic() < deadline:
            process_list.kill(members.copy)
            time.sleep(0.001)

    def _install(self, name: str) -> str:
        """Copy one of the agent's files to where a case can read it, and return its path there."""
        if (path := f"/dev/.{name}") not in self._installed:
            with open(os.path.join(os.path.dirname(__file__), name), "rb", buffering=0) as file:
                rootfs.write_new(f"/proc/{self.workload.init}/root{path}", file.readall())
            self._installed.add(path)
        return path


def _read_only_mounts(init: int) -> Syscalls:
    """Return the calls that give a process a mount namespace of its own, in which no file can be written."""
    calls = Syscalls()
    calls.add("unshare", linux.CLONE_NEWNS)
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

    def __init__(self, cases: Cases, request: Message, user: User, group: Group) -> None:
        self._cases, limit = cases, request["memory_bytes"]
        self._accounting = cases.workload.accounting(group, limit)
        self._sampler = Sampler(self._accounting, limit, SCRATCH_DIRECTORIES if request.get("isolated") else ())
        super().__init__(cases.workload, cases.exits, request, user, group)

    def _set_up(self, calls: Syscalls) -> None:
        super()._set_up(calls)
        request, limit = self._request, self._request["memory_bytes"]
        if request.get("isolated"):
            calls.extend(self._cases.read_only_mounts)
            for target in SCRATCH_DIRECTORIES:
                options = b"mode=1777,size=%d" % (2 * limit)  # So that its memory runs out first.
                calls.add("mount", b"tmpfs", target, b"tmpfs", linux.MS_NOSUID | linux.MS_NODEV, options)
            calls.add("chdir", SCRATCH_DIRECTORIES[0])
            for name in request.get("links", ()):
                calls.add("symlinkat", os.fsencode(f"{request['cwd']}/{name}"), AT_FDCWD, os.fsencode(name))
            hard = resource.getrlimit(resource.RLIMIT_STACK)[1]
            stack = limit if hard == resource.RLIM_INFINITY else min(hard, limit)
            calls.set_rlimit(resource.RLIMIT_STACK, stack, stack)
        calls.add("prctl", capabilities.PR_SET_NO_NEW_PRIVS, 1)
        if request.get("isolated"):
            capabilities.add_filter(calls, _FILTER)

    def _become_user(self, calls: Syscalls) -> None:
        super()._become_user(calls)
        # A process that keeps forking can outrun a list of pids, but not this.
        calls.add("kill", -1, signal.SIGKILL, may_fail=True)

    @property
    def _server_pid(self) -> int | None:
        return None

    def time_to_next_sample(self) -> float:
        return self._sampler.time_to_next()

    def sample(self, *, is_held_up: bool) -> None:
        """Measure it. It `is_held_up` if it may wait for the host."""
        # Until it has executed its command, its memory is the agent's.
        self._sampler.sample(has_started=self.has_reported(), is_held_up=is_held_up, server=self._server_pid)
        if self._sampler.is_over_limit:
            self.kill()

    def progress(self) -> Message:
        return {"progress": self._sampler.figures()}

    def kill(self) -> None:
        self._accounting.kill(self.pid)

    def _on_exited(self, status: int) -> None:
        self._finish_sampling()
        self.kill()
        super()._on_exited(status)

    def _finish_sampling(self) -> None:
        self._sampler.finish_spawned(linux.rusage_of_zombie(self.pid))


class ForkedCase(CaseChild):
    """A case that a fork server runs. The first one starts the server, and `pid` is always the server's."""

    def __init__(self, cases: Cases, request: Message, user: User, server: ForkServer) -> None:
        self._server, self._has_replied, self._is_first = server, False, not server.pid
        super().__init__(cases, request, user, server.group)

    def _start(self, fds: tuple[int, ...]) -> int:
        if self._is_first:
            self._server.watch(super()._start((*fds, self._server.its_end.fileno())))
        else:
            for fd in fds[:3] if self._user.owner != (0, 0) else ():
                os.fchown(fd, *self._user.owner)
            self._server.fork(fds[:3])
        return self._server.pid

    def kill(self) -> None:
        self._server.is_killed = True  # Its last reply may already be on its way.
        super().kill()

    def _watch(self, exits: Exits) -> None:
        self._server.on_end = self._on_end

    @property
    def _server_pid(self) -> int | None:
        return self.pid if self._server.is_serving else None

    def _on_end(self, status: int, usage: tuple[float, int] | None) -> None:
        if usage is None:
            self._on_exited(status)
        else:
            self._sampler.finish(*usage)
            self._has_replied, self.status = True, status
            self.on_exit()

    def _finish_sampling(self) -> None:
        if self._is_first:
            super()._finish_sampling()
        else:  # The server's usage includes that of the earlier cases.
            self._sampler.finish(0, 0)

    def exit_report(self) -> Message:
        if not self._has_replied:
            return super().exit_report()
        return {"status": self.status, "out_of_memory": self._server.group.was_out_of_memory(self.status or 0)}

    def reap(self) -> None:
        os.close(self.report)

    def _release(self) -> None:
        if not self._server.pid:  # It did not start.
            super()._release()
