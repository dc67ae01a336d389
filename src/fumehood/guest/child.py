"""Starting a process in the workload, with pipes or a terminal for its standard streams."""

import gc
import os
import sys
from collections.abc import Callable

from fumehood.guest.exits import Exits
from fumehood.guest.minimal_imports import signal
from fumehood.guest.paths import make_directories
from fumehood.guest.reporting import RequestError, error_message
from fumehood.guest.terminal import take_control
from fumehood.guest.users import User
from fumehood.guest.workload import Group, Workload
from fumehood.wire import frames
from fumehood.wire.frames import Message

# The descriptor on which the child writes its pid as the workload sees it, and then its error if it fails.
_REPORT = 3
_PID_SIZE, _MAX_REASON = 4, 600

Task = Callable[[Message, User], None]


class Child:
    """Runs `task` in a new process, as the request's user and in its directory.

    Anything that may block or that reads the image happens there, never in the agent. Without a `group`, the process
    is a helper that runs outside the workload's limits. `enter` moves it into its root.
    """

    def __init__(
        self,
        workload: Workload,
        exits: Exits,
        request: Message,
        task: Task,
        group: Group | None,
        enter: Callable[[], None] | None = None,
    ) -> None:
        self._group = group
        self.status: int | None = None
        self.on_exit: Callable[[], None] = lambda: None
        self.terminal = workload.open_terminal(request["tty"]) if request.get("tty") else None
        self._reported = b""
        pipes = [os.pipe() for _ in range(4)]
        self.stdin, self.stdout, self.stderr, self.report = (pipes[0][1], *(pipe[0] for pipe in pipes[1:]))
        child_ends = (pipes[0][0], *(pipe[1] for pipe in pipes[1:]))
        terminal_ends = (self.terminal.child_end, self.terminal.master) if self.terminal else ()
        try:
            self.pid = workload.fork()
        except OSError:
            for fd in (*(fd for pipe in pipes for fd in pipe), *terminal_ends):
                os.close(fd)
            raise
        if self.pid == 0:
            fds = (*terminal_ends[:1] * 3, child_ends[_REPORT]) if self.terminal else child_ends
            self._run(workload, request, task, fds, enter or workload.enter)
        for fd in (*child_ends, *terminal_ends[:1]):
            os.close(fd)
        if self.terminal:
            for fd in (self.stdin, self.stdout):
                os.dup2(self.terminal.master, fd, inheritable=False)
        for fd in (self.stdin, self.stdout, self.stderr, self.report):
            os.set_blocking(fd, False)
        exits.watch(self.pid, self._on_exited)

    def _on_exited(self, status: int) -> None:
        self.status = status
        self.on_exit()

    def kill(self) -> None:
        if self._group:
            self._group.kill(self.pid)
        else:
            os.kill(self.pid, signal.SIGKILL)

    def signal(self, number: int) -> None:
        """Send a signal to its process group, as a terminal would."""
        try:
            os.killpg(self.pid, number)
        except ProcessLookupError:
            os.kill(self.pid, number)

    def resize(self, size: list[int]) -> None:
        if self.terminal and self._group:
            self.terminal.resize(size)
            self._group.on_resize()

    def has_reported(self) -> bool:
        """Return whether the process has executed its command or has exited."""
        try:
            while data := os.read(self.report, 8192):
                self._reported += data
        except BlockingIOError:
            return False
        return True

    @property
    def inner_pid(self) -> int:
        self.has_reported()
        return int.from_bytes(self._reported[:_PID_SIZE])

    @property
    def failure(self) -> Message | None:
        self.has_reported()
        return frames.load_message(self._reported[_PID_SIZE:], 1 << 16) if self._reported[_PID_SIZE:] else None

    def exit_report(self) -> Message:
        """Return the message that tells the host how the process ended."""
        if self.status and (failure := self.failure):
            return failure
        return {"status": self.status, **(self._group.report(self.pid) if self._group else {})}

    def reap(self) -> None:
        """Reap the process. The caller closes its output, since its descendants may still write there."""
        os.waitpid(self.pid, 0)
        os.close(self.report)
        if self.terminal:
            os.close(self.terminal.master)
        if self._group:
            self._group.release()

    def _run(
        self, workload: Workload, request: Message, task: Task, fds: tuple[int, ...], enter: Callable[[], None]
    ) -> None:
        status = 125
        try:
            gc.disable()  # Finalizers would close descriptors whose numbers now mean other files.
            for number, fd in enumerate(fds):
                os.dup2(fd, number, inheritable=number != _REPORT)
            os.write(_REPORT, os.getpid().to_bytes(_PID_SIZE))
            if self._group:
                self._group.join()
            sys.meta_path.clear()  # From here an import would run the workload's code with the agent's rights.
            enter()
            os.closerange(len(fds), 1 << 20)
            os.setsid()
            if self.terminal:
                take_control()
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
            reason = str(error) if isinstance(error, RequestError | OSError) else repr(error)
            os.write(_REPORT, frames.dump_message(error_message(reason[:_MAX_REASON], error)))
        finally:
            os._exit(status)


def _enter_directory(path: str, user: User) -> None:
    make_directories(path, user)
    os.chdir(path)
    if path == "/workspace" and user.uid and not os.statvfs(path).f_flag & os.ST_RDONLY:
        os.chown(path, *user.owner)
