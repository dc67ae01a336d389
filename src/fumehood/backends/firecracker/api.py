"""Firecracker's HTTP API on its Unix socket, and the handshake that opens a vsock connection."""

import asyncio
import json
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import h11

from fumehood.backends.firecracker.jailer import API_SOCKET
from fumehood.backends.host import sockets
from fumehood.backends.host.resources import HostResources
from fumehood.model import text
from fumehood.model.errors import SandboxGone

VSOCK_SOCKET = "rw/vsock"

Call = tuple[str, str, dict[str, Any]]

_MAX_REPLY = 64 << 10
_HANDSHAKE_TIMEOUT = 3.0


async def _connect_once_listening(resources: HostResources, name: str) -> socket.socket:
    while True:
        with suppress(FileNotFoundError, ConnectionRefusedError, BlockingIOError):
            return sockets.connect(resources.root / name)
        resources.check_running()
        await asyncio.sleep(0.002)


async def call(resources: HostResources, calls: Sequence[Call]) -> None:
    """Make each API call in turn. The caller is responsible for a timeout."""
    http = h11.Connection(h11.CLIENT)
    try:
        async with sockets.streams(await _connect_once_listening(resources, API_SOCKET)) as (reader, writer):
            for method, path, fields in calls:
                body = json.dumps(fields).encode()
                headers = [("Host", "vmm"), ("Content-Type", "application/json"), ("Content-Length", str(len(body)))]
                events = h11.Request(method=method, target=path, headers=headers), h11.Data(body), h11.EndOfMessage()
                writer.write(b"".join(http.send(event) or b"" for event in events))
                status, reply = await _read_reply(http, reader)
                if status != 204:
                    raise SandboxGone(f"Firecracker refused {method} {path}: {_fault(reply)}")
                http.start_next_cycle()
    except (ConnectionError, h11.ProtocolError):
        raise SandboxGone("Firecracker has stopped") from None


async def _read_reply(http: h11.Connection, reader: asyncio.StreamReader) -> tuple[int, bytes]:
    status, body = 0, b""
    while not isinstance(event := http.next_event(), h11.EndOfMessage | h11.ConnectionClosed):
        if event is h11.NEED_DATA:
            http.receive_data(await reader.read(_MAX_REPLY))
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body = (body + event.data)[:_MAX_REPLY]
    return status, body


def _fault(reply: bytes) -> str:
    message = reply.decode(errors="replace")
    with suppress(ValueError, KeyError, TypeError):  # Not every error is JSON.
        message = str(json.loads(reply)["fault_message"])
    return text.printable(message[:1000])


async def dial(resources: HostResources, port: int) -> socket.socket:
    """Connect to a vsock port, and retry until the guest listens. Before that, Firecracker hangs up or stays silent."""
    loop = asyncio.get_running_loop()
    while True:
        connection = await _connect_once_listening(resources, VSOCK_SOCKET)
        try:
            with suppress(OSError):  # This includes TimeoutError.
                async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
                    await loop.sock_sendall(connection, b"CONNECT %d\n" % port)
                    # Nothing follows this line, since the agent never speaks first.
                    reply = await loop.sock_recv(connection, 32)
                if reply.startswith(b"OK ") and reply.endswith(b"\n"):
                    return socket.socket(fileno=connection.detach())
        finally:
            connection.close()
        await asyncio.sleep(0.02)
