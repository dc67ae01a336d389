"""Connect to this store's server. If none is running, start a private one, which exits when it is idle."""

import os
import socket
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood import config
from fumehood._util import platforms, tasks
from fumehood.client.transport import Transport
from fumehood.model.errors import FumehoodError, ServerUnreachable

_START_TIMEOUT = 300


def default_server() -> Transport:
    """Return the server that `FUMEHOOD_URL` names, or else this store's own."""
    url = os.environ.get("FUMEHOOD_URL")
    return Transport(url, os.environ.get("FUMEHOOD_API_KEY")) if url else PrivateServer()


class PrivateServer(Transport):
    def __init__(self) -> None:
        platforms.check()
        from fumehood.client import server_paths

        self.config = config.load()
        self._directory = server_paths.directory_in(self.config.host.home)
        # The store's path may be too long for a socket's address.
        weakref.finalize(self, os.close, fd := os.open(self._directory, os.O_PATH))
        self._address = f"/proc/self/fd/{fd}/{server_paths.SOCKET}"
        super().__init__(f"unix:{self._address}", None)

    async def _wake(self) -> None:
        await tasks.in_thread(self._ensure_running)

    def _ensure_running(self) -> None:
        from fumehood.client import server_paths

        home, log = self.config.host.home, self._directory / server_paths.LOG
        deadline = time.monotonic() + _START_TIMEOUT
        process, log_offset = None, 0
        while not _is_healthy(self._address):
            if time.monotonic() > deadline:
                raise ServerUnreachable(f"the server of {home} does not answer", f"See {log}.")
            if process is None or process.returncode is not None:
                output = log.read_bytes()[log_offset:].decode(errors="replace") if process else ""
                if process and process.returncode and "another server" not in output:
                    cause, _, hint = output.rpartition("fumehood: ")[2].strip().partition("\n")
                    raise FumehoodError(f"the private server does not start: {cause}", hint)
                if not server_paths.is_locked(self._directory):
                    process, log_offset = _start(log, home)
            time.sleep(0.02)


def _is_healthy(address: str) -> bool:
    """Check the server's health. The request also stops an idle server from exiting just now."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        return connection.recv(12).endswith(b"200")
    return False


def _start(log: Path, home: Path) -> tuple[subprocess.Popen[bytes], int]:
    command = [sys.executable, "-P", "-m", "fumehood", "serve", "--private"]
    with log.open("ab") as file:
        options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        log_offset, variables = file.tell(), os.environ | {"FUMEHOOD_HOME": str(home)}
        process = subprocess.Popen(command, env=variables, start_new_session=True, **options)
    threading.Thread(target=process.wait, daemon=True).start()
    return process, log_offset
