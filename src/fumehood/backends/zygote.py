"""The host's side of `guest/zygote.py`, which forks the agents of a pool of `process` sandboxes."""

import asyncio
import json
import socket
import struct
from collections.abc import Callable, Sequence

from fumehood._util import tasks
from fumehood.wire.frames import Message

_CREDENTIALS = struct.Struct("3i")


class Zygote:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        connection.setblocking(False)
        self._connection, self._lock = connection, asyncio.Lock()
        self._has_failed = False

    async def fork(
        self, config: Message, fds: Sequence[int], timeout: float, on_started: Callable[[int], None]
    ) -> None:
        """Start an agent, and pass its pid to `on_started` even if this is cancelled.

        If the zygote has died, nothing is started.
        """

        async def exchange() -> None:
            async with self._lock:
                if not self._has_failed and (pid := await self._ask(config, fds, timeout)):
                    on_started(pid)
                else:
                    self._has_failed = True

        await tasks.uninterrupted(exchange())

    async def _ask(self, config: Message, fds: Sequence[int], timeout: float) -> int | None:
        try:
            socket.send_fds(self._connection, [json.dumps(config).encode()], fds)
            async with asyncio.timeout(timeout):
                await tasks.readable(self._connection.fileno())
            reply, credentials, *_ = self._connection.recvmsg(1, socket.CMSG_SPACE(_CREDENTIALS.size))
        except OSError:
            return None
        return _CREDENTIALS.unpack(credentials[0][2])[0] if reply else None
