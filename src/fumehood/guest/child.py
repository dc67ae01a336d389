"""Starting a process in the workload, with a pipe for each of its standard streams."""

import gc
import os
import sys
from collections.abc import Callable

from fumehood.guest.exits import Exits
from fumehood.guest.lean import signal
from fumehood.guest.users import Refusal, User
from fumehood.guest.workload import Group, Workload
from fumehood.wire.frames import Message

_REFUSALS = 3

Task = Callable[[Message, User], None]


class Child:
    """Runs `task` in a new process, as the request's user and in its directory.

    All that may block or that trusts the image happens there, never in the agent. Without a `group` the
    process is a helper of the agent's, outside the workload's limits.
    """

    def __init__(self, workload: Workload, exits: Exits, request: Message, task: Task, group: Group | None) -> None:
        self._group = group
        self.status: int | None = None
        self.on_exit: Callable[[], None] = lambda: None
        stdin, self.stdin = os.pipe()
        self.stdout, stdout = os.pipe()
        self.stderr, stderr = os.pipe()
        self._refusals, refusals = os.pipe()
        theirs = (stdin, stdout, stderr, refusals)
        self.pid = workload.fork()
        if self.pid == 0:
            _run(workload, request, task, group, theirs)
        for fd in theirs:
            os.close(fd)
        for fd in (self.stdin, self.stdout, self.stderr, self._refusals):
            os.set_blocking(fd, False)
        exits.watch(self.pid, self._ended)

    def _ended(self, status: int) -> None:
        self.status = status
        self.on_exit()

    def kill(self) -> None:
        if self._group:
            self._group.kill(self.pid)
        else:
            os.kill(self.pid, signal.SIGKILL)

    def ending(self) -> Message:
        """How the process ended, as the host is told."""
        if self.status and (refusal := os.read(self._refusals, 4096)):
            return {"refused": refusal.decode(errors="replace")}
        return {"status": self.status, **(self._group.report(self.pid) if self._group else {})}

    def reap(self) -> None:
        os.waitpid(self.pid, 0)
        for fd in (self.stdout, self.stderr, self._refusals):
            os.close(fd)
        if self._group:
            self._group.release()


def _run(workload: Workload, request: Message, task: Task, group: Group | None, fds: tuple[int, ...]) -> None:
    status = 125
    try:
        gc.disable()  # Finalizers would close descriptors whose numbers now mean other files.
        for number, fd in enumerate(fds):
            os.dup2(fd, number, inheritable=number != _REFUSALS)
        if group:
            group.join()
        sys.meta_path.clear()  # From here an import would run the workload's code with the agent's rights.
        workload.enter()
        os.closerange(len(fds), 1 << 20)
        os.setsid()
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        user = workload.user(request["user"])
        for fd in range(3):
            os.fchown(fd, *user.owner)  # Or only root could open /dev/stdout.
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
        os.chown(path, *user.owner)


def make_directories(path: str, user: User) -> None:
    if path and not os.path.isdir(path):
        make_directories(os.path.dirname(path), user)
        os.mkdir(path)
        os.chown(path, *user.owner)


def create_file(path: str, mode: int, user: User) -> int:
    make_directories(os.path.dirname(path), user)
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
    os.fchown(fd, *user.owner)
    os.fchmod(fd, mode)
    return fd
