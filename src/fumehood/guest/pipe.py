"""The agent's end of the byte pipe to the host."""

import os
import select
import socket
import time
from collections.abc import Callable

from fumehood.guest.loop import Loop
from fumehood.wire.link import Link

_READ_SIZE = 128 << 10
# Edge-triggered, because a serial port with nobody at the other end would report that for ever.
_EVENTS = select.EPOLLIN | select.EPOLLOUT | select.EPOLLET


class Pipe:
    """`address` is `serial:DEVICE` or `vsock:PORT`. A new connection replaces the one before it."""

    def __init__(self, address: str, loop: Loop, link: Link, on_data: Callable[[bytes], None]) -> None:
        self._loop, self._link, self._on_data = loop, link, on_data
        self._fd: int | None = None
        kind, _, place = address.partition(":")
        if kind == "serial":
            self._use(_open_port(place))
        else:
            self._listener = socket.socket(socket.AF_VSOCK)
            self._listener.bind((socket.VMADDR_CID_ANY, int(place)))
            self._listener.listen()
            loop.watch(self._listener.fileno(), select.EPOLLIN, self._accept)

    def _accept(self) -> None:
        connection, (peer, _) = self._listener.accept()
        if peer == socket.VMADDR_CID_HOST:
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
        self._loop.watch(fd, _EVENTS, self._read)

    def _read(self) -> None:
        assert self._fd is not None
        while True:
            try:
                data = os.read(self._fd, _READ_SIZE)
            except OSError:
                return  # Drained, or cut. If cut, the host dials again.
            if not data:
                return
            self._on_data(data)

    def flush(self) -> None:
        outgoing = self._link.outgoing
        while outgoing and self._fd is not None and self._link.greeted:
            try:
                del outgoing[: os.write(self._fd, outgoing)]
            except OSError:
                return  # Full, or cut. If cut, the next hello sends it all again.


def _open_port(device: str) -> int:
    """The port appears a moment after its driver has loaded."""
    while True:
        ports = [name for name in os.listdir("/dev") if name.startswith(device)]
        if ports:
            return os.open(f"/dev/{ports[0]}", os.O_RDWR)
        time.sleep(0.005)
