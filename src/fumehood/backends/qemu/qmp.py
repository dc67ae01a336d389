"""A minimal client of the QEMU Machine Protocol, which saves and loads device state but never memory.

The only command that saves just the devices is named for Xen, but works without it and writes a migration stream.
Commands are sent in one write, so a restore takes one round trip.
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
from fumehood.backends.qemu.arguments import memory_address
from fumehood.model.errors import SandboxGone

Command = tuple[str, dict[str, Any]]


async def stop_and_save(monitor: Path, file: str) -> int:
    """Pause the guest, save its devices, and return the address of its memory in QEMU's address space."""
    save = "xen-save-devices-state", {"filename": file, "live": False}
    locate = "human-monitor-command", {"command-line": f"gpa2hva {memory_address():#x}"}
    reply = await _execute(monitor, [("stop", {}), save, locate])
    if not (address := re.search(r" is (0x[0-9a-f]{1,16})\b", str(reply))):
        raise SandboxGone("QEMU did not report the address of the guest's memory")
    return int(address[1], 16)


async def resume(monitor: Path) -> None:
    await _execute(monitor, [("cont", {})])


async def load(monitor: Path, state: bytes) -> None:
    sending, receiving = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with sending, receiving:
        async with tasks.background(asyncio.get_running_loop().sock_sendall(sending, state)):
            commands = [("getfd", {"fdname": "s"}), ("migrate-incoming", {"uri": "fd:s"})]
            await _execute(monitor, commands, [receiving.fileno()], until="RESUME")


async def _execute(monitor: Path, commands: Sequence[Command], fds: Sequence[int] = (), until: str = "") -> object:
    """Run commands and return the last reply, or wait for the event `until`.

    The JSON is compact because QEMU reads it a byte at a time.
    """
    requests = [{"execute": name} | ({"arguments": arguments} if arguments else {}) for name, arguments in commands]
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
