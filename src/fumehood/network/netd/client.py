"""The client of netd."""

import asyncio
import functools
import json
import os
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from fumehood._util import tasks
from fumehood.model.errors import BackendUnavailable, InvalidInput, NotFound

_TIMEOUT = 120
_MAX_FDS = 4
_ERRORS = {kind.__name__: kind for kind in (InvalidInput, NotFound)}
_START_HINT = "Start it with `sudo fumehood netd`, or use the gateway, which needs no root."
_JAILER_HINT = "Start it with `sudo fumehood netd --jailer`."


# Each observer is called with the operation and the success of every call.
observers: list[Callable[[str, bool], None]] = []


async def call(
    path: Path, op: str, keep: ExitStack | None = None, sent: Sequence[int] = (), **fields: Any
) -> dict[str, Any]:
    """Send a request with the descriptors `sent`. Files in the reply become fields of it, and stay open in `keep`."""
    reply = None
    try:
        reply = await _call(path, json.dumps({"op": op, **fields}).encode() + b"\n", keep, sent)
        return reply
    finally:
        for observer in observers:
            observer(op, reply is not None)


async def _call(path: Path, request: bytes, keep: ExitStack | None, sent: Sequence[int]) -> dict[str, Any]:
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        connection = stack.enter_context(_connect(path))
        try:
            async with asyncio.timeout(_TIMEOUT):
                with suppress(BrokenPipeError):  # netd has already sent an error and closed.
                    socket.send_fds(connection, [request[:1]], sent)
                    await loop.sock_sendall(connection, request[1:])
                await tasks.readable(connection.fileno())
                line, fds, _, _ = socket.recv_fds(connection, 1, _MAX_FDS)
                files: list[IO[bytes]] = [(keep or stack).enter_context(_wrap_fd(fd)) for fd in fds]
                while not line.endswith(b"\n") and (data := await loop.sock_recv(connection, 1 << 20)):
                    line += data
            reply: dict[str, Any] = json.loads(line)
        except (OSError, ValueError):
            raise BackendUnavailable(f"netd stopped answering at {path}", f"See its log. {_START_HINT}") from None
    if "error" in reply:
        raise _ERRORS.get(reply["error"], BackendUnavailable)(reply["cause"], reply["hint"])
    return reply | dict(zip(reply.pop("fds"), files, strict=True))


def _wrap_fd(fd: int) -> IO[bytes]:
    os.set_inheritable(fd, False)
    return open(fd, "rb", buffering=0)


def check(path: Path) -> None:
    """Check that netd is listening and that this user may connect to it."""
    _connect(path).close()


@functools.cache  # A failure is not cached.
def jailer_version(path: Path) -> str:
    """Return the version of the Firecracker that netd starts. This blocks."""
    with _connect(path, "netd_jailer", _JAILER_HINT) as connection, suppress(OSError, ValueError, KeyError):
        connection.settimeout(_TIMEOUT)
        connection.sendall(b'{"op": "ping"}\n')
        with connection.makefile("rb") as lines:
            return str(json.loads(lines.readline())["jailer"])
    raise BackendUnavailable(f"the netd at {path} starts no jailer", _JAILER_HINT)


def _connect(path: Path, purpose: str = "routed mode", start_hint: str = _START_HINT) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        connection.connect(str(path))
        if struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1] != 0:
            raise OSError("the process that listens there is not running as root")
    except OSError as error:
        connection.close()
        hint = "Add this user to the group that owns it." if isinstance(error, PermissionError) else start_hint
        cause = f"{purpose} needs netd, which does not answer at {path}: {error.strerror or error}"
        raise BackendUnavailable(cause, hint) from None
    return connection
