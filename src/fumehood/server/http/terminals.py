"""A terminal over a WebSocket. Binary messages are its bytes, and text is JSON: a size in, and how it ended out."""

import json
from contextlib import aclosing, suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import tasks
from fumehood.labs.casts import Cast
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError
from fumehood.sandbox.process import Process, terminal_size
from fumehood.server.http import responses
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.service import Service


def subprotocol(socket: WebSocket) -> str | None:
    return "fumehood" if "fumehood" in socket.scope.get("subprotocols", ()) else None


async def ending_of(followed: Process) -> encoding.Fields:
    return encoding.result_fields(await followed.wait()) | {"truncated": followed._has_dropped}


async def carry(
    service: Service, socket: WebSocket, hosted: SandboxRecord, shell: Process, cast: Cast | None = None
) -> None:
    """The shell is killed when its client goes."""

    async def type_in() -> None:
        while (message := await socket.receive())["type"] == "websocket.receive":
            with suppress(FumehoodError, ValueError, LookupError, TypeError, RecursionError):
                await hosted.awake()
                if message.get("text") is None:
                    await shell.write(message["bytes"])
                    continue
                await shell.resize(*(size := terminal_size(json.loads(message["text"])["size"])))
                if cast:
                    cast.resize(*size)

    async def show() -> None:
        try:
            async with aclosing(shell.__aiter__()) as pieces:
                async for piece in pieces:
                    if cast:
                        cast.show(piece.data)
                    await socket.send_bytes(piece.data)
            await socket.send_text(encoding.dumps({"result": await ending_of(shell)}))
        except FumehoodError as error:
            await socket.send_text(encoding.dumps({"error": responses.error_fields(service, error)["error"]}))
        await socket.close()

    try:
        with suppress(WebSocketDisconnect):
            await socket.accept(subprotocol(socket))
            await tasks.until_one_ends(show(), type_in())
    finally:
        shell._signal(9)
