"""The kernel's requests and messages, which user code cannot close or redirect by accident."""

from __future__ import annotations

import contextlib
import fcntl
import functools
import json
import os
import select
import sys
import termios
from time import monotonic, sleep  # By name, since a cell may mock those of `time`.
from typing import Any

STDOUT, STDERR = 0, 1
_MAX_DRAIN_SECONDS = 0.2  # A child process may keep a pipe full, and the host may have stopped reading.


class Channel:
    def __init__(self) -> None:
        self.requests = os.dup(0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self._pipes = [open(os.dup(fd), "wb") for fd in (1, 2)]  # noqa: SIM115
        self._files: list[Any] = [sys.stdout, sys.stderr]
        self._hooks = [functools.partial(self._switch_and_write, stream) for stream in (STDOUT, STDERR)]
        self._received, self._token = bytearray(), ""
        self._current: int | None = None  # The stream in use, or None if their order does not matter.
        self.sent = 0  # Bytes of messages since the last request.

    def has_request(self) -> bool:
        return bool(self._received or select.select([self.requests], [], [], 0)[0])

    def receive(self) -> str | None:
        """Wait for the next cell's source, or return None if there will be no more."""
        searched = 0
        while (end := self._received.find(b"\n", searched)) < 0:
            searched = len(self._received)
            if not (data := os.read(self.requests, 1 << 16)):
                return None
            self._received += data
        self._token, source = json.loads(self._received[:end])
        del self._received[: end + 1]
        self.sent = 0
        self._use(None if self._token.endswith("0") else STDOUT)
        return str(source)

    def send(self, message: dict[str, Any]) -> None:
        self._flush()
        self._switch_to(STDOUT)
        self._write(STDOUT, message)

    def end(self, ending: dict[str, Any]) -> None:
        self._flush()
        self._write(STDERR, {"end": {}})
        self._write(STDOUT, {"end": ending})

    def _flush(self) -> None:
        for file in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                file.flush()

    def _write(self, stream: int, message: dict[str, Any]) -> None:
        self.sent += self._pipes[stream].write(f"\0fumehood {self._token} {json.dumps(message)}\n".encode())
        self._pipes[stream].flush()

    def _use(self, current: int | None) -> None:
        """Intercept the next write to the other stream. The one in use has its own `write`, and is as fast as ever."""
        self._current = current
        for stream, (file, hook) in enumerate(zip(self._files, self._hooks)):
            if current is not None and stream != current:
                vars(file).setdefault("write", hook)  # A cell may have put its own there.
            elif vars(file).get("write") is hook:
                vars(file).pop("write", None)

    def _switch_to(self, stream: int) -> None:
        """Keep the two pipes in order, by waiting until the other is read."""
        if (other := self._current) is None or other == stream:
            return
        self._use(stream)
        deadline, pause = monotonic() + _MAX_DRAIN_SECONDS, 0.00002
        while any(fcntl.ioctl(self._pipes[other], termios.FIONREAD, bytes(4))) and monotonic() < deadline:
            sleep(pause := min(pause * 2, 0.005))

    def _switch_and_write(self, stream: int, text: str) -> Any:
        with contextlib.suppress(OSError):  # A forked child may have closed every descriptor.
            self._switch_to(stream)
        return type(file := self._files[stream]).write(file, text)
