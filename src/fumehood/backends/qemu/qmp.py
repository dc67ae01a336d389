"""Just enough of QEMU's machine protocol to move the devices' state. Memory never goes this way.

The one command that saves the devices alone is named for Xen, but works without it. What it writes is a migration
stream. Commands go out in one write, so a restore takes one round trip.
"""

import asyncio
import json
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood._util import tasks
from fumehood.backends.host import sockets
from fumehood.model.errors import SandboxGone

Command = tuple[str, dict[str, Any]]


async def stop_and_save(monitor: Path, file: str) -> int:
    """Returns where the guest's memory is in QEMU's address space."""
    save = "xen-save-devices-state", {"filename": file, "live": False}
    said = await _execute(monitor, [("stop", {}), save, ("human-monitor-command", {"command-line": "gpa2hva 0"})])
    if not (address := re.search(r" is (0x[0-9a-f]{1,16})\b", str(said))):
        raise SandboxGone("QEMU does not say where the guest's memory is")
    return int(address[1], 16)


async def go_on(monitor: Path) -> None:
    await _execute(monitor, [("cont", {})])


async def load(monitor: Path, state: bytes) -> None:
    ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with ours, theirs:
        async with tasks.background(asyncio.get_running_loop().sock_sendall(ours, state)):
            commands = [("getfd", {"fdname": "s"}), ("migrate-incoming", {"uri": "fd:s"})]
            await _execute(monitor, commands, [theirs.fileno()], until="RESUME")


async def _execute(monitor: Path, commands: Sequence[Command], fds: Sequence[int] = (), until: str = "") -> object:
    """Returns the last command's answer, or at the event `until`. QEMU reads a byte at a time, so this is terse."""
    requests = [{"execute": name} | ({"arguments": given} if given else {}) for name, given in commands]
    requests.insert(0, {"execute": "qmp_capabilities"})
    unanswered = len(requests)
    with suppress(ConnectionError, ValueError):
        connection = sockets.connect(monitor)
        async with sockets.streams(connection) as (lines, _):
            text = "".join(json.dumps(each, separators=(",", ":")) for each in requests)
            socket.send_fds(connection, [text.encode()], fds)
            async for line in lines:
                reply = json.loads(line)
                unanswered -= "return" in reply
                if "error" in reply:
                    raise SandboxGone(f"QEMU refused: {reply['error'].get('desc')}")
                if reply.get("event") == until or not (until or unanswered):
                    return reply.get("return")
    raise SandboxGone("QEMU has stopped")
