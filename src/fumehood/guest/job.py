"""Joins a child process to a stream: input in, output out, and last of all how it ended."""

import fcntl
import os
import select
import sys
from collections import deque
from collections.abc import Callable

from fumehood.guest.child import Child
from fumehood.guest.loop import Loop
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK, Event, Session

_FIONREAD = 0x541B


class _Output:
    def __init__(self, fd: int, kind: int, limit: int) -> None:
        self.fd = fd
        self.kind = kind
        self.wanted = limit  # The host would throw away the rest.
        self.left = sys.maxsize  # Finite once the process has ended, whoever else still holds the pipe.


class Job:
    def __init__(
        self,
        loop: Loop,
        session: Session,
        stream: int,
        child: Child,
        limit: int,
        on_end: Callable[[], object],
    ) -> None:
        self._loop, self._session, self._stream, self._child = loop, session, stream, child
        self._on_end = on_end
        self._stdin: int | None = child.stdin
        self._input: deque[Event] = deque()
        self._written = 0
        self._outputs = [_Output(child.stdout, Kind.DATA, limit), _Output(child.stderr, Kind.STDERR, limit)]
        self._ending: Message | None = None
        self.stalled = True
        self.resume()
        child.on_exit = self._on_exit

    def handle(self, event: Event) -> None:
        if event.kind in (Kind.DATA, Kind.EOF):
            self._input.append(event)
            self._write()
            return
        self._session.consumed(event)
        if event.kind == Kind.CLOSE:
            self.abandon()
        elif event.message.get("kill") and self._ending is None:
            self._child.kill()

    def abandon(self) -> None:
        """Nobody is listening any more."""
        self._stream = 0
        if self._ending is None:
            self._child.kill()
        for output in self._outputs:
            output.wanted = 0
        self.resume()

    def resume(self) -> None:
        """Read output again, now that the host may have room for it."""
        self.stalled = False
        for output in self._outputs:
            self._loop.watch(output.fd, select.EPOLLIN, lambda output=output: self._read(output))  # type: ignore[misc]

    def _write(self) -> None:
        while self._input:
            event = self._input[0]
            if event.kind == Kind.EOF:
                self._close_stdin()
            elif self._stdin is not None:
                try:
                    self._written += os.write(self._stdin, memoryview(event.payload)[self._written :])
                except BlockingIOError:
                    self._loop.watch(self._stdin, select.EPOLLOUT, self._write)
                    return
                except BrokenPipeError:
                    self._close_stdin()
                if self._written < len(event.payload):
                    continue
            self._written = 0
            self._input.popleft()
            if self._stdin is not None:  # Otherwise no credit goes back, and the host stops sending.
                self._session.consumed(event)
        if self._stdin is not None:
            self._loop.ignore(self._stdin)

    def _close_stdin(self) -> None:
        if self._stdin is not None:
            self._loop.ignore(self._stdin)
            os.close(self._stdin)
            self._stdin = None

    def _read(self, output: _Output) -> None:
        if output.wanted and not self._session.writable(self._stream):
            self.stalled = True
            self._loop.ignore(output.fd)
            return
        try:
            data = os.read(output.fd, min(CHUNK, output.left))
        except BlockingIOError:
            return  # The program read its own output first, through /proc.
        output.left = output.left - len(data) if data else 0
        if kept := data[: output.wanted]:
            output.wanted -= len(kept)
            self._session.send(output.kind, self._stream, kept)
        self._settle()

    def _on_exit(self) -> None:
        self._ending = self._child.ending()
        for output in self._outputs:
            fcntl.ioctl(output.fd, _FIONREAD, unread := bytearray(4))
            output.left = int.from_bytes(unread, sys.byteorder)
        self._settle()

    def _settle(self) -> None:
        for output in [output for output in self._outputs if not output.left]:
            self._outputs.remove(output)
            self._loop.ignore(output.fd)
        if self._ending is not None and not self._outputs:
            self._close_stdin()
            self._session.send_message(self._stream, self._ending)
            self._session.close(self._stream)
            self._loop.later(self._child.reap)
            self._on_end()
