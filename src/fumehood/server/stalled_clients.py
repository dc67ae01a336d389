"""Disconnects a client that has stopped reading its response, whose request would hold memory and quota for ever."""

import asyncio
import fcntl
import struct
import termios
from contextlib import suppress

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from fumehood._util import progress

SEND_TIMEOUT = 60.0

_CHECKS = 6


class HttpProtocol(HttpToolsProtocol):
    """uvicorn has no timeout for sending. A WebSocket has another protocol, whose pings do this job."""

    _next_check: asyncio.TimerHandle | None = None

    def pause_writing(self) -> None:
        super().pause_writing()
        self._check(None, 0)

    def resume_writing(self) -> None:
        self._stop_checking()
        super().resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_checking()
        super().connection_lost(exc)

    def _stop_checking(self) -> None:
        if self._next_check:
            self._next_check.cancel()

    def _check(self, unread_before: int | None, idle_checks: int) -> None:
        if self.transport.get_protocol() is not self:
            return
        unread = self._unread_bytes()
        idle_checks = idle_checks + 1 if unread == unread_before else 0
        if idle_checks < _CHECKS:
            self._next_check = self.loop.call_later(SEND_TIMEOUT / _CHECKS, self._check, unread, idle_checks)
        else:
            progress.log.warning("A client read nothing of its response for %g s, and was disconnected", SEND_TIMEOUT)
            self.transport.abort()  # `close` would wait for the buffer to empty.

    def _unread_bytes(self) -> int:
        """Count the kernel's queue too, since a slow client reads megabytes of it before our own buffer shrinks."""
        unread = self.transport.get_write_buffer_size()
        with suppress(OSError, ValueError):
            if connection := self.transport.get_extra_info("socket"):
                unread += struct.unpack("i", fcntl.ioctl(connection.fileno(), termios.TIOCOUTQ, bytes(4)))[0]
        return unread
