"""Connects a TCP connection in the sandbox to a stream. Either direction can end before the other."""

import select
import struct
from collections import deque
from collections.abc import Callable

from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket
from fumehood.wire.frames import Kind
from fumehood.wire.session import Event, Session

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Relay:
    """One relayed connection. A stream that closes without EOF resets it, so truncation never looks like the end."""

    def __init__(
        self, loop: Loop, session: Session, stream: int, connection: socket.socket, on_end: Callable[["Relay"], None]
    ) -> None:
        self._loop, self._session, self._socket, self._on_end = loop, session, connection, on_end
        self.stream = stream
        self.needs_pump = False  # Whether a frame from the host may have unblocked the connection.
        self._waiting: deque[Event] = deque()
        self._written = 0
        self._is_reading = self._is_writing = True
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def handle(self, event: Event) -> None:
        self.needs_pump = True
        if event.kind in (Kind.DATA, Kind.EOF):
            self._waiting.append(event)
        elif event.kind == Kind.CLOSE:
            self._is_reading = False
            if self._is_writing and not (self._waiting and self._waiting[-1].kind == Kind.EOF):
                self.reset()

    def pump(self) -> None:
        try:
            self._write()
            self._read()
        except OSError:
            self.reset()
            return
        has_room = self._is_reading and self._session.writable(self.stream)
        self.needs_pump = self._is_reading and not has_room
        if events := select.EPOLLIN * has_room | select.EPOLLOUT * bool(self._waiting):
            self._loop.watch(self._socket.fileno(), events, self.pump)
        elif self._is_reading or self._is_writing:
            self._loop.ignore(self._socket.fileno())
        else:
            self._close()

    def _write(self) -> None:
        while self._waiting:
            event = self._waiting[0]
            if event.kind == Kind.EOF:
                self._socket.shutdown(socket.SHUT_WR)
                self._is_writing = False
            else:
                try:
                    self._written += self._socket.send(memoryview(event.payload)[self._written :])
                except BlockingIOError:
                    return
                if self._written < len(event.payload):
                    return
            self._written = 0
            self._session.consumed(self._waiting.popleft())

    def _read(self) -> None:
        while self._is_reading and self._session.writable(self.stream):
            try:
                data = self._socket.recv(self._session.room(self.stream))
            except BlockingIOError:
                return
            self._session.send(Kind.DATA if data else Kind.EOF, self.stream, data)
            self._is_reading = bool(data)

    def reset(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._close()

    def _close(self) -> None:
        self._loop.ignore(self._socket.fileno())
        self._socket.close()
        self._session.close(self.stream)
        self._on_end(self)
