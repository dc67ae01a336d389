"""A TCP connection inside the sandbox, carried by one stream."""

from fumehood.agent_client.connection import Stream
from fumehood.network.channels import Channel
from fumehood.wire.frames import Kind


class TcpStream(Channel):
    def __init__(self, stream: Stream) -> None:
        self._stream, self._has_ended = stream, False

    async def _read(self) -> bytes:
        while not self._has_ended:
            event = await self._stream.receive()
            if event.kind == Kind.CLOSE:
                self._stream.inbox.put_nowait(event)
                raise ConnectionResetError("the sandbox reset the connection")
            self._has_ended = event.kind == Kind.EOF
            if event.kind == Kind.DATA and event.payload:
                return event.payload
        return b""

    def room(self) -> int:
        return self._stream.room()

    async def write(self, data: bytes) -> None:
        await self._stream.write(data, or_break=True)

    async def finish(self) -> None:
        self._stream.write_eof()
