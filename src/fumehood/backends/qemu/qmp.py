"""Just enough of QEMU's machine protocol to move the devices' state, leaving memory in its file.

The state travels over a socket, which every version accepts. The commands go out in one write, so a restore
takes one round trip.
"""

import asyncio
import json
import socket
from contextlib import suppress
from pathlib import Path

from fumehood import tasks
from fumehood.backends import sockets
from fumehood.errors import SandboxGone

_MAX_STATE = 64 << 20


async def save(monitor: Path) -> bytes:
    async def receive(ours: socket.socket) -> bytes:
        state = bytearray()
        while len(state) < _MAX_STATE and (data := await asyncio.get_running_loop().sock_recv(ours, 1 << 20)):
            state += data
        return bytes(state)

    ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with ours, theirs:
        async with tasks.background(receive(ours)) as receiving:
            await _migrate(monitor, "migrate", theirs, "events", until="completed")
            theirs.shutdown(socket.SHUT_WR)
            return await receiving


async def load(monitor: Path, state: bytes) -> None:
    ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with ours, theirs:
        async with tasks.background(asyncio.get_running_loop().sock_sendall(ours, state)):
            await _migrate(monitor, "migrate-incoming", theirs, until="RESUME")


async def _migrate(monitor: Path, command: str, channel: socket.socket, *wanted: str, until: str) -> None:
    """`until` is an event, or a status of the migration. QEMU reads a byte at a time, so the request is terse."""
    capabilities = [{"capability": name, "state": True} for name in ("x-ignore-shared", *wanted)]
    commands = (
        {"execute": "qmp_capabilities"},
        {"execute": "getfd", "arguments": {"fdname": "s"}},
        {"execute": "migrate-set-capabilities", "arguments": {"capabilities": capabilities}},
        {"execute": command, "arguments": {"uri": "fd:s"}},
    )
    request = "".join(json.dumps(each, separators=(",", ":")) for each in commands).encode()
    with suppress(ConnectionError, ValueError):
        connection = sockets.connect(monitor)
        async with sockets.streams(connection) as (lines, _):
            socket.send_fds(connection, [request], [channel.fileno()])
            async for line in lines:
                reply = json.loads(line)
                status = reply.get("data", {}).get("status")
                if until in (reply.get("event"), status):
                    return
                if "error" in reply or status == "failed":
                    raise SandboxGone(f"QEMU's {command} failed: {reply.get('error', {}).get('desc', 'see its log')}")
    raise SandboxGone("QEMU has stopped")
