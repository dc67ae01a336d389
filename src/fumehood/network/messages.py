"""HTTP/1.1 over a channel, and forwarding of one request and its response between a client and a server."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import h11

from fumehood._util import tasks
from fumehood.network import channels
from fumehood.network.channels import Channel
from fumehood.network.log import Failed
from fumehood.network.secrets import FrameMask, Headers, Mask

_MAX_HEAD = 128 << 10
_LINGER = 5
_BAD_REPLY = "the server hung up, or its reply is not valid HTTP"
_LARGE_BODY = 1 << 20


class Peer:
    """An HTTP connection to a client or a server. `role` is the gateway's h11 role on that connection."""

    def __init__(self, channel: Channel, role: Any) -> None:
        self.channel = channel
        self.http = h11.Connection(role, max_incomplete_event_size=_MAX_HEAD)

    async def receive(self) -> Any:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            self.http.receive_data(await self.channel.read())
        return event

    async def send(self, event: Any) -> None:
        if data := self.http.send(event):
            await self.channel.write(data)

    def detach(self) -> Channel:
        """Stop speaking HTTP, and return the channel with any unparsed bytes put back."""
        self.channel.unread(self.http.trailing_data[0])
        return self.channel

    def start_next_cycle(self) -> bool:
        """Prepare for another request, and return whether the connection can be reused."""
        if self.http.our_state is h11.DONE and self.http.their_state is h11.DONE:
            self.http.start_next_cycle()
        return self.http.our_state is h11.IDLE and self.http.their_state is h11.IDLE

    async def send_error(self, status: int, reason: str) -> None:
        """Send an error response, unless a response has already begun.

        The reason is in the status line too, since a client that asked for a tunnel shows only that.
        """
        if self.http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            line = f"fumehood: {reason}".encode("ascii", "replace")
            headers = [("Content-Type", "text/plain"), ("Content-Length", str(len(line) + 1)), ("Connection", "close")]
            await self.send(h11.Response(status_code=status, reason=line, headers=headers))
            with suppress(h11.LocalProtocolError):  # A reply to HEAD has no body.
                await self.send(h11.Data(line + b"\n"))
            await self.channel.finish()
            with suppress(OSError):  # Many clients read no reply until they have sent all of their body.
                async with asyncio.timeout(_LINGER):
                    while await self.channel.read():
                        pass


async def exchange(client: Peer, server: Peer, request: h11.Request, mask: Mask | None) -> None:
    """Forward `request` with its body, and then the response. After a WebSocket upgrade, relay until it closes."""
    await server.send(request)
    async with tasks.background(_forward_request_body(client, server)) as sending:
        has_switched = await tasks.unless_it_fails(sending, _forward_response(server, client, request, mask))
    if has_switched:
        await channels.splice(client.detach(), server.detach(), inward=mask and FrameMask(mask))


async def _forward_request_body(client: Peer, server: Peer) -> None:
    while not isinstance(event := await client.receive(), h11.EndOfMessage):
        try:
            await server.send(event)
        except OSError:
            return  # A server that has stopped reading may still send the reason.
    with suppress(OSError):
        await server.send(h11.EndOfMessage())  # Drop trailers, which a server might treat as headers.
    if not client.http.trailing_data[0] and not await client.channel.peek():
        await server.channel.finish()  # Tell the server that the client has hung up.


async def _forward_response(server: Peer, client: Peer, request: h11.Request, mask: Mask | None) -> bool:
    """Forward the response, and return whether it switched protocols."""
    hide: Callable[[bytes], bytes] = mask.apply if mask else bytes

    def masked(headers: Any) -> Headers:
        return [(hide(name), hide(value)) for name, value in headers.raw_items()]

    while True:
        try:
            event = await server.receive()
        except (h11.ProtocolError, OSError):
            raise Failed(_BAD_REPLY) from None
        if isinstance(event, h11.Data):
            await _send_data(client, mask(event.data) if mask else event.data)
        elif isinstance(event, h11.EndOfMessage):
            await _send_data(client, mask(b"") if mask else b"")
            await client.send(h11.EndOfMessage())
            return False
        else:
            headers = masked(event.headers)
            if event.status_code >= 200 and event.http_version < b"1.1":
                headers.append((b"Connection", b"close"))
            await client.send(type(event)(status_code=event.status_code, reason=hide(event.reason), headers=headers))
            if event.status_code == 101:
                return True
            # Unless the request is `DONE`, it is still being sent or the connection will not be reused.
            if not mask and server.http.our_state is h11.DONE and (size := _body_size(request, event)) >= _LARGE_BODY:
                await _forward_large_body(server, client, size)
                return False


def _body_size(request: h11.Request, response: h11.Response) -> int:
    """Return the size of a download whose end only Content-Length marks, or else 0. h11 has checked the header."""
    headers = dict(response.headers)
    is_download = request.method == b"GET" and response.status_code in (200, 206)
    return int(headers.get(b"content-length", 0)) if is_download and b"transfer-encoding" not in headers else 0


async def _forward_large_body(server: Peer, client: Peer, size: int) -> None:
    """Bypass h11's parser, which would copy each byte twice. The server's next reply gets a new one."""
    source = server.detach()
    while size:
        source.read_size = client.channel.room()
        try:
            data = await source.read()
        except OSError:
            data = b""
        if not data:
            raise Failed(_BAD_REPLY)
        source.unread(data[size:])
        await client.send(h11.Data(data := data[:size]))
        size -= len(data)
    await client.send(h11.EndOfMessage())
    server.http = h11.Connection(h11.CLIENT, max_incomplete_event_size=_MAX_HEAD)


async def _send_data(peer: Peer, data: bytes) -> None:
    if data:  # An empty chunk would end the body.
        await peer.send(h11.Data(data))


async def open_tunnel(channel: Channel, authority: str, headers: Headers) -> Channel:
    """Open a CONNECT tunnel through the host's proxy."""
    proxy = Peer(channel, h11.CLIENT)
    await proxy.send(h11.Request(method="CONNECT", target=authority, headers=[(b"Host", authority.encode()), *headers]))
    await proxy.send(h11.EndOfMessage())
    try:
        async with asyncio.timeout(30):
            while not isinstance(reply := await proxy.receive(), h11.Response):
                pass
    except h11.ProtocolError:
        raise Failed("the host's proxy does not answer in HTTP") from None
    if reply.status_code // 100 != 2:
        raise Failed(f"the host's proxy answered {reply.status_code}")
    return proxy.detach()
