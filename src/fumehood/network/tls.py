"""TLS over a channel, for the connections that the gateway must decrypt: those to the hosts of a secret."""

import asyncio
import ssl
from contextlib import suppress

from fumehood.network.channels import READ_SIZE, Channel

_HANDSHAKE_TIMEOUT = 60


class TlsChannel(Channel):
    def __init__(self, inner: Channel, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """Act as the client if `server_name` is given, and otherwise as the server."""
        self._inner = inner
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        self._sending = asyncio.Lock()

    async def handshake(self) -> "TlsChannel":
        async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
            while True:
                try:
                    self._tls.do_handshake()
                    return self
                except ssl.SSLWantReadError:
                    pass
                finally:
                    await self._flush()  # On failure, this sends the TLS alert.
                if not await self._fill():
                    raise ConnectionResetError("the peer closed the connection during the handshake")

    async def _fill(self) -> bool:
        return bool(self._incoming.write(await self._inner.read()))

    async def _flush(self) -> None:
        async with self._sending:
            if data := self._outgoing.read():
                await self._inner.write(data)

    async def _read(self) -> bytes:
        while True:
            pieces: list[bytes] = []
            try:
                while piece := self._tls.read(READ_SIZE):
                    pieces.append(piece)
            except ssl.SSLWantReadError:
                # Many servers close without close_notify. HTTP's own framing detects a truncation.
                if not pieces and await self._fill():
                    continue
            except ssl.SSLZeroReturnError:
                pass
            return b"".join(pieces)

    async def write(self, data: bytes) -> None:
        self._tls.write(data)
        await self._flush()

    async def finish(self) -> None:
        with suppress(OSError):
            with suppress(ssl.SSLError):  # `unwrap` would wait for the peer's close_notify.
                self._tls.unwrap()
            await self._flush()
        await self._inner.finish()
