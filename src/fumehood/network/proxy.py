"""Handling of a guest's connection, which goes either to the gateway's HTTP proxy port or directly to a server."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import h11

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Address, Host
from fumehood.model.policy.decisions import Verdict
from fumehood.network import channels, messages, secrets, sniffing
from fumehood.network.channels import Channel
from fumehood.network.gateway import Gateway, Link
from fumehood.network.log import Failed, Refused
from fumehood.network.messages import Peer
from fumehood.network.secrets import Headers
from fumehood.network.tls import TlsChannel

# This many connections over the limit are still accepted, so that they can be given an error message.
SPARE_CONNECTIONS = 16

_IDLE_TIMEOUT = 60
_PROXY_HEADERS = (b"proxy-authorization", b"proxy-connection")
_CONNECTION_ERRORS = (OSError, Refused, Failed, h11.ProtocolError)


class Destination(NamedTuple):
    host: Host
    port: int
    address: Address | None = None
    is_tls: bool = False


async def serve_proxy(gateway: Gateway, channel: Channel) -> None:
    with suppress(*_CONNECTION_ERRORS):
        await _HttpSession(gateway, channel).run()


async def serve_direct(
    gateway: Gateway, channel: Channel, hosts: Sequence[Host], port: int, address: Address | None = None
) -> None:
    """Serve a connection addressed to the server itself. `hosts` are the address's names, most likely first."""
    with suppress(*_CONNECTION_ERRORS):
        # The host's proxy may allow no tunnel to port 80.
        may_be_http = port == 80 and isinstance(hosts[0], str)
        if may_be_http and await asyncio.wait_for(sniffing.protocol_of(channel), _IDLE_TIMEOUT) == "http":
            await _HttpSession(gateway, channel, Destination(hosts[0], port, address), hosts).run()
        else:
            async with gateway.connect(hosts[0], port, address) as link:
                await _relay(gateway, channel, link, hosts)


async def _relay(gateway: Gateway, client: Channel, link: Link, aliases: Sequence[Host] = ()) -> None:
    """Relay a connection, and inspect only as much of it as the policy and the secrets require."""
    hosts = (link.host, *aliases)
    has_secret = any(secret._is_for(host, link.port) for secret in gateway.network.secrets for host in hosts)
    if not has_secret and not gateway.policy.checks_site(link.rule):
        link.spliced = "unread"
        return await channels.splice(client, link.channel)
    client_starts = link.requires_known_protocol or await channels.first_to_speak(client, link.channel) is client
    protocol = await sniffing.protocol_of(client) if client_starts else "other"
    if protocol == "http":
        return await _HttpSession(gateway, client, Destination(link.host, link.port), aliases).run(link)
    if protocol == "tls":
        site = await sniffing.server_name(client)
        gateway.adopt_alias(link, site, aliases)
        gateway.check_site(link, site, "TLS server name")
        if gateway.authority and gateway.secrets_for(link):
            client = await TlsChannel(client, gateway.authority.context_for(link.host)).handshake()
            return await _HttpSession(gateway, client, Destination(link.host, link.port, is_tls=True)).run(link)
    if link.requires_known_protocol and not await client.peek():  # The client closed without sending data.
        return await client.finish()
    link.spliced = protocol
    gateway.check_spliced(link)
    return await channels.splice(client, link.channel, None if protocol == "tls" else sniffing.NotHttp())


class _HttpSession:
    """Checks and forwards a client's requests, either to `destination` or, without one, to where each URL says."""

    def __init__(
        self, gateway: Gateway, channel: Channel, destination: Destination | None = None, aliases: Sequence[Host] = ()
    ) -> None:
        self._gateway, self._destination, self._aliases = gateway, destination, aliases
        self._client = Peer(channel, h11.SERVER)

    async def run(self, link: Link | None = None) -> None:
        """Serve requests until the connection ends. `link`, if given, is already open to the destination."""
        try:
            request = await self._next_request()
            while request:
                if not self._destination and await self._serve_inside(request):
                    return None
                destination = self._destination or self._destination_of(request)
                async with AsyncExitStack() as stack:
                    is_plain = request.method != b"CONNECT" and not destination.is_tls
                    connecting = self._gateway.connect(*destination[:3], plain_http=is_plain)
                    link = link if link and self._destination else await stack.enter_async_context(connecting)
                    if request.method == b"CONNECT" and not self._destination:
                        await self._client.receive()
                        await self._client.send(h11.Response(status_code=200, reason="OK", headers=[]))
                        return await _relay(self._gateway, self._client.detach(), link)
                    request = await self._forward_requests(request, destination, link)
        except (Refused, Failed, h11.RemoteProtocolError) as error:
            reason = "the request is not valid HTTP" if isinstance(error, h11.ProtocolError) else str(error)
            await self._client.send_error({Refused: 403, Failed: 502}.get(type(error), 400), reason)
            raise

    async def _serve_inside(self, request: h11.Request) -> bool:
        """Serve a request if it is for a member of a private network, or for a server in the sandbox itself.

        `no_proxy` cannot name a member that joins later, and some programs, such as busybox's wget, do not read it.
        """
        scheme, host, port = _origin(request)
        async with AsyncExitStack() as stack:
            if (members := self._gateway.members) and (found := members.look_up(host)):
                if scheme == "https":
                    raise Failed("a member of a private network is reached over TLS only with CONNECT")
                channel = await stack.enter_async_context(members.connect(found[0], port))
            elif scheme != "https" and (connecting := self._gateway.connect_to_itself(host, port)):
                try:
                    channel = await stack.enter_async_context(connecting)
                except ConnectionRefusedError:  # It may have meant the host, and the refusal says how to allow that.
                    return False
            else:
                return False
            if request.method == b"CONNECT":
                await self._client.receive()
                await self._client.send(h11.Response(status_code=200, reason="OK", headers=[]))
                await channels.splice(self._client.detach(), channel)
                return True
            path = b"/" + re.sub(rb"^\w+://[^/?]*/?", b"", request.target)
            headers = [each for each in request.headers.raw_items() if each[0].lower() not in _PROXY_HEADERS]
            if not any(name == b"host" for name, _ in request.headers):
                headers.append((b"Host", f"{host}:{port}".encode()))
            if not any(name == b"upgrade" for name, _ in request.headers):
                headers.append((b"Connection", b"close"))  # The client's next request may be for another host.
            forwarded = h11.Request(method=request.method, target=path, headers=headers)
            await messages.exchange(self._client, Peer(channel, h11.CLIENT), forwarded, None)
            await self._client.channel.finish()
        return True

    async def _next_request(self, server: Channel | None = None) -> h11.Request | None:
        """Return the next request, or None once either side has closed or the connection has been idle too long."""
        client = self._client
        with suppress(TimeoutError):
            async with asyncio.timeout(_IDLE_TIMEOUT):
                speaker = client.channel
                if server and not client.http.trailing_data[0]:
                    speaker = await channels.first_to_speak(client.channel, server)
                if speaker is client.channel and isinstance(event := await client.receive(), h11.Request):
                    return event
        await client.channel.finish()
        return None

    def _destination_of(self, request: h11.Request) -> Destination:
        scheme, host, port = _origin(request)
        return Destination(self._gateway.host_of(host, port), port, is_tls=scheme == "https")

    async def _forward_requests(self, request: h11.Request, destination: Destination, link: Link) -> h11.Request | None:
        """Forward requests over `link`, and return the first one that is for another origin."""
        channel = await self._gateway.verified(link.channel, link.host) if destination.is_tls else link.channel
        server = Peer(channel, h11.CLIENT)
        while True:
            forwarded, mask = self._prepare(request, link, is_tls=destination.is_tls)
            await messages.exchange(self._client, server, forwarded, mask)
            next_request = None
            if self._client.start_next_cycle() and server.start_next_cycle():
                next_request = await self._next_request(channel)
            else:
                await self._client.channel.finish()
            if not next_request or (not self._destination and _origin(next_request) != _origin(request)):
                await channel.finish()
                return next_request
            request = next_request

    def _prepare(self, request: h11.Request, link: Link, *, is_tls: bool) -> tuple[h11.Request, secrets.Mask | None]:
        gateway, (target, headers) = self._gateway, _normalize(request, link)
        try:
            host_header = next(value for name, value in headers if name.lower() == b"host")
            name, port = addresses.split_port(host_header.decode("ascii"))
            if port and not port.isdigit():  # Some servers would parse another host out of it.
                raise ValueError("it is not a port")
            site = addresses.parse_host(name)
        except ValueError:
            raise Refused(Verdict(link.rule, "its Host is neither a name nor an address")) from None
        gateway.adopt_alias(link, site, self._aliases)
        gateway.check_site(link, site, "Host")
        if host_secrets := gateway.secrets_for(link):
            if site != link.host:
                raise Refused(Verdict(link.rule, f"its Host is {site}, on a connection to a secret's host"))
            headers = secrets.without_compression(headers)
        encoded: set[bytes] = set()
        if host_secrets and is_tls:
            headers, encoded = secrets.inject(headers, host_secrets)
        if link.proxy:
            target = b"http://%s%s" % (link.authority_for_proxy.removesuffix(":80").encode(), target)
            headers += link.proxy.headers
        mask = secrets.Mask(gateway.masked | encoded) if (host_secrets or is_tls) and gateway.masked else None
        return h11.Request(method=request.method, target=target, headers=headers), mask


def _origin(request: h11.Request) -> tuple[str, str, int]:
    try:
        url = urlsplit(("//" if request.method == b"CONNECT" else "") + request.target.decode())
        return url.scheme, url.hostname or "", url.port or {"http": 80, "https": 443}[url.scheme]
    except (ValueError, KeyError):
        raise h11.RemoteProtocolError("it is not meant for a proxy") from None


def _normalize(request: h11.Request, link: Link) -> tuple[bytes, Headers]:
    """Return the request's path and headers, with one Host header and no ambiguity for any server."""
    names = {name for name, _ in request.headers}
    has_two_lengths = {b"content-length", b"transfer-encoding"} <= names
    if request.method == b"CONNECT" or request.http_version >= b"2" or has_two_lengths:
        raise Refused(Verdict(link.rule, "the Host of a tunnel, of plain HTTP/2 or of such a body cannot be checked"))
    headers = [
        (name, value)
        for name, value in request.headers.raw_items()
        if name.lower() not in _PROXY_HEADERS and (name.lower() != b"upgrade" or value.lower() == b"websocket")
    ]
    target, host_header = request.target, addresses.with_port(link.host, link.port).encode()
    if not target.startswith(b"/") and (target != b"*" or link.proxy):
        try:
            url = urlsplit(target)
        except ValueError:
            raise h11.RemoteProtocolError("its target is not a URL") from None
        host_header = url.netloc.rpartition(b"@")[2]
        target = b"/" + target.partition(b"//")[2][len(url.netloc) :].removeprefix(b"/")
    return target, headers if b"host" in names else [(b"Host", host_header), *headers]
