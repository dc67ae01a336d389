"""The writer of a child's standard input. The host gets credit back only for what the child has accepted."""

import os
import select
from collections import deque

from fumehood.guest import linux
from fumehood.guest.loop import Loop
from fumehood.wire.frames import Kind
from fumehood.wire.session import CHUNK, Event, Session

_CONTROL_D = b"\x04"
_LARGEST_PIPE = 1 << 20


class StdinWriter:
    def __init__(self, loop: Loop, session: Session, fd: int, *, is_terminal: bool) -> None:
        self._loop, self._session, self._is_terminal = loop, session, is_terminal
        self._fd: int | None = fd
        self._waiting: deque[Event] = deque()
        self._written = 0
        self._is_enlarged = False

    @property
    def is_waiting(self) -> bool:
        """Whether the host has more to send, and the child has been given all that has arrived."""
        return self._fd is not None and not self._waiting

    def add(self, event: Event) -> None:
        if event.kind == Kind.EOF and self._is_terminal:
            event = Event(Kind.DATA, 0, _CONTROL_D, {})
        if len(event.payload) > CHUNK and self._fd is not None and not self._is_enlarged:
            linux.enlarge_pipe(self._fd, _LARGEST_PIPE)  # Waking the child costs more than copying does.
            self._is_enlarged = True
        self._waiting.append(event)
        self._write()

    def detach(self) -> None:
        """Unlink the queued input from its stream, which is closed and whose id may be reused."""
        self._waiting = deque(event._replace(stream=0) for event in self._waiting)

    def close(self) -> None:
        if self._fd is not None:
            self._loop.ignore(self._fd)
            os.close(self._fd)
            self._fd = None

    def _write(self) -> None:
        while self._waiting:
            event = self._waiting[0]
            if event.kind == Kind.EOF:
                self.close()
            elif self._fd is not None:
                try:
                    self._written += os.write(self._fd, memoryview(event.payload)[self._written :])
                except BlockingIOError:
                    self._loop.watch(self._fd, select.EPOLLOUT, self._write)
                    return
                except OSError:
                    self.close()
                    self._session.send_message(event.stream, {"stdin_closed": True})
                if self._written < len(event.payload):
                    continue
            self._written = 0
            self._waiting.popleft()
            if self._fd is not None:  # After the pipe closes no credit is returned, so the host stops sending.
                self._session.consumed(event)
        if self._fd is not None:
            self._loop.ignore(self._fd)
