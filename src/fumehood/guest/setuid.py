"""Runs a setuid program for the process that has executed it, under a runsc that ignores the setuid bit.

`preload.c` sends the request, and then waits. A fork of the agent, the monitor, starts the same file with the ids that
Linux would have given it. The program decides the rest, so `sudo` obeys its rules and `su` asks for a password.
"""

import contextlib
import fcntl
import os
import select
import signal
import socket
import stat
import struct
import termios
import tty

from fumehood.guest import linux
from fumehood.guest.paths import write_all
from fumehood.guest.syscalls import Syscalls

# For a real setuid program, the C library and others would ignore these.
_UNSAFE = (
    *(b"LD_", b"MALLOC_", b"GLIBC_", b"GCONV_", b"GETCONF_", b"OPENSSL_", b"KRB5", b"GSS_", b"HOSTALIASES", b"RES_"),
    *(b"LOCALDOMAIN", b"LOCPATH", b"NIS_PATH", b"NLSPATH", b"RESOLV_", b"TMPDIR", b"TZDIR", b"FUMEHOOD_SETUID"),
)
_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM)


class Request:
    """What the kernel says of the caller. Only its umask and its streams are its own choice."""

    def __init__(self, connection: int, stack: contextlib.ExitStack) -> None:
        self.connection = stack.enter_context(socket.socket(fileno=connection))
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        data, ancillary, _, _ = self.connection.recvmsg(8, 128, socket.MSG_DONTWAIT | socket.MSG_CMSG_CLOEXEC)
        self.streams = [
            fd for _, kind, fds in ancillary if kind == socket.SCM_RIGHTS for fd in memoryview(fds).cast("i")
        ]
        for fd in self.streams:
            stack.callback(os.close, fd)
        (credentials,) = (value for _, kind, value in ancillary if kind == socket.SCM_CREDENTIALS)
        self.pid, self.uid, self.gid = struct.unpack("iII", credentials)
        self.umask, self.is_background = struct.unpack("ii", data)


def monitor(request: Request, entering: Syscalls, confinement: Syscalls) -> None:
    """Run the program, and report its exit status. The calls move this process into the workload, as its root."""
    caller = f"/proc/{request.pid}"
    program, root, cwd = (os.open(f"{caller}/{name}", os.O_RDONLY) for name in ("exe", "root", "cwd"))
    argv, variables = (_read(f"{caller}/{name}").split(b"\0")[:-1] for name in ("cmdline", "environ"))
    groups = _read(f"{caller}/status").rpartition(b"\nGroups:")[2].partition(b"\n")[0].split()
    status = os.fstat(program)
    uid = status.st_uid if status.st_mode & stat.S_ISUID else request.uid
    gid = status.st_gid if status.st_mode & stat.S_ISGID else request.gid
    # Without glibc's loader, nothing would give up root.
    is_dynamic = b"/ld-linux-" in os.pread(program, 4096, 0)
    # Only root's programs qualify, since any user can make one that names its own loader.
    is_allowed = status.st_uid == 0 and not status.st_mode & 0o022 and not os.fstatvfs(program).f_flag & os.ST_NOSUID
    if (uid, gid) == (request.uid, request.gid) or not (
        is_dynamic and is_allowed and argv and len(request.streams) == 3
    ):
        return
    entering.run()
    _close_all_but(program, root, cwd, request.connection.fileno(), *request.streams)
    confinement.run()
    for fd in (root, cwd):
        os.fchdir(fd)
        if fd == root:
            os.chroot(".")
    os.stat("/etc/ld.so.preload")
    pairs = (each.partition(b"=") for each in variables if not each.startswith(_UNSAFE))
    env = {name: value for name, _, value in pairs if name}
    env[b"FUMEHOOD_SETUID"] = b"%d %d %d %d" % (request.uid, uid, request.gid, gid)
    # The program cannot join the caller's session, so to have job control it needs a terminal of its own.
    is_interactive = all(map(os.isatty, request.streams[:2])) and not request.is_background
    terminal = _Terminal(request.streams[0]) if is_interactive else None
    request.connection.send(b".")
    if (pid := os.fork()) == 0:
        os.setsid()
        for number, fd in enumerate(request.streams):
            os.dup2(terminal.slave if terminal and os.isatty(fd) else fd, number)
        if terminal:
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)
        os.setgroups(list(map(int, groups)))
        os.umask(request.umask & 0o777)
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        os.execve(program, argv, env)
    code = _wait(pid, request.connection, terminal)
    request.connection.send(bytes([code if code >= 0 else 128 - code]))


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def _read_some(fd: int) -> bytes:
    try:
        return os.read(fd, 4096)
    except OSError:
        return b""


def _close_all_but(*kept: int) -> None:
    """Close the agent's descriptors, and put /dev/null in place of its pipe."""
    null = os.open("/dev/null", os.O_RDWR)
    for fd in range(3):
        os.dup2(null, fd)
    for below, above in zip([2, *sorted(kept)], [*sorted(kept), 1 << 20], strict=True):
        os.closerange(below + 1, above)


class _Terminal:
    """A new terminal, which is relayed to the caller's."""

    def __init__(self, outer: int) -> None:
        self.outer, (self.master, self.slave) = outer, os.openpty()
        self._typed, self._has_hung_up = b"", False
        self._attributes = termios.tcgetattr(outer)
        termios.tcsetattr(self.slave, termios.TCSANOW, self._attributes)
        self.copy_size()
        os.set_blocking(self.master, False)
        tty.setraw(outer, termios.TCSANOW)

    def copy_size(self) -> None:
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, fcntl.ioctl(self.outer, termios.TIOCGWINSZ, bytes(8)))

    @property
    def events(self) -> dict[int, int]:
        """What to poll for. Nothing more is read while typed input waits for room."""
        events = {self.master: select.POLLIN | select.POLLOUT * bool(self._typed)}
        return events | ({} if self._typed or self._has_hung_up else {self.outer: select.POLLIN})

    def relay(self, ready: int) -> None:
        if ready == self.outer:
            self._typed = _read_some(self.outer)
            self._has_hung_up = not self._typed
        with contextlib.suppress(BlockingIOError):
            self._typed = self._typed[os.write(self.master, self._typed) :] if self._typed else b""
        self._show()

    def _show(self) -> bool:
        with contextlib.suppress(OSError):
            write_all(self.outer, data := _read_some(self.master))
            return bool(data)
        return False

    def close(self) -> None:
        while self._show():
            pass
        with contextlib.suppress(termios.error):
            termios.tcsetattr(self.outer, termios.TCSANOW, self._attributes)


def _wait(pid: int, connection: socket.socket, terminal: _Terminal | None) -> int:
    exits = linux.signalfd(signal.SIGCHLD)
    watched = dict.fromkeys((exits, connection.fileno()), select.POLLIN)
    while not (ended := os.waitpid(pid, os.WNOHANG))[0]:
        poll = select.poll()
        for fd, events in (watched | (terminal.events if terminal else {})).items():
            poll.register(fd, events)
        for fd, _ in poll.poll():
            if fd == exits:
                os.read(exits, 128)
            elif fd == connection.fileno():
                if not (received := connection.recv(1)):
                    del watched[fd]
                if (number := received[0] if received else signal.SIGHUP) == signal.SIGWINCH and terminal:
                    terminal.copy_size()
                if number in (*_FORWARDED, signal.SIGWINCH):
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(pid, number)
            elif terminal:
                terminal.relay(fd)
    if terminal:
        terminal.close()
    return os.waitstatus_to_exitcode(ended[1])
