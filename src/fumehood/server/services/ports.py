"""Publishing a sandbox's ports. Each gets a random token, which is its only credential."""

import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound, SandboxGone, ServerBusy
from fumehood.network.channels import Channel
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.record import SandboxRecord

MAX_PORTS, MAX_CONNECTIONS = 32, 256


class PortService:
    def __init__(self, sandboxes: SandboxManager, *, is_private: bool) -> None:
        self._sandboxes, self._is_private = sandboxes, is_private

    async def publish(self, sandbox: SandboxRecord, port: int) -> str:
        """Publish a port if it is not published yet, and return its token."""
        if sandbox.gone:
            raise SandboxGone(*sandbox.gone.args)
        if token := _token_of(sandbox, port):
            return token
        if len(sandbox.meta.ports) >= MAX_PORTS:
            raise LimitExceeded(f"a sandbox has at most {MAX_PORTS} ports open", "Close one.")
        if self._is_private:
            hint = "Run `fumehood serve`, or use forward()."
            raise InvalidInput("a private server has no port to serve pages on", hint)
        token = os.urandom(16).hex()
        sandbox.meta.ports[token], self._sandboxes.ports[token] = port, sandbox
        await sandbox.save()
        return token

    async def unpublish(self, sandbox: SandboxRecord, port: int) -> None:
        if not (token := _token_of(sandbox, port)):
            raise NotFound(f"port {port} is not open", "List the ports to see which are open.")
        del sandbox.meta.ports[token]
        self._sandboxes.ports.pop(token, None)  # A sandbox that was set aside serves none.
        await sandbox.save()

    def connect(self, token: str) -> AbstractAsyncContextManager[Channel]:
        if not (sandbox := self._sandboxes.ports.get(token)):
            raise NotFound("no port is open at this address, or its link has expired")
        return connect_to_port(sandbox, sandbox.meta.ports[token])


def _token_of(sandbox: SandboxRecord, port: int) -> str | None:
    return next((token for token, each in sandbox.meta.ports.items() if each == port), None)


@asynccontextmanager
async def connect_to_port(sandbox: SandboxRecord, port: int) -> AsyncIterator[Channel]:
    if sandbox.port_connections >= MAX_CONNECTIONS:
        raise ServerBusy("the sandbox has too many connections to its ports")
    sandbox.port_connections += 1
    try:
        async with sandbox.use() as guest, guest.agent.connect(port) as channel:
            yield channel
    finally:
        sandbox.port_connections -= 1
