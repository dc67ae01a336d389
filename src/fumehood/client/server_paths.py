"""The server's directory in the store: its lock and its Unix socket. This needs none of the `server` extra."""

import json
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fumehood._util import locks
from fumehood.backends.host.processes import ProcessId
from fumehood.model.errors import Conflict
from fumehood.storage.store import Store

SOCKET, LOG = "socket", "private.log"

_TAKEOVER_TIMEOUT = 60


def directory_in(home: Path) -> Path:
    store = Store(home)
    with store.explaining_errors():
        (path := store.directory("server")).chmod(0o700)  # Whoever can reach the socket is an admin.
    return path


@contextmanager
def lock(directory: Path, *, is_private: bool) -> Iterator[None]:
    """Hold the lock that gives a store one server. A listening server stops a private one, and takes its place."""
    with open(os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0) as file:
        deadline = time.monotonic() + (0 if is_private else _TAKEOVER_TIMEOUT)
        while not locks.try_lock(file.fileno()):
            with suppress(ValueError, ProcessLookupError):  # It has only just taken the lock, or has just gone.
                holder, holder_is_private = json.loads(os.pread(file.fileno(), 4096, 0))
                if ProcessId(*holder).is_alive and not (is_private or holder_is_private):
                    deadline = 0
                elif ProcessId(*holder).is_alive and not is_private:
                    os.kill(holder[0], signal.SIGTERM)
            if time.monotonic() >= deadline:
                hint = "Use that one, or set FUMEHOOD_HOME to another."
                raise Conflict(f"another server has {directory.parent}", hint)
            time.sleep(0.05)
        file.truncate()
        file.write(json.dumps([ProcessId.of(os.getpid()), is_private]).encode())
        yield


def is_locked(directory: Path) -> bool:
    with suppress(OSError, ValueError):
        return ProcessId(*json.loads((directory / "lock").read_bytes())[0]).is_alive
    return False
