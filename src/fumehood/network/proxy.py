"""What the gateway does with a guest's connection: one to its proxy port, or one meant for the server itself."""

import asyncio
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
from fumehood.network.gateway import Gateway, Link, authority_for_proxy, may_not_be_opaque
from fumehood.network.log import Failed, Refused
from fumehood.network.messages import Peer
from fumehood.network.secrets import Headers
from fumehood.network.tls import TlsChannel

# Connections beyond the limit that are still accepted, so as to be told why they are refused.
SPARE_CONNECTIONS = 16

_IDLE = 60
_FOR_THE_GATEWAY = (b"proxy-authorization", b"proxy-connection")
_ENDINGS = (OSError, Refused, Failed, h11.ProtocolError)


class Place(NamedTuple):
    host: Host
    port: int
    address: Address | None = None
    is_tls: bool = False


async def serve_proxy(gateway: Gateway, channel: Channel) -> None:
    with suppress(*_ENDINGS):
        await _Conversation(gateway, channel).hold()


async def serve_direct(
    gateway: Gateway, channel: Channel, hosts: Sequence[Host], port: int, address: Address | None = None
) -> None:
    """`hosts` are all that the guest may mean by this address, the likeliest first."""
    with suppress(*_ENDINGS):
        # The host's proxy may allow no tunnel to port 80.
        if port == 80 and isinstance(hosts[0], str) and await asyncio.wait_for(_speaks_http(channel), _IDLE):
            await _Conversation(gateway, channel, Place(hosts[0], port, address), hosts).hold()
        else:
            async with gateway.connect(hosts[0], port, address) as link:
                await _carry(gateway, channel, link, hosts)


async def _speaks_http(client: Channel) -> bool:
    return await sniffing.protocol_of(client) == "http"


async def _carry(gateway: Gateway, client: Channel, link: Link, aliases: Sequence[Host] = ()) -> None:
    """Read as little as the policy and the secrets need."""
    hosts = (link.host, *aliases)
    has_secret = any(secret._is_for(host, link.port) for secret in gateway.network.secrets for host in hosts)
    if not has_secret and not gateway.policy.checks_claims(link.rule):
        link.spliced = "unread"
        return await channels.splice(client, link.channel)
    must_speak = may_not_be_opaque(link) or await channels.first_to_speak(client, link.channel) is client
    protocol = await sniffing.protocol_of(client) if must_speak else "other"
    if protocol == "http":
        return await _Conversation(gateway, client, Place(link.host, link.port), aliases).hold(link)
    if protocol == "tls":
        claimed = await sniffing.server_name(client)
        gateway.adopt_alias(link, claimed, aliases)
        gateway.check_claim(link, claimed, "TLS server name")
        if gateway.authority and gateway.secrets_for(link):
            client = await TlsChannel(client, gateway.authority.context_for(link.host)).shake_hands()
            return await _Conversation(gateway, client, Place(link.host, link.port, is_tls=True)).hold(link)
    if may_not_be_opaque(link) and not await client.peek():  # It only knocked.
        return await client.finish()
    link.spliced = protocol
    gateway.check_spliced(link)
    return await channels.splice(client, link.channel, None if protocol == "tls" else sniffing.NotHttp())


class _Conversation:
    """A client's requests, each one checked. They are for `place` or, with none, for where each says."""

    def __init__(
        self, gateway: Gateway, channel: Channel, place: Place | None = None, aliases: Sequence[Host] = ()
    ) -> None:
        self._gateway, self._place, self._aliases = gateway, place, aliases
        self._client = Peer(channel, h11.SERVER)

    async def hold(self, link: Link | None = None) -> None:
        """`link` leads to the place already."""
        try:
            request = await self._next_request()
            while request:
                place = self._place or self._place_of(request)
                async with AsyncExitStack() as stack:
                    is_plain = request.method != b"CONNECT" and not place.is_tls
                    connecting = self._gateway.connect(*place[:3], plain_http=is_plain)
                    link = link if link and self._place else await stack.enter_async_context(connecting)
                    if request.method == b"CONNECT" and not self._place:
                        await self._client.receive()
                        await self._client.send(h11.Response(status_code=200, reason="OK", headers=[]))
                        return await _carry(self._gateway, self._client.bare(), link)
                    request = await self._pass_requests(request, place, link)
        except (Refused, Failed, h11.RemoteProtocolError) as error:
            reason = "the request is not sound HTTP" if isinstance(error, h11.ProtocolError) else str(error)
            await self._client.explain({Refused: 403, Failed: 502}.get(type(error), 400), reason)
            raise

    async def _next_request(self, server: Channel | None = None) -> h11.Request | None:
        """None once either side has had enough."""
        client = self._client
        with suppress(TimeoutError):
            async with asyncio.timeout(_IDLE):
                speaker = client.channel
                if server and not client.http.trailing_data[0]:
                    speaker = await channels.first_to_speak(client.channel, server)
                if speaker is client.channel and isinstance(event := await client.receive(), h11.Request):
                    return event
        await client.channel.finish()
        return None

    def _place_of(self, request: h11.Request) -> Place:
        scheme, host, port = _origin(request)
        return Place(self._gateway.host_of(host, port), port, is_tls=scheme == "https")

    async def _pass_requests(self, request: h11.Request, place: Place, link: Link) -> h11.Request | None:
        """Returns the first that is for somewhere else."""
        channel = await self._gateway.verified(link.channel, link.host) if place.is_tls else link.channel
        server = Peer(channel, h11.CLIENT)
        while True:
            onward, mask = self._prepare(request, link, is_tls=place.is_tls)
            await messages.exchange(self._client, server, onward, mask)
            following = None
            if self._client.go_round() and server.go_round():
                following = await self._next_request(channel)
            else:
                await self._client.channel.finish()
            if not following or (not self._place and _origin(following) != _origin(request)):
                await channel.finish()
                return following
            request = following

    def _prepare(self, request: h11.Request, link: Link, *, is_tls: bool) -> tuple[h11.Request, secrets.Mask | None]:
        gateway, (target, headers) = self._gateway, _onward(request, link)
        try:
            site = next(value for name, value in headers if name.lower() == b"host")
            name, port = addresses.split_port(site.decode("ascii"))
            if port and not port.isdigit():  # Some servers would find another host in it.
                raise ValueError("it is not a port")
            claimed = addresses.parse_host(name)
        except ValueError:
            raise Refused(Verdict(link.rule, "its Host is neither a name nor an address")) from None
        gateway.adopt_alias(link, claimed, self._aliases)
        gateway.check_claim(link, claimed, "Host")
        if its_secrets := gateway.secrets_for(link):
            if claimed != link.host:
                raise Refused(Verdict(link.rule, f"its Host is {claimed}, on a connection to a secret's host"))
            headers = secrets.asking_for_plain_replies(headers)
        forms: set[bytes] = set()
        if its_secrets and is_tls:
            headers, forms = secrets.put_in(headers, its_secrets)
        if link.proxy:
            target = b"http://%s%s" % (authority_for_proxy(link).removesuffix(":80").encode(), target)
            headers += link.proxy.headers
        mask = secrets.Mask(gateway.masked | forms) if (its_secrets or is_tls) and gateway.masked else None
        return h11.Request(method=request.method, target=target, headers=headers), mask


def _origin(request: h11.Request) -> tuple[str, str, int]:
    try:
        url = urlsplit(("//" if request.method == b"CONNECT" else "") + request.target.decode())
        return url.scheme, url.hostname or "", url.port or {"http": 80, "https": 443}[url.scheme]
    except (ValueError, KeyError):
        raise h11.RemoteProtocolError("it is not meant for a proxy") from None


def _onward(request: h11.Request, link: Link) -> tuple[bytes, Headers]:
    """Its path and headers, with one Host and one meaning for any server."""
    names = {name for name, _ in request.headers}
    if (
        request.method == b"CONNECT"
        or request.http_version >= b"2"
        or {b"content-length", b"transfer-encoding"} <= names
    ):
        raise Refused(Verdict(link.rule, "the Host of a tunnel, of plain HTTP/2 or of such a body cannot be checked"))
    headers = [
        (name, value)
        for name, value in request.headers.raw_items()
        if name.lower() not in _FOR_THE_GATEWAY and (name.lower() != b"upgrade" or value.lower() == b"websocket")
    ]
    target, site = request.target, addresses.with_port(link.host, link.port).encode()
    if not target.startswith(b"/") and (target != b"*" or link.proxy):
        try:
            url = urlsplit(target)
        except ValueError:
            raise h11.RemoteProtocolError("its target is no URL") from None
        site = url.netloc.rpartition(b"@")[2]
        target = b"/" + target.partition(b"//")[2][len(url.netloc) :].removeprefix(b"/")
    return target, headers if b"host" in names else [(b"Host", site), *headers]
