"""`Tunnel`: a port on the host that leads to one in the sandbox."""

import asyncio
import errno
import os
import socket
from abc import abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from typing import Any, Self

from fumehood._util import tasks
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.policy import addresses
from fumehood.network import channels
from fumehood.sandbox.lifecycle.controller import Controller

MAX_CONNECTIONS = 256

_OTHER_PORT = "Give another port on the host, or 0 for any that is free."


class Tunnel(tasks.Resource):
    """A port on this host, at `host` and `port`, that leads into a sandbox until either is closed.

    With asyncio, enter it with `async with`, or await it and later `close` it.
    """

    def __init__(self, host_port: int, host: str) -> None:
        self.port: int = checks.checked("host_port", checks.integer(0, 65535), host_port)
        self.host: str = checks.checked("host", checks.listening_address, host)
        self._serving: asyncio.Task[None] | None = None

    @abstractmethod
    async def _start(self) -> None:
        """Check that the other end is there, and call `_serve`."""

    @abstractmethod
    def _connect(self) -> AbstractAsyncContextManager[channels.Channel]: ...

    @property
    def url(self) -> str:
        """The address as an `http://` URL."""
        return f"http://{addresses.with_port(addresses.parse_host(self.host), self.port)}"

    async def __aenter__(self) -> Self:
        if not self._serving:
            await self._start()
        return self

    def _serve(self, start: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]) -> None:
        listener = self._listen()
        self.port = listener.getsockname()[1]
        self._serving = start(channels.serve(listener, self._relay, lambda: MAX_CONNECTIONS))
        self._serving.add_done_callback(lambda _: listener.close())

    async def close(self) -> None:
        """Stop listening, and cut the open connections. Closing again does nothing."""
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

    async def _relay(self, connection: socket.socket) -> None:
        """The connection is reset if nothing listens at the other end, or if the sandbox is paused."""
        with suppress(FumehoodError, OSError), closing(channels.SocketChannel(connection)) as client:
            async with self._connect() as server:
                await channels.splice(client, server)


class SandboxTunnel(Tunnel):
    def __init__(self, controller: Controller, port: int, host_port: int, host: str) -> None:
        self._controller, self._guest_port = controller, checks.checked("port", checks.port, port)
        super().__init__(host_port, host)

    async def _start(self) -> None:
        async with self._controller.use():
            self._serve(self._controller.background.start)

    @asynccontextmanager
    async def _connect(self) -> AsyncIterator[channels.Channel]:
        async with self._controller.use() as guest, guest.agent.connect(self._guest_port) as stream:
            yield stream
