"""A session with a sandbox's agent, by way of the server. `server/relay.py` is the other end."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import suppress

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import WebSocketException

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection, protocol_error
from fumehood.backends.base import Machine
from fumehood.backends.host.sockets import Pipe
from fumehood.model import encoding
from fumehood.model.errors import SandboxGone, ServerUnreachable
from fumehood.model.result import Usage
from fumehood.wire.frames import WireError

_PIECE = 1 << 20


class FarMachine(Machine):
    """The server measures it, and says what it saw as each command ends."""

    def __init__(self) -> None:
        pass

    async def dial(self) -> Pipe:
        raise NotImplementedError

    def usage(self) -> Usage:
        return Usage()


class Wire(Connection):
    """Unlike a pipe, it is not dialled again: if it is cut, its calls fail."""

    slack = 30.0  # The server holds the agent to its own deadline.

    def __init__(self, socket: ClientConnection, on_news: Callable[[encoding.Fields], None]) -> None:
        super().__init__({})
        self._socket, self._on_news = socket, on_news
        self._unsent: asyncio.Queue[bytes | str] = asyncio.Queue()  # Flow control bounds it.
        self.set_paused(False)
        self._greet()
        self.serving = asyncio.create_task(self._carry())

    def set_paused(self, is_paused: bool) -> None:
        """Timeouts stand still meanwhile."""
        if is_paused and self._cut_at is None:
            self._cut_at = time.monotonic()
        elif not is_paused and self._cut_at is not None:
            self._time_cut, self._cut_at = self._time_cut + time.monotonic() - self._cut_at, None

    def say(self, fields: encoding.Fields) -> None:
        self._unsent.put_nowait(json.dumps(fields))

    def _flush(self) -> None:
        self._flush_due = False
        link = self._session.link
        outgoing, link.outgoing = link.outgoing, bytearray()
        for start in range(0, 0 if self.failed else len(outgoing), _PIECE):
            self._unsent.put_nowait(bytes(outgoing[start : start + _PIECE]))

    def fail(self, error: SandboxGone) -> SandboxGone:
        if not self.failed:
            self._unsent.put_nowait("")
        return super().fail(error)

    async def _carry(self) -> None:
        try:
            with suppress(WebSocketException, OSError):
                await tasks.until_one_ends(self._listen(), self._speak())
        except WireError as error:
            self.fail(protocol_error(error))
        finally:
            cause = f"the connection to the server was cut{self._why()}"
            self.fail(ServerUnreachable(cause, "The sandbox may still be running. A later call connects again."))
            await self._socket.close()

    def _why(self) -> str:
        return f": {self._socket.close_reason}" if self._socket.close_reason else ""

    async def _speak(self) -> None:
        while message := await self._unsent.get():
            with suppress(WebSocketException):  # What the server said last may say why.
                await self._socket.send(message)

    async def _listen(self) -> None:
        async for message in self._socket:
            if isinstance(message, bytes):
                self._take(message)
                self._heard.set()
            elif "stream" not in (fields := json.loads(message)):
                self._on_news(fields)
            elif stream := self._streams.get(fields["stream"]):
                stream.inbox.put_nowait(encoding.error_from(fields))
                stream.on_failure()

    async def close(self, reason: SandboxGone) -> None:
        self.fail(reason)
        await asyncio.wait([self.serving])
