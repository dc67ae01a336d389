"""Detection of a connection's protocol and requested site from its first bytes."""

import asyncio
import re
from contextlib import suppress
from typing import Literal

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Host
from fumehood.model.policy.decisions import Verdict
from fumehood.network.channels import Channel
from fumehood.network.log import Refused

_MAX_START = 64 << 10
# The seconds to wait for the rest of the first line, which a protocol other than HTTP may never send.
_FIRST_LINE_TIMEOUT = 0.2
_HANDSHAKE, _CLIENT_HELLO, _SERVER_NAME = 22, 1, 0
# More lenient than any server, so that nothing that a server would accept as HTTP passes as another protocol.
_REQUEST = re.compile(rb"\s*+[^\n]*\sHTTP/", re.IGNORECASE)
_SSH = (b"SSH-2.0-", b"SSH-1.99-")
_UNFINISHED_LINE = re.compile(rb"\s*+[ -~]*\Z")


async def protocol_of(client: Channel) -> Literal["tls", "http", "ssh", "other"]:
    """Return the client's protocol without consuming any bytes."""
    start = await client.read()
    with suppress(TimeoutError):
        async with asyncio.timeout(_FIRST_LINE_TIMEOUT):
            while 0 < len(start) < _MAX_START and _UNFINISHED_LINE.match(start) and (more := await client.read()):
                start += more
    client.unread(start)
    if start[:1] == bytes([_HANDSHAKE]) and start[1:2] in (b"", b"\x03"):
        return "tls"
    return "http" if _REQUEST.match(start[:_MAX_START]) else "ssh" if start.startswith(_SSH) else "other"


class NotHttp:
    """Refuses a stream that turns out to be HTTP because its first line arrived too slowly to be detected."""

    def __init__(self) -> None:
        self._line: bytes | None = b""  # The last bytes of the first line, or None once it has ended.

    def __call__(self, data: bytes) -> bytes:
        if self._line is not None:
            line, ended, _ = (self._line + data if self._line else data.lstrip()).partition(b"\n")
            if re.search(rb"\sHTTP/", line, re.IGNORECASE):
                raise Refused(Verdict(None, "its request came in pieces, so its Host cannot be checked"))
            self._line = None if ended else line[-8:]
        return data


async def server_name(client: Channel) -> Host | None:
    """Return the server name (SNI) in a TLS ClientHello without consuming any bytes."""
    records, hello, at = bytearray(), bytearray(), 0
    try:
        while len(hello) < 4 + int.from_bytes(hello[1:4]):
            end = at + 5 + int.from_bytes(records[at + 3 : at + 5])
            if len(records) >= end and records[at] == _HANDSHAKE:
                hello += records[at + 5 : end]
                at = end
            elif len(records) < min(end, _MAX_START) and (more := await client.read()):
                records += more
            else:
                raise ValueError("it is cut short")
        client.unread(bytes(records))
        return name_in(bytes(hello))
    except ValueError:
        raise Refused(Verdict(None, "its TLS hello is malformed")) from None


def name_in(hello: bytes) -> Host | None:
    """Parse the server name out of a ClientHello (RFC 8446, 4.1.2, and RFC 6066, 3).

    `ssl` could do this too, but it prints a traceback for a name that is not ASCII.
    """
    if hello[:1] != bytes([_CLIENT_HELLO]):
        raise ValueError("it is not a hello")
    rest = _field(hello[1:], 3)[0][2 + 32 :]  # Skip the version and the random bytes.
    for width in (1, 2, 1):  # Skip the session id, the cipher suites and the compression methods.
        rest = _field(rest, width)[1]
    extensions, names = _field(rest, 2)[0] if rest else b"", []
    while extensions:
        kind = int.from_bytes(extensions[:2])
        content, extensions = _field(extensions[2:], 2)
        if kind == _SERVER_NAME:
            name, others = _field(_field(content, 2)[0][1:], 2)
            names.append(name)
            if others or len(names) > 1:
                raise ValueError("it has two names")
    return addresses.parse_host(names[0].decode("ascii")) if names else None


def _field(data: bytes, width: int) -> tuple[bytes, bytes]:
    """Split off a field that has a length prefix of `width` bytes. Return the field and the rest."""
    end = width + int.from_bytes(data[:width])
    if len(data) < end:
        raise ValueError("a field is cut short")
    return data[width:end], data[end:]
