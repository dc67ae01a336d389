"""A terminal over a WebSocket. Binary messages carry its bytes. Text messages are JSON: resizes in, the result out."""

import json
import re
from contextlib import aclosing, suppress

from starlette.datastructures import QueryParams
from starlette.types import Scope, Send
from starlette.websockets import WebSocket

from fumehood._util import tasks
from fumehood.labs.recordings import Recording
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError
from fumehood.sandbox.process import Process, terminal_size
from fumehood.server.disconnects import DISCONNECTED
from fumehood.server.http import responses
from fumehood.server.http.routing import API
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.terminals import TerminalSession
from fumehood.server.tenancy.tenants import Redact

_BAD_INPUT = (FumehoodError, ValueError, LookupError, TypeError, RecursionError)


def subprotocol(socket: WebSocket) -> str | None:
    return _subprotocol(socket.scope)


def _subprotocol(scope: Scope) -> str | None:
    return "fumehood" if "fumehood" in scope.get("subprotocols", ()) else None


async def final_result(process: Process) -> encoding.Fields:
    return encoding.result_fields(await process.wait()) | {"truncated": process._has_dropped}


async def serve_terminal(
    redact: Redact, socket: WebSocket, sandbox: SandboxRecord, shell: Process, cast: Recording | None = None
) -> None:
    """Connect a shell to a WebSocket. The shell is killed when the client disconnects."""

    async def forward_input() -> None:
        while (message := await socket.receive())["type"] == "websocket.receive":
            with suppress(*_BAD_INPUT):
                await sandbox.wake()
                if message.get("text") is None:
                    await shell.write(message["bytes"])
                    continue
                await shell.resize(*(size := terminal_size(json.loads(message["text"])["size"])))
                if cast:
                    cast.resize(*size)

    async def forward_output() -> None:
        try:
            async with aclosing(shell.__aiter__()) as chunks:
                async for chunk in chunks:
                    if cast:
                        cast.write(chunk.data)
                    await socket.send_bytes(chunk.data)
            await socket.send_text(encoding.dumps({"result": await final_result(shell)}))
        except FumehoodError as error:
            await socket.send_text(encoding.dumps({"error": responses.error_fields(redact, error)["error"]}))
        await socket.close()

    try:
        with suppress(*DISCONNECTED):
            await socket.accept(subprotocol(socket))
            await tasks.until_one_ends(forward_output(), forward_input())
    finally:
        shell._call.signal(9)  # Unlike `kill`, this also works while the sandbox is paused.


async def serve_session(socket: WebSocket, sandbox: SandboxRecord, session: TerminalSession) -> None:
    """Connect a session to a WebSocket. The shell runs on when the client disconnects."""

    async def forward_input() -> None:
        while (message := await socket.receive())["type"] == "websocket.receive":
            with suppress(*_BAD_INPUT):
                if message.get("text") is None:
                    await sandbox.wake()
                    await session.shell.write(message["bytes"])
                elif (fields := json.loads(message["text"])) == {"kill": True}:
                    session.kill()
                else:
                    await session.shell.resize(*terminal_size(fields["size"]))

    async def forward_output() -> None:
        async with aclosing(session.follow()) as events:
            if isinstance(scrollback := await anext(events), bytes) and scrollback:
                await socket.send_bytes(scrollback)
            await socket.send_text(encoding.dumps({"replayed": True}))
            async for event in events:
                if isinstance(event, bytes):
                    await socket.send_bytes(event)
                else:
                    result = encoding.result_fields(event[0]) | {"truncated": event[1]}
                    await socket.send_text(encoding.dumps({"result": result}))
        await socket.close()

    with sandbox.controller.busy():
        await socket.accept(subprotocol(socket))
        await tasks.until_one_ends(forward_output(), forward_input())


def is_session(scope: Scope) -> bool:
    is_terminal = scope["type"] == "websocket" and re.fullmatch(f"{API}/sandboxes/[^/]+/terminal", scope["path"])
    return bool(is_terminal) and "session" in QueryParams(scope["query_string"])


async def send_error(redact: Redact, scope: Scope, send: Send, error: FumehoodError, *, is_accepted: bool) -> None:
    """End a session's socket with an error as its last message, since a browser cannot read a refused handshake."""
    if not is_accepted:
        await send({"type": "websocket.accept", "subprotocol": _subprotocol(scope)})
    fields = {"error": responses.error_fields(redact, error)["error"]}
    await send({"type": "websocket.send", "text": encoding.dumps(fields)})
    await send({"type": "websocket.close"})
