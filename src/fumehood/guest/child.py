"""Starting a process in the workload, with pipes or a terminal for its standard streams."""

import gc
import os
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable

from fumehood.guest.exits import Exits
from fumehood.guest.minimal_imports import signal
from fumehood.guest.output_buffer import OutputBuffer
from fumehood.guest.paths import admit_to_workspace, make_directories
from fumehood.guest.reporting import RequestError, error_message
from fumehood.guest.syscalls import Syscalls
from fumehood.guest.terminal import Terminal, take_control
from fumehood.guest.users import User, add_account
from fumehood.guest.workload import Group, Workload
from fumehood.wire import frames
from fumehood.wire.frames import Message

# The descriptor on which the child writes its pid as the workload sees it, and then its error if it fails.
REPORT = 3
EXTRA = 4  # A command's output buffer, or a descriptor that a helper shares with the agent.
_PID_SIZE, _MAX_REASON = 4, 600

Task = Callable[[Message, User], None]


def _new_session() -> Syscalls:
    calls = Syscalls()
    calls.add("setsid")
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these.
        calls.add("rt_sigaction", number, struct.pack("4Q", signal.SIG_DFL, 0, 0, 0), 0, 8)
    calls.add("rt_sigprocmask", signal.SIG_SETMASK, bytes(8), 0, 8)
    return calls


_NEW_SESSION = _new_session()


class Child(ABC):
    """A process that serves a request. Without a `group`, it is a helper that runs outside the workload's limits."""

    def __init__(
        self,
        workload: Workload,
        exits: Exits,
        request: Message,
        group: Group | None,
        is_buffered: bool,
        extra_fd: int | None = None,
    ) -> None:
        self._workload, self._request, self._group = workload, request, group
        self.buffer: OutputBuffer | None = None
        self.status: int | None = None
        self.on_exit: Callable[[], None] = lambda: None
        self.on_reaped: Callable[[], None] = lambda: None
        self.terminal: Terminal | None = None
        self._reported = b""
        pipes: list[tuple[int, int]] = []
        terminal_ends: tuple[int, ...] = ()
        try:
            if request.get("tty"):
                self.terminal = workload.open_terminal(request["tty"])
                terminal_ends = self.terminal.child_end, self.terminal.master
            while len(pipes) <= REPORT:
                pipes.append(os.pipe())
            self.stdin, self.stdout, self.stderr, self.report = (pipes[0][1], *(pipe[0] for pipe in pipes[1:]))
            child_ends = (pipes[0][0], *(pipe[1] for pipe in pipes[1:]))
            fds = (*terminal_ends[:1] * 3, child_ends[REPORT]) if self.terminal else child_ends
            self.buffer = OutputBuffer() if is_buffered else None
            extra_fd = self.buffer.fd if self.buffer else extra_fd
            self.pid = self._start(fds if extra_fd is None else (*fds, extra_fd))
        except BaseException:
            for fd in (*(fd for pipe in pipes for fd in pipe), *terminal_ends):
                os.close(fd)
            self._release()
            raise
        for fd in (*child_ends, *terminal_ends[:1]):
            os.close(fd)
        if self.terminal:
            for fd in (self.stdin, self.stdout):
                os.dup2(self.terminal.master, fd, inheritable=False)
        for fd in (self.stdin, self.stdout, self.stderr, self.report):
            os.set_blocking(fd, False)
        self._watch(exits)

    def _watch(self, exits: Exits) -> None:
        exits.watch(self.pid, self._on_exited)

    @abstractmethod
    def _start(self, fds: tuple[int, ...]) -> int:
        """Start the process with these as its first descriptors, and return its pid."""

    @abstractmethod
    def _explain(self, reported: bytes) -> Message:
        """Turn what a failed process wrote on `REPORT` into a message for the host."""

    def _first_calls(self, fds: tuple[int, ...], *, enters: bool = True) -> Syscalls:
        """Return the calls that part a new process from the agent, and move it into the workload."""
        calls = Syscalls()
        for number, fd in enumerate(fds):
            calls.add("dup3", fd, number, os.O_CLOEXEC * (number == REPORT))
        calls.add("getpid")
        calls.add("write", REPORT, calls.last_result(), _PID_SIZE)
        calls.extend(_NEW_SESSION)
        if enters:
            self._workload.enter(calls)
        if self._group:
            self._group.join(calls)
        calls.add("close_range", len(fds), 1 << 30)
        return calls

    def _on_exited(self, status: int) -> None:
        self.status = status
        self.on_exit()

    def kill(self) -> None:
        if self._group:
            self._group.kill(self.pid)
        else:
            os.kill(self.pid, signal.SIGKILL)

    def signal(self, number: int, *, is_alone: bool = False) -> None:
        """Send a signal to its process group, as a terminal would, or to the process alone."""
        try:
            (os.kill if is_alone else os.killpg)(self.pid, number)
        except ProcessLookupError:
            os.kill(self.pid, number)

    def resize(self, size: list[int]) -> None:
        if self.terminal and self._group:
            self.terminal.resize(size)
            self._group.on_resize()

    def time_to_next_sample(self) -> float | None:
        """Return the seconds until `sample` is due, if this process is measured while it runs."""
        return None

    def sample(self, *, is_held_up: bool) -> None:  # noqa: B027
        """Measure the process, for `progress`."""

    def progress(self) -> Message | None:
        return None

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
        return int.from_bytes(self._reported[:_PID_SIZE], sys.byteorder)

    @property
    def failure(self) -> Message:
        """Why the process did not start, if it did not: a refusal, or a `status` with a line for `stderr`."""
        self.has_reported()
        return self._explain(self._reported[_PID_SIZE:]) if self._reported[_PID_SIZE:] else {}

    def exit_report(self) -> Message:
        """Return the message that tells the host how the process ended."""
        if "refused" in (failure := self.failure if self.status else {}):
            return failure
        return {
            "status": self.status,
            **(self._group.report(self.pid, self.status or 0) if self._group else {}),
            **self._workload.unchanged_workspaces(),
            **failure,
        }

    def reap(self) -> None:
        """Reap the process. The caller closes its output, since its descendants may still write there."""
        os.waitpid(self.pid, 0)
        os.close(self.report)
        if self.terminal:
            os.close(self.terminal.master)
        self._release()
        self.on_reaped()

    def _release(self) -> None:
        if self._group:
            self._group.release()
        if self.buffer:
            self.buffer.close()


class ForkedChild(Child):
    """Runs `task` in a copy of the agent, as the request's user and in its directory.

    Anything that may block or that follows the workload's links happens there, never in the agent. `enter` moves the
    process into another root than the workload's.
    """

    def __init__(
        self,
        workload: Workload,
        exits: Exits,
        request: Message,
        task: Task,
        group: Group | None,
        *,
        enter: Callable[[], None] | None = None,
        is_buffered: bool = False,
        extra_fd: int | None = None,
    ) -> None:
        self._task, self._enter = task, enter
        super().__init__(workload, exits, request, group, is_buffered, extra_fd)

    def _start(self, fds: tuple[int, ...]) -> int:
        def fork() -> int:
            calls = self._first_calls(fds, enters=not self._enter)
            if (pid := os.fork()) == 0:
                self._run(calls)
            return pid

        return self._workload.start_process(fork)

    def _explain(self, reported: bytes) -> Message:
        return frames.load_message(reported, 1 << 16)

    def _run(self, calls: Syscalls) -> None:
        status = 125
        try:
            gc.disable()  # Finalizers would close descriptors whose numbers now mean other files.
            sys.meta_path.clear()  # From here an import would run the workload's code with the agent's rights.
            calls.run()
            if self._enter:
                self._enter()
            if self.terminal:
                take_control()
            user = self._workload.user(self._request["user"])
            if self._request.get("account") and not user.has_account:
                add_account(user)
            for fd in range(3):
                os.fchown(fd, *user.owner)  # Or only root could open /dev/stdout.
            _enter_directory(self._request, user)
            self._task(self._request, user)
            status = 0
        except Exception as error:
            os.write(REPORT, frames.dump_message(refusal(error)))
        finally:
            os._exit(status)


def refusal(error: Exception) -> Message:
    reason = str(error) if isinstance(error, RequestError | OSError) else repr(error)
    return error_message(reason[:_MAX_REASON], error)


def _enter_directory(request: Message, user: User) -> None:
    make_directories(request["cwd"], user)
    os.chdir(request["cwd"])
    admit_to_workspace(fd := os.open(".", os.O_PATH), request, user)
    os.close(fd)
