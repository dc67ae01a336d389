"""A port on the host that leads to one in the sandbox."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable, Coroutine, Generator
from contextlib import closing, suppress
from typing import Any, Self

from fumehood._util import tasks
from fumehood.agent_client.tcp import TcpStream
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.policy import addresses
from fumehood.network import channels
from fumehood.sandbox.lifecycle.controller import Controller

MAX_CONNECTIONS = 256

_OTHER_PORT = "Give another port on the host, or 0 for any that is free."


class Tunnel:
    """Enter it with `async with`, or await it and later `close` it. It also closes with its sandbox."""

    def __init__(self, controller: Controller, port: int, host_port: int, host: str) -> None:
        self._controller, self._guest_port = controller, checks.checked("port", checks.port, port)
        self._set_up(host_port, host)

    def _set_up(self, host_port: int, host: str) -> None:
        self.port: int = checks.checked("host_port", checks.whole_number(0, 65535), host_port)
        self.host: str = checks.checked("host", checks.listening_address, host)
        self._serving: asyncio.Task[None] | None = None

    @property
    def url(self) -> str:
        return f"http://{addresses.with_port(addresses.parse_host(self.host), self.port)}"

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not self._serving:
            async with self._controller.use():
                self._serve(self._controller.background.start)
        return self

    def _serve(self, start: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]) -> None:
        listener = self._listen()
        self.port = listener.getsockname()[1]
        self._serving = start(channels.serve(listener, self._carry, lambda: MAX_CONNECTIONS))
        self._serving.add_done_callback(lambda _: listener.close())

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Stop listening, and cut its connections. Closing again does nothing."""
        if self._serving:
            await tasks.end(self._serving)

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family, backlog=1024)
        except OSError as error:
            cause = f"cannot listen on {addresses.with_port(self.host, self.port)}: {os.strerror(error.errno or 0)}"
            is_not_ours = error.errno == errno.EADDRNOTAVAIL
            raise InvalidInput(cause, "Give an address of this host." if is_not_ours else _OTHER_PORT) from None

    async def _carry(self, connection: socket.socket) -> None:
        """It is reset if nothing listens in the sandbox, or if that is paused."""
        with suppress(FumehoodError, OSError), closing(channels.SocketChannel(connection)) as client:
            async with self._controller.use() as guest:
                with guest.connection.open({"op": "connect", "port": self._guest_port}) as stream:
                    if await (server := TcpStream(stream)).connected() is not None:
                        await channels.splice(client, server)
