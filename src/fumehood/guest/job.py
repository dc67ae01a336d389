"""Connects a child process to a stream, which carries its input, its output and finally its exit status.

A command can outlive the session that started it, as it does in a clone. It then has no stream until one attaches.
A *durable* one also outlives its server, so while that does not answer, its output waits in a backlog.
"""

import fcntl
import os
import select
import sys
from collections.abc import Callable

from fumehood.guest.backlog import Backlog
from fumehood.guest.child import Child
from fumehood.guest.deadlines import Deadlines
from fumehood.guest.loop import Loop
from fumehood.guest.presence import Presence
from fumehood.guest.stdin import StdinWriter
from fumehood.wire.frames import Frame, Kind, Message
from fumehood.wire.session import CHUNK, Event, Session

_FIONREAD = 0x541B
_SIGKILL, _SIGTERM, _SIGCONT = 9, 15, 18
# A terminal cannot report how much it has buffered, but it is less than this.
_TERMINAL_BUFFER = 1 << 20


class _Output:
    def __init__(self, fd: int, kind: int, limit: int) -> None:
        self.fd = fd
        self.kind = kind
        self.budget = limit  # The host would discard any more output than this.
        self.left = sys.maxsize  # Set on exit to what is unread, since other processes may hold the pipe open.


class Job:
    def __init__(
        self,
        loop: Loop,
        session: Session,
        presence: Presence,
        stream: int,
        child: Child,
        request: Message,
        on_end: Callable[["Job"], None],
    ) -> None:
        self._loop, self._session, self._child, self._request, self._on_end = loop, session, child, request, on_end
        self.stream = stream
        self._stdin = StdinWriter(loop, session, child.stdin, is_terminal=bool(child.terminal))
        limit = request.get("output_limit", sys.maxsize)
        self._stdout, self._stderr = _Output(child.stdout, Kind.DATA, limit), _Output(child.stderr, Kind.STDERR, limit)
        self._outputs = [self._stdout, self._stderr]
        self._pipes = [] if child.terminal else [child.stdout, child.stderr]
        self._presence, self._backlog = presence, Backlog()
        self._set_durable(self.is_command and bool(request.get("durable")))
        self._answers_at_end: int | None = None
        self._exit_report: Message | None = None
        self._is_abandoned = False
        self._output_bytes = 0
        self._deadlines = Deadlines()
        self.token = request.get("token")
        self._buffer = child.buffer
        self.stalled = True
        self._must_announce = bool(request.get("announce"))
        if self._must_announce:
            loop.watch(child.report, select.EPOLLIN, self._announce)
        self.resume()
        child.on_exit = self._on_exit

    def _set_durable(self, is_durable: bool) -> None:
        self.is_durable = is_durable and bool(self._request.get("lasting"))
        # Nobody reads what an interpreter printed for an earlier server, so only other output is confirmed.
        self._is_confirmed = self.is_durable and not self._request.get("label")

    @property
    def is_command(self) -> bool:
        return bool(self._request["op"] == "exec")

    @property
    def held_as(self) -> str | None:
        """The name of a watch that keeps its events until they are asked for, and outlives sessions."""
        return self._request.get("held") if self._request["op"] == "watch" else None

    @property
    def needs_polling(self) -> bool:
        """Whether output can arrive with no event, in the command's buffer."""
        return bool(self._buffer and self._buffer.is_used and not self.stalled)

    @property
    def waits_for_host(self) -> bool:
        return self.stalled or bool(self.stream and (self._backlog or self._answers_at_end is not None))

    @property
    def _is_host_absent(self) -> bool:
        return self.is_durable and self._presence.is_absent

    @property
    def _offset(self) -> int:
        """The place in all of the output at which the next frame starts."""
        return self._output_bytes - self._backlog.output_bytes

    def describe(self) -> Message:
        argv = [word[:200] for word in self._request.get("argv", [])[:16]]
        fields = {"pid": self._child.inner_pid, "argv": argv, "tty": bool(self._child.terminal)}
        fields |= {"running": self._exit_report is None, "lasting": bool(self._request.get("lasting"))}
        return fields | {"label": self._request.get("label"), "note": self._request.get("note")}

    def _announce(self) -> None:
        if self._must_announce and self._child.has_reported():
            self._must_announce = False
            self._loop.ignore(self._child.report)
            if "refused" not in (failure := self._child.failure):
                started = self.describe() | {"failure": failure.get("reason")}
                self._session.send_message(self.stream, {"started": started, "offset": self._offset})

    def sample(self) -> float | None:
        """Measure or interrupt the process if that is due, and return the seconds until the next time."""
        if self._exit_report is not None:
            return None
        if self._deadlines:
            # While output is held up, the cell's end may be waiting in the pipe.
            has_host = bool(self.stream) and not self._is_host_absent
            number, delay = self._deadlines.check(has_host=has_host, may_kill=not self.stalled)
            self._signal(number)
            return delay
        if self._child.time_to_next_sample() == 0:
            is_held_up = self._stdin.is_waiting or self.stalled or any(_unread(each.fd) for each in self._outputs)
            self._child.sample(is_held_up=is_held_up)
            if (progress := self._child.progress()) and self._session.writable(self.stream):
                self._session.send_message(self.stream, progress)
        return self._child.time_to_next_sample()

    def handle(self, event: Event) -> None:
        if event.kind in (Kind.DATA, Kind.EOF):
            self._stdin.add(event)
            return
        self._session.consumed(event)
        if event.kind == Kind.CLOSE:
            self.abandon()
        elif event.message.get("detach"):
            self._session.close(self.stream)
            self._backlog.may_share |= bool(event.message.get("cut"))
            self.detach()
        elif self._exit_report is None:
            number = _SIGKILL if event.message.get("kill") else event.message.get("signal")
            if number:
                self._signal(number, is_alone=bool(event.message.get("alone")))
            elif "resize" in event.message:
                self._child.resize(event.message["resize"])
            elif "deadline" in event.message:
                self._deadlines.add(event.message["deadline"])

    def _signal(self, number: int, *, is_alone: bool = False) -> None:
        if number == _SIGKILL:
            self._child.kill()
        elif number:
            self._child.signal(number, is_alone=is_alone)

    def abandon(self) -> None:
        """Kill the process and discard its output."""
        self._is_abandoned = True
        if self._exit_report is None and self._request["op"] in ("put", "write"):
            for number in (_SIGTERM, _SIGCONT):  # See `writing.set_stoppable`.
                self._child.signal(number)
        elif self._exit_report is None:
            self._child.kill()
        self._stdout.budget = self._stderr.budget = 0
        self._backlog.clear()
        self.detach()

    def detach(self) -> None:
        self.stream, self._answers_at_end = 0, None
        self._stdin.detach()
        self._backlog.trim()
        self.resume()

    def change_session(self, undelivered: list[Frame], *, is_clone: bool) -> None:
        """Detach from the last session. Unless this is a clone, keep what its server did not receive."""
        self._backlog.may_share = self.is_durable and not is_clone
        if self._is_confirmed and not is_clone:
            own = (each for each in undelivered if each.stream == self.stream and each.kind in (Kind.DATA, Kind.STDERR))
            self._backlog.put_back((each.kind, each.payload) for each in own)
        self.detach()

    def attach(self, stream: int, *, is_durable: bool) -> None:
        self.stream = stream
        self._set_durable(is_durable)
        self._session.send_message(stream, {"started": self.describe(), "offset": self._offset})
        self.resume()

    def _send_backlog(self) -> None:
        if not self.stream or self._is_host_absent:
            return
        if self._backlog.has_dropped:
            self._backlog.has_dropped = False
            self._session.send_message(self.stream, {"dropped": True, "offset": self._offset})
        while self._backlog and self._session.writable(self.stream):
            self._send(*self._backlog.take())
        if not self._backlog:
            self._backlog.may_share = False

    def _send(self, kind: int, data: bytes) -> None:
        self._session.send(kind, self.stream, data)
        if self._is_confirmed:
            self._presence.ask()

    def resume(self) -> None:
        """Read output again, since the host may have room for more."""
        self.stalled = False
        self._send_backlog()
        for output in self._outputs:
            self._loop.watch(output.fd, select.EPOLLIN, lambda output=output: self._read(output))  # type: ignore[misc]
        self._empty_buffer()
        # No event signals that a terminal is drained.
        while self._exit_report is not None and self._child.terminal and self._outputs and not self.stalled:
            self._read_once(self._outputs[0])
            self._drop_finished()
        self._finish_if_done()

    def _read(self, output: _Output) -> None:
        self._read_once(output)
        self._finish_if_done()

    def _has_room(self, output: _Output) -> bool:
        if not (self.stream and output.budget):
            return True
        if self._is_host_absent:
            self._backlog.may_share = True
            has_room = self._presence.is_gone or not self._backlog.is_full
        else:
            has_room = not self._backlog and self._session.writable(self.stream)
        self.stalled |= not has_room
        return has_room

    def _empty_buffer(self) -> bool:
        """Forward what is in the buffer now, and return whether there was room for all of it."""
        unread = self._buffer.unread() if self._buffer else 0
        while self._buffer and unread and self._has_room(self._stdout):
            unread -= len(data := self._buffer.read(min(unread, CHUNK)))
            self._forward(self._stdout, data)
        return not unread

    def _read_once(self, output: _Output) -> None:
        # Whatever enters the pipe from now on may be later than what enters the buffer meanwhile.
        size = (self._buffer and self._buffer.is_used and _unread(output.fd)) or output.left
        if not (self._empty_buffer() and self._has_room(output)):
            self._loop.ignore(output.fd)
            return
        try:
            data = os.read(output.fd, min(size, self._session.room(self.stream), output.left))
        except BlockingIOError:
            if self._exit_report is None:
                return  # The program read its own output first, through /proc.
            data = b""
        except OSError:  # A terminal reports its end as an error.
            data = b""
        output.left = output.left - len(data) if data else 0
        if self._deadlines and output is self._stdout:
            self._deadlines.scan(data)
        self._forward(output, data)
        if self._buffer:
            self._buffer.check()

    def _forward(self, output: _Output, data: bytes) -> None:
        if not (data := data[: output.budget]):
            return
        output.budget -= len(data)
        self._output_bytes += len(data)
        if self.stream and not self._backlog and not self._is_host_absent:
            self._send(output.kind, data)
            return
        self._backlog.add(output.kind, data)
        if not self.stream or (self.is_durable and self._presence.is_gone):
            self._backlog.trim()

    def _on_exit(self) -> None:
        self._announce()
        self._exit_report = self._child.exit_report()
        if self._buffer:
            self._buffer.check()
        for output in self._outputs:
            if self._child.terminal and output.kind == Kind.DATA:
                output.left = _TERMINAL_BUFFER
            else:
                output.left = _unread(output.fd)
        if line := self._exit_report.pop("stderr", None):
            self._forward(self._stderr, os.fsencode(line)[:CHUNK])
        if self._child.terminal or self.needs_polling:
            self.resume()
        else:
            self._finish_if_done()

    def _drop_finished(self) -> None:
        for output in [output for output in self._outputs if not output.left]:
            self._outputs.remove(output)
            self._loop.ignore(output.fd)

    def _finish_if_done(self) -> None:
        self._drop_finished()
        if self._exit_report is None or self._outputs or not self._empty_buffer():
            return
        self._buffer = None
        if self.stream and not self._is_host_ready_for_end():
            return
        if self.stream or self._is_abandoned:
            self._stdin.close()
            self._session.send_message(self.stream, self._exit_report | (self._child.progress() or {}))
            self._session.close(self.stream)
            self._loop.ignore(self._child.report)
            self._loop.later(self._clean_up)
            self.stalled = False
            self._on_end(self)
        else:  # A stream may never attach, and background processes must not block on the pipes.
            self._release_pipes()

    def _is_host_ready_for_end(self) -> bool:
        """Return whether the exit status would arrive. One that is sent to a dead server would be lost."""
        if self._is_confirmed and self._answers_at_end is None:
            self._answers_at_end = self._presence.answers
            self._presence.ask()
        return not self._backlog and self._answers_at_end != self._presence.answers

    def _clean_up(self) -> None:
        self._child.reap()
        if self._child.terminal:  # Closing a terminal hangs up on the remaining processes, as ssh does.
            for fd in (self._child.stdout, self._child.stderr):
                os.close(fd)
        self._release_pipes()

    def _release_pipes(self) -> None:
        while self._pipes:
            _discard_until_closed(self._loop, self._pipes.pop())


def _unread(pipe: int) -> int:
    fcntl.ioctl(pipe, _FIONREAD, count := bytearray(4))
    return int.from_bytes(count, sys.byteorder)


def _discard_until_closed(loop: Loop, fd: int) -> None:
    """Drain the pipe, so that a background process that writes to it later does not get SIGPIPE."""

    def read() -> None:
        try:
            if os.read(fd, CHUNK):
                loop.watch(fd, select.EPOLLIN, read)
            else:
                loop.ignore(fd)
                os.close(fd)
        except BlockingIOError:
            loop.watch(fd, select.EPOLLIN, read)

    read()
