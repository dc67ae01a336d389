"""The host's end of a machine's pipe. asyncio's streams would copy each byte three more times, in smaller pieces."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

from fumehood.backends.host import sockets
from fumehood.wire.outgoing import Outgoing

_READ_SIZE = 260 << 10  # With half a window at a time, both sides work at once.
_DEFAULT_CAPACITY, _BULK_CAPACITY = 64 << 10, 1 << 20
_MAX_UNSENT = 64 << 10


class Duplex:
    """Passes what arrives to `on_data`. It stops reading from a guest that does not read, so no replies pile up."""

    def __init__(self, pipe: sockets.Pipe, unsent: Outgoing, on_data: Callable[[bytes], None]) -> None:
        self._pipe, self._on_data, self._loop = pipe, on_data, asyncio.get_running_loop()
        self._reading, self._writing = pipe if isinstance(pipe, sockets.PipePair) else (pipe.fileno(),) * 2
        self._unsent = unsent
        self._is_reading = self._is_writing = False
        self._small = {self._reading, self._writing}
        self.ended: asyncio.Future[None] = self._loop.create_future()  # It has any error of the pipe or `on_data`.
        for fd in self._small:
            os.set_blocking(fd, False)

    def write(self) -> None:
        """Start to send what is unsent, and to read. It is dropped if the pipe has ended."""
        if self._unsent and not self._is_writing:
            self._write()
        self._watch()

    def close(self) -> None:
        """Close the pipe at once, even if written data is unread."""
        self._end(None)
        if not self.ended.cancelled():
            self.ended.exception()  # This marks it as seen, in case nobody waits any more.
        sockets.close(self._pipe)

    def _read(self) -> None:
        if self.ended.done():  # Cancelling the task that waits for it does this.
            return self._watch()
        try:
            with suppress(BlockingIOError):
                if not (data := os.read(self._reading, _READ_SIZE)):
                    return self._end(None)
                if len(data) >= _DEFAULT_CAPACITY:
                    self._enlarge(self._reading)
                self._on_data(data)
        except Exception as error:
            self._end(error)

    def _write(self) -> None:
        try:
            with suppress(BlockingIOError):
                if not self.ended.done():
                    if len(self._unsent) > _DEFAULT_CAPACITY:
                        self._enlarge(self._writing)
                    self._unsent.drop(os.writev(self._writing, self._unsent.front(_BULK_CAPACITY)))
        except OSError as error:
            self._end(error)
        self._watch()

    def _enlarge(self, fd: int) -> None:
        """Waking the other side costs more than copying does. Large pipes use up a quota, so they wait for a need."""
        if fd in self._small:
            self._small.remove(fd)
            sockets.enlarge(self._pipe, fd, _BULK_CAPACITY)

    def _end(self, error: Exception | None) -> None:
        if error and not self.ended.done():
            self.ended.set_exception(error)
        elif not self.ended.done():
            self.ended.set_result(None)
        self._watch()

    def _watch(self) -> None:
        if self.ended.done():
            self._unsent.clear()
        if (is_reading := not self.ended.done() and len(self._unsent) <= _MAX_UNSENT) != self._is_reading:
            self._is_reading = is_reading
            if is_reading:
                self._loop.add_reader(self._reading, self._read)
            else:
                self._loop.remove_reader(self._reading)
        if bool(self._unsent) != self._is_writing:
            self._is_writing = bool(self._unsent)
            if self._unsent:
                self._loop.add_writer(self._writing, self._write)
            else:
                self._loop.remove_writer(self._writing)
