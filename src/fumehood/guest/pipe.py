"""The agent's end of the byte pipe to the host."""

import fcntl
import os
import select
import time
from collections.abc import Callable

from fumehood.guest import linux
from fumehood.guest.loop import Loop
from fumehood.wire.link import Link
from fumehood.wire.session import WINDOW

_READ_SIZE = 128 << 10
_HOST_CID = 2
# A serial port with nobody at the other end would otherwise report that for ever.
_ON_CHANGE_ONLY = select.EPOLLIN | select.EPOLLOUT | select.EPOLLET


class Pipe:
    """`address` is `serial:DEVICE`, `vsock:PORT` or `stdio`. A new connection replaces the one before it."""

    def __init__(self, address: str, loop: Loop, link: Link, on_data: Callable[[bytes], None]) -> None:
        self._loop, self._link, self._on_data = loop, link, on_data
        self._fd: int | None = None
        self._cut = False
        self._read_size = _READ_SIZE
        kind, _, place = address.partition(":")
        self._is_stdio = kind == "stdio"
        if self._is_stdio:
            os.set_blocking(1, False)
            self._use(0)
        elif kind == "serial":
            self._use(_open_port(place))
        else:
            import socket

            self._listener = socket.socket(socket.AF_VSOCK)
            self._listener.bind((socket.VMADDR_CID_ANY, int(place)))
            self._listener.listen()
            loop.watch(self._listener.fileno(), select.EPOLLIN, self._accept)

    def widen(self) -> None:
        """Trade memory for speed, as a download needs. Waking the other side costs more than copying does."""
        self._read_size = WINDOW // 2 + 4096  # With half a window at a time, both sides work at once.
        linux.keep_freed_memory(8 * WINDOW)
        for fd in (0, 1) if self._is_stdio else ():
            try:  # noqa: SIM105
                fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, WINDOW * (2 if fd == 0 else 1))
            except OSError:
                pass  # The kernel has a quota for each user.

    def _accept(self) -> None:
        connection, (peer, _) = self._listener.accept()
        if peer == _HOST_CID:
            self._use(connection.detach())
        else:
            connection.close()  # The workload, over vsock's loopback.

    def _use(self, fd: int) -> None:
        if self._fd is not None:
            self._loop.ignore(self._fd)
            os.close(self._fd)
        self._fd = fd
        self._link.reopen()
        os.set_blocking(fd, False)
        self._cut = False
        self._loop.watch(fd, select.EPOLLIN, self._read)

    def _read(self) -> None:
        assert self._fd is not None
        try:
            data = os.read(self._fd, self._read_size)
        except BlockingIOError:
            self._cut = False
            return
        except OSError:
            data = b""
        self._cut = not data  # If so, the host dials again, and its hello makes both sides send again.
        if data:
            self._on_data(data)

    def flush(self) -> None:
        if self._fd is None:
            return
        events = _ON_CHANGE_ONLY if self._cut else select.EPOLLIN
        is_full = not self._write(1 if self._is_stdio else self._fd)
        if not self._is_stdio:
            self._loop.watch(self._fd, events | select.EPOLLOUT * is_full, self._read)
        elif is_full:
            self._loop.watch(1, select.EPOLLOUT, self.flush)
        else:
            self._loop.ignore(1)

    def _write(self, fd: int) -> bool:
        """False if there is more to write once there is room."""
        outgoing = self._link.outgoing
        try:
            while outgoing and self._link.greeted and not self._cut:
                del outgoing[: os.write(fd, outgoing)]
        except BlockingIOError:
            return False
        except OSError:
            pass  # Nobody is listening. The next hello makes the link send it all again.
        return True


def _open_port(device: str) -> int:
    """The port appears a moment after its driver has loaded."""
    while True:
        ports = [name for name in os.listdir("/dev") if name.startswith(device)]
        if ports:
            return os.open(f"/dev/{ports[0]}", os.O_RDWR)
        time.sleep(0.005)
