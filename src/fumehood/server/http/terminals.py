"""A terminal over a WebSocket. Binary messages carry its bytes. Text messages are JSON: resizes in, the result out."""

import json
from contextlib import aclosing, suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import tasks
from fumehood.labs.recordings import Recording
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError
from fumehood.sandbox.process import Process, terminal_size
from fumehood.server.http import responses
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import Redact


def subprotocol(socket: WebSocket) -> str | None:
    return "fumehood" if "fumehood" in socket.scope.get("subprotocols", ()) else None


async def final_result(process: Process) -> encoding.Fields:
    return encoding.result_fields(await process.wait()) | {"truncated": process._has_dropped}


async def serve_terminal(
    redact: Redact, socket: WebSocket, sandbox: SandboxRecord, shell: Process, cast: Recording | None = None
) -> None:
    """Connect a shell to a WebSocket. The shell is killed when the client disconnects."""

    async def forward_input() -> None:
        while (message := await socket.receive())["type"] == "websocket.receive":
            with suppress(FumehoodError, ValueError, LookupError, TypeError, RecursionError):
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
        with suppress(WebSocketDisconnect):
            await socket.accept(subprotocol(socket))
            await tasks.until_one_ends(forward_output(), forward_input())
    finally:
        shell._call.signal(9)  # Unlike `kill`, this also works while the sandbox is paused.
