"""The Unix socket of the Docker API."""

import errno
import os
import socket
import stat
from contextlib import ExitStack, suppress
from pathlib import Path

from fumehood._util import locks
from fumehood.backends.host import sockets
from fumehood.model.errors import InvalidInput
from fumehood.network import channels
from fumehood.server.docker.http import Connection
from fumehood.server.docker.middleware import DockerApi
from fumehood.server.http.context import ClientDisconnected
from fumehood.server.tenancy.callers import MAX_OPEN_REQUESTS

_MAX_CONNECTIONS = 2 * MAX_OPEN_REQUESTS
_MAX_PATH = 107


def listen(path: Path, stack: ExitStack) -> socket.socket:
    """Bind a socket that only this user can open. Its clients wait until it is served."""
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    try:
        if len(os.fsencode(path)) > _MAX_PATH:  # No client could connect to it.
            raise OSError(errno.ENAMETOOLONG, f"a socket's path has at most {_MAX_PATH} bytes")
        _remove_if_stale(path)
        os.fchmod(listener.fileno(), 0o600)  # The file gets this mode, so it is never open to others.
        with locks.descriptor(path.parent, os.O_PATH) as directory:
            listener.bind(f"/proc/self/fd/{directory}/{path.name}")
        listener.listen(2048)
    except OSError as error:
        raise InvalidInput(f"cannot listen on {path}: {error.strerror}", "Give --docker-socket another path.") from None
    stack.callback(path.unlink, missing_ok=True)
    return listener


def _remove_if_stale(path: Path) -> None:
    with suppress(FileNotFoundError):
        if stat.S_ISSOCK(path.lstat().st_mode):
            try:
                sockets.connect(path).close()
            except ConnectionRefusedError:
                path.unlink()


async def serve(listener: socket.socket, api: DockerApi) -> None:
    async def handle(accepted: socket.socket) -> None:
        connection = Connection(accepted)
        with suppress(ClientDisconnected, InvalidInput):  # What is not HTTP gets no answer.
            while request := await connection.next_request():
                await api.answer(request)
                if request.is_hijacked:
                    break
                connection.skip_empty_body()
        await connection.linger()

    await channels.serve(listener, handle, lambda: _MAX_CONNECTIONS)
