"""This store's own server. If none is running, a private one is started, which ends once it has nothing to do."""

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

_PATIENCE = 300


def usual_server() -> Transport:
    """The one that `FUMEHOOD_URL` names, or else this store's own."""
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
        await tasks.in_thread(self._start_if_need_be)

    def _start_if_need_be(self) -> None:
        from fumehood.client import server_paths

        home, log = self.config.host.home, self._directory / server_paths.LOG
        deadline = time.monotonic() + _PATIENCE
        starting, logged = None, 0
        while not _answers(self._address):
            if time.monotonic() > deadline:
                raise ServerUnreachable(f"the server of {home} does not answer", f"See {log}.")
            if starting is None or starting.returncode is not None:
                said = log.read_bytes()[logged:].decode(errors="replace") if starting else ""
                if starting and starting.returncode and "another server" not in said:
                    cause, _, hint = said.rpartition("fumehood: ")[2].strip().partition("\n")
                    raise FumehoodError(f"the private server does not start: {cause}", hint)
                if not server_paths.is_locked(self._directory):
                    starting, logged = _start(log, home)
            time.sleep(0.02)


def _answers(address: str) -> bool:
    """A request also keeps an idle one from ending just now."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        return connection.recv(12).endswith(b"200")
    return False


def _start(log: Path, home: Path) -> tuple[subprocess.Popen[bytes], int]:
    command = [sys.executable, "-P", "-m", "fumehood", "serve", "--private"]
    with log.open("ab") as file:
        options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        logged, variables = file.tell(), os.environ | {"FUMEHOOD_HOME": str(home)}
        process = subprocess.Popen(command, env=variables, start_new_session=True, **options)
    threading.Thread(target=process.wait, daemon=True).start()
    return process, logged
