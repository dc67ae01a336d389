"""Starting a process in the workload, with a pipe for each of its standard streams."""

import gc
import os
import signal
from collections.abc import Callable

from fumehood.guest import users
from fumehood.guest.users import Refusal, User
from fumehood.guest.workload import Cgroup, Workload
from fumehood.wire.frames import Message

_REFUSALS = 3

Task = Callable[[Message, User], None]


class Child:
    """Runs `task` in a new process, as the request's user and in its directory.

    All that may block or that trusts the image happens there, never in the agent. Without a `cgroup` the
    process is a helper of the agent's, outside the workload's limits.
    """

    def __init__(self, workload: Workload, request: Message, task: Task, cgroup: Cgroup | None) -> None:
        self.cgroup = cgroup
        stdin, self.stdin = os.pipe()
        self.stdout, stdout = os.pipe()
        self.stderr, stderr = os.pipe()
        self._refusals, refusals = os.pipe()
        theirs = (stdin, stdout, stderr, refusals)
        self.pid = os.fork()
        if self.pid == 0:
            _run(workload, request, task, cgroup, theirs)
        for fd in theirs:
            os.close(fd)
        for fd in (self.stdin, self.stdout, self.stderr, self._refusals):
            os.set_blocking(fd, False)
        self.exited = os.pidfd_open(self.pid)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)  # It may not have joined its cgroup yet.
        if self.cgroup:
            self.cgroup.kill()

    def ending(self) -> Message:
        """How the process ended, as the host is told."""
        ended = os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)
        assert ended is not None
        status = ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status
        if status and (refusal := os.read(self._refusals, 4096)):
            return {"refused": refusal.decode(errors="replace")}
        return {"status": status, "out_of_memory": bool(self.cgroup and self.cgroup.ran_out_of_memory())}

    def reap(self) -> None:
        os.waitpid(self.pid, 0)
        for fd in (self.stdout, self.stderr, self._refusals, self.exited):
            os.close(fd)
        if self.cgroup:
            self.cgroup.release()


def _run(workload: Workload, request: Message, task: Task, cgroup: Cgroup | None, fds: tuple[int, ...]) -> None:
    status = 125
    try:
        gc.disable()  # Finalizers would close descriptors whose numbers now mean other files.
        for number, fd in enumerate(fds):
            os.dup2(fd, number, inheritable=number != _REFUSALS)
        if cgroup:
            cgroup.join()
            os.setpriority(os.PRIO_PROCESS, 0, 0)
        workload.enter()
        os.closerange(len(fds), 1 << 20)
        os.setsid()
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        user = users.look_up(request["user"])
        for fd in range(3):
            os.fchown(fd, user.uid, user.gid)  # Or only root could open /dev/stdout.
        _enter_directory(request["cwd"], user)
        task(request, user)
        status = 0
    except Exception as error:
        reason = str(error) if isinstance(error, Refusal | OSError) else repr(error)
        os.write(_REFUSALS, reason.encode(errors="replace")[:4096])
    finally:
        os._exit(status)


def _enter_directory(path: str, user: User) -> None:
    make_directories(path, user)
    os.chdir(path)
    if path == "/workspace" and user.uid:
        os.chown(path, user.uid, user.gid)


def make_directories(path: str, owner: User) -> None:
    if path and not os.path.isdir(path):
        make_directories(os.path.dirname(path), owner)
        os.mkdir(path)
        os.chown(path, owner.uid, owner.gid)
