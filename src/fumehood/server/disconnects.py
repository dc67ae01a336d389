"""Makes every write to a WebSocket whose client has left fail in one way, whatever the state of its handshake."""

from typing import Any

from starlette.websockets import WebSocketDisconnect
from uvicorn.protocols.utils import ClientDisconnected
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

# What a write then raises. Starlette turns the first into the second, but only once the handshake is over.
DISCONNECTED = (ClientDisconnected, WebSocketDisconnect)


class WebSocketProtocol(WebSocketsSansIOProtocol):
    """While a connection is closing, uvicorn drops an accept in silence, and takes the next message for a bug."""

    async def send(self, message: Any) -> None:
        if self.transport.is_closing():
            self.handshake_complete = True  # Otherwise uvicorn logs that the application never answered.
            raise ClientDisconnected
        await super().send(message)
