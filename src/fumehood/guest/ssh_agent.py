"""The `ssh_agent` request: a socket for `SSH_AUTH_SOCK`, whose requests go to the host one at a time."""

import os
import select

from fumehood.guest.minimal_imports import socket
from fumehood.guest.paths import write_all
from fumehood.guest.users import User
from fumehood.wire.frames import Message

MAX_MESSAGE = 256 << 10  # As in OpenSSH.


def serve(request: Message, user: User) -> None:
    """Write an empty message once the socket listens. Each message starts with its length, in four bytes."""
    os.umask(0o177)
    (listener := socket.socket(socket.AF_UNIX)).bind(request["path"])
    os.chown(request["path"], *user.owner, follow_symlinks=False)
    listener.listen()
    write_all(1, bytes(4))
    clients: list[int] = []
    while True:
        for fd in select.select([listener.fileno(), *clients], [], [])[0]:
            if fd == listener.fileno():
                clients.append(listener._accept()[0])  # type: ignore[attr-defined]
                continue
            try:
                write_all(1, _read_message(fd))
                write_all(fd, _read_message(0))
            except OSError:
                clients.remove(fd)
                os.close(fd)


def _read_message(fd: int) -> bytes:
    data, size = b"", 4
    while len(data) < size:
        if size > MAX_MESSAGE or not (piece := os.read(fd, size - len(data))):
            raise ConnectionResetError
        if len(data := data + piece) == 4:
            size += int.from_bytes(data)
    return data
