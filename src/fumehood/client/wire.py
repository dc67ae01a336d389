"""A session with a sandbox's agent, through the server's WebSocket. The server's relay is the other end."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import WebSocketException

from fumehood._util import progress, tasks
from fumehood.agent_client.connection import Connection
from fumehood.agent_client.messages import protocol_error
from fumehood.model import encoding
from fumehood.model.errors import SandboxGone, ServerUnreachable
from fumehood.wire.frames import WireError

_PIECE = 1 << 20


class WebSocketConnection(Connection):
    """Unlike a pipe, it does not reconnect: if it is cut, its calls fail. `on_status` gets the server's updates."""

    slack = 30.0  # The server holds the agent to its own deadline.

    def __init__(self, socket: ClientConnection, on_status: Callable[[encoding.Fields], None]) -> None:
        super().__init__()
        self._socket, self._on_status = socket, on_status
        self._unsent: asyncio.Queue[bytes | str] = asyncio.Queue()  # Flow control bounds it.
        self.set_clock_running(True)
        self._send_hello(None)
        self.serving = asyncio.create_task(self._serve())

    def report_busy(self, is_busy: bool) -> None:
        self._unsent.put_nowait(json.dumps({"busy": is_busy}))

    def _write(self) -> None:
        data = self._session.link.outgoing.take()
        for start in range(0, 0 if self.failed else len(data), _PIECE):
            self._unsent.put_nowait(data[start : start + _PIECE])

    def fail(self, error: SandboxGone) -> SandboxGone:
        if not self.failed:
            self._unsent.put_nowait("")
        return super().fail(error)

    async def _serve(self) -> None:
        try:
            with suppress(WebSocketException, OSError):
                await tasks.until_one_ends(self._receive(), self._send())
        except WireError as error:
            self.fail(protocol_error(error))
        except Exception:  # Nothing awaits this task's outcome.
            progress.log.exception("The connection to the server failed")
        finally:
            cause = ": ".join(filter(None, ["the connection to the server was cut", self._socket.close_reason]))
            self.fail(ServerUnreachable(cause, "The sandbox may still be running. A later call connects again."))
            await self._socket.close()

    async def _send(self) -> None:
        while message := await self._unsent.get():
            with suppress(WebSocketException):  # The server's last message may still explain why.
                await self._socket.send(message)

    async def _receive(self) -> None:
        async for message in self._socket:
            if isinstance(message, bytes):
                self._on_data(message)
            elif "stream" not in (fields := json.loads(message)):
                self._on_status(fields)
            elif stream := self._streams.get(fields["stream"]):
                stream.fail(encoding.error_from(fields))

    async def close(self, reason: SandboxGone) -> None:
        self.fail(reason)
        await asyncio.wait([self.serving])
