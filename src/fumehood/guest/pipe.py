"""The agent's end of the byte pipe to the host."""

import os
import select
import time
from collections.abc import Callable

from fumehood.guest import linux
from fumehood.guest.loop import Loop
from fumehood.wire.link import Link
from fumehood.wire.session import CHUNK, WINDOW

_LARGEST_PIPE = 1 << 20
# A serial port moves at most this much for each part of a `readv` or a `writev`.
_SERIAL_READ, _SERIAL_WRITE = 4 << 10, 32 << 10
_HOST_CID = 2
# Recent kernels split a larger packet into pieces, and Firecracker before 1.14 can then deliver a piece twice.
_MAX_VSOCK_WRITE = 28 << 10
# A disconnected serial port would otherwise report the hang-up forever.
_EDGE_TRIGGERED = select.EPOLLIN | select.EPOLLOUT | select.EPOLLET


class Pipe:
    """The connection at `address`: `serial:DEVICE`, `vsock:PORT` or `stdio`. A new one replaces the previous one."""

    def __init__(self, address: str, loop: Loop, link: Link, on_data: Callable[[bytes], None]) -> None:
        self._loop, self._link, self._on_data = loop, link, on_data
        self._fd: int | None = None
        self._disconnected = False
        self._moved = 0
        self._read_size = CHUNK
        self._buffer: memoryview | None = None
        self._parts: list[memoryview] = []
        kind, _, target = address.partition(":")
        self._is_stdio, self._is_serial = kind == "stdio", kind == "serial"
        self._is_vsock = kind == "vsock"
        if self._is_stdio:
            os.set_blocking(1, False)
            self._use(0)
        elif self._is_serial:
            self._use(_open_port(target))
        else:
            import socket

            self._listener = socket.socket(socket.AF_VSOCK)
            self._listener.bind((socket.VMADDR_CID_ANY, int(target)))
            self._listener.listen()
            loop.watch(self._listener.fileno(), select.EPOLLIN, self._accept)

    def _count(self, size: int) -> None:
        """Once much has moved, set up what only large transfers repay."""
        self._moved += size
        if self._moved > WINDOW and self._read_size == CHUNK:
            linux.keep_freed_memory(16 * WINDOW)
            self._link.find, self._read_size = linux.find, WINDOW if self._is_serial else _LARGEST_PIPE
            if self._is_serial:
                self._buffer = buffer = memoryview(bytearray(self._read_size))
                self._parts = [buffer[at : at + _SERIAL_READ] for at in range(0, len(buffer), _SERIAL_READ)]

    def _accept(self) -> None:
        connection, (peer, _) = self._listener.accept()
        if peer == _HOST_CID:
            self._use(connection.detach())
        else:
            connection.close()  # This came from the workload, over vsock's loopback.

    def _use(self, fd: int) -> None:
        if self._fd is not None:
            self._loop.ignore(self._fd)
            os.close(self._fd)
        self._fd = fd
        self._link.reopen()
        os.set_blocking(fd, False)
        self._disconnected = False
        self._loop.watch(fd, select.EPOLLIN, self._read)

    def _read(self) -> None:
        assert self._fd is not None
        try:
            if self._buffer:
                data = bytes(self._buffer[: os.readv(self._fd, self._parts)])
            else:
                data = os.read(self._fd, self._read_size)
        except BlockingIOError:
            self._disconnected = False
            return
        except OSError:
            data = b""
        self._disconnected = not data  # The host then reconnects, and its hello makes both sides retransmit.
        if data:
            self._count(len(data))
            self._on_data(data)

    def flush(self) -> None:
        if self._fd is None:
            return
        events = _EDGE_TRIGGERED if self._disconnected else select.EPOLLIN
        is_full = not self._write(1 if self._is_stdio else self._fd)
        if not self._is_stdio:
            self._loop.watch(self._fd, events | select.EPOLLOUT * is_full, self._read)
        elif is_full:
            self._loop.watch(1, select.EPOLLOUT, self.flush)
        else:
            self._loop.ignore(1)

    def _write(self, fd: int) -> bool:
        """Write the pending output. Return False if the pipe filled up first."""
        outgoing = self._link.outgoing
        try:
            while outgoing and self._link.greeted and not self._disconnected:
                outgoing.drop(size := self._write_once(fd))
                self._count(size)
        except BlockingIOError:
            return False
        except OSError:
            pass  # The host has disconnected. Its next hello makes the link retransmit.
        return True

    def _write_once(self, fd: int) -> int:
        if self._is_vsock:
            return os.write(fd, self._link.outgoing.front(_MAX_VSOCK_WRITE)[0])
        return os.writev(fd, self._link.outgoing.front(_SERIAL_WRITE if self._is_serial else WINDOW))


def _open_port(device: str) -> int:
    """Open the serial port, which appears a moment after its driver has loaded."""
    while True:
        if ports := [name for name in os.listdir("/dev") if name.startswith(device)]:
            return os.open(f"/dev/{ports[0]}", os.O_RDWR)
        time.sleep(0.005)
