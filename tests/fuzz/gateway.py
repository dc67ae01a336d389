"""Arbitrary bytes from a guest and a server to the gateway. No socket is opened: every channel is scripted."""

import asyncio
import functools
import re
import ssl
from contextlib import suppress
from ipaddress import IPv4Address

import dns.message

from fumehood import Network, Secret
from fumehood.network import gateway as real
from fumehood.network import proxy, resolver
from fumehood.network.channels import Channel
from fumehood.network.log import Log
from tests.fuzz import SEPARATOR, records

_OPEN, _VAULT, _VALUE = "open.example.com", "vault.example.com", b"the-real-value"
_NETWORK = Network(allow=[_OPEN, _VAULT], secrets=[Secret("KEY", _VALUE.decode(), [_VAULT])])
_LOOP = asyncio.new_event_loop()
real.Trust = functools.cache(real.Trust)  # Reading the host's certificates would be most of each run.


def _tls_hello(name):
    tls = ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), hello := ssl.MemoryBIO(), server_hostname=name)
    with suppress(ssl.SSLWantReadError):
        tls.do_handshake()
    return hello.read().replace(SEPARATOR, b"\xfe")


_GET = b"GET %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer fumehood-KEY-placeholder\r\n%s\r\n"
_PLAIN = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi"
_CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n"
_UPGRADE = b"Connection: upgrade\r\nUpgrade: websocket\r\n"

# The entry point, then what the guest and each server say in turn. "$" from the secret's host is the secret.
SEEDS = [
    records(b"p", _GET % (b"http://open.example.com/a", _OPEN.encode(), b""), _PLAIN, _GET % (b"/", b"b", b"")),
    records(
        b"p", _GET % (b"https://vault.example.com/", _VAULT.encode(), _CHUNKED), b"HTTP/1.0 200 $\r\nA: $\r\n\r\n$"
    ),
    records(b"p", _GET % (b"https://vault.example.com/", _VAULT.encode(), _UPGRADE), b"HTTP/1.1 101 \r\n\r\n\x01\x0e$"),
    records(b"p", b"CONNECT open.example.com:443 HTTP/1.1\r\nHost: a\r\n\r\n", b"", _tls_hello(_OPEN)),
    records(b"w", _GET % (b"/", _VAULT.encode(), b"Expect: 100-continue\r\n"), b"HTTP/1.1 100 \r\n\r\n" + _PLAIN),
    records(b"s", _tls_hello(_OPEN), b"\x16\x03"),
    records(b"s", b"SSH-2.0-a\r\n", b"SSH-2.0-b\r\n"),
    *(records(b"d", dns.message.make_query(_OPEN, kind, id=1).to_wire()) for kind in ("A", "AAAA")),
]


class _Script(Channel):
    def __init__(self, pieces):
        self._pieces, self.received = filter(None, pieces), b""

    async def _read(self):
        await asyncio.sleep(0)
        return next(self._pieces, b"")

    async def write(self, data):
        self.received += data

    async def finish(self):
        pass


class _Gateway(real.Gateway):
    def __init__(self, replies):
        super().__init__(Log("fuzz"), None, None)
        self.network, self.masked = _NETWORK, {_VALUE}
        self._replies, self.servers, self.verified_servers = replies, [], []

    async def _dial(self, link, stack, *, plain_http):
        assert link.host in (_OPEN, _VAULT)
        link.channel = _Script(each.replace(b"$", _VALUE * (link.host == _VAULT)) for each in self._replies)
        self.servers.append(link.channel)

    async def verified(self, channel, host):
        self.verified_servers += [channel] * (host == _VAULT)
        return channel


async def _locate(name):
    assert name in (_OPEN, _VAULT)
    return [IPv4Address("192.0.2.1")]


def check(data):
    entry, *turns = data.replace(_VALUE, b"").split(SEPARATOR)
    guest, gateway = _Script(turns[::2]), _Gateway(turns[1::2])
    if entry == b"d":
        _LOOP.run_until_complete(resolver.answer(b"".join(turns), gateway, _locate))
    elif entry in (b"w", b"s"):
        _LOOP.run_until_complete(proxy.serve_direct(gateway, guest, [_OPEN, _VAULT], 80 if entry == b"w" else 443))
    else:
        _LOOP.run_until_complete(proxy.serve_proxy(gateway, guest))
    for server in gateway.servers:
        assert _VALUE not in server.received or server in gateway.verified_servers, "the secret reached another server"
        if re.match(rb"\S+ \S+ HTTP/1.1\r\n", head := server.received.partition(b"\r\n\r\n")[0]):
            (site,) = re.findall(rb"(?i)\nhost:\s*([^\r:]*)", head)
            assert site.decode().lower().rstrip(".") in (_OPEN, _VAULT)
    if gateway.servers == gateway.verified_servers and not re.search(rb"HTTP/1.1 101", guest.received):
        assert _VALUE not in guest.received, "the guest saw the secret"
