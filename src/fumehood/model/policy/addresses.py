"""Hosts in every spelling, and the addresses that are not the public internet's."""

import re
import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

Address = IPv4Address | IPv6Address
Block = IPv4Network | IPv6Network
Host = str | Address

# Written out, because what `ipaddress` calls global changes from one Python to the next.
GUARDED = {
    ip_network(block): what
    for what, blocks in {
        "loopback": ("127.0.0.0/8", "::1/128"),
        "private": ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7", "fec0::/10"),
        "link-local": ("169.254.0.0/16", "fe80::/10"),
        "Azure's metadata service": ("168.63.129.16/32",),
        "reserved": ("0.0.0.0/8", "192.0.0.0/24", "198.18.0.0/15", "224.0.0.0/3", "2001::/23"),
    }.items()
    for block in blocks
}

_PUBLIC_V6 = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# A translator or a tunnel delivers these to the IPv4 address in their last 32 bits.
_ENDING_IN_V4 = (_NAT64, *map(IPv6Network, ("64:ff9b:1::/48", "::/96", "::ffff:0:0:0/96")))
_LABEL = re.compile(r"[a-z0-9_-]{1,63}")
# The two standards for international names make different names of these.
_AMBIGUOUS = frozenset("ßẞς\u200c\u200d")
_NUMBER = re.compile(r"\d+|0x[0-9a-f]*")


def parse_host(spelling: str) -> Host:
    """An address, or else a name in lower-case ASCII. Raises ValueError."""
    if ":" in spelling:
        address = IPv6Address(spelling[1:-1] if spelling[0] + spelling[-1] == "[]" else spelling)
        if address.scope_id:
            raise ValueError("an address has a zone")
        return dialled(address)
    name = spelling.encode("idna").decode().lower().removesuffix(".")
    labels = name.split(".")
    if len(name) > 253 or not all(map(_LABEL.fullmatch, labels)) or _AMBIGUOUS.intersection(spelling):
        raise ValueError("it is not a name")
    if not _NUMBER.fullmatch(labels[-1]):
        return name
    with suppress(OSError):  # As the C library reads it: 127.1, 0x7f000001 and 0177.0.0.1 are all the same.
        return dialled(IPv4Address(socket.inet_aton(name)))
    raise ValueError("it is not an address")


def dialled(address: Address) -> Address:
    """Where the kernel takes a connection to `address`."""
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return type(address)("127.0.0.1" if address.version == 4 else "::1") if address.is_unspecified else address


def forms(address: Address) -> list[Address]:
    """It, and the IPv4 address that it carries."""
    if isinstance(address, IPv4Address) or address.is_loopback:
        return [address]
    if any(address in block for block in _ENDING_IN_V4):
        return [address, IPv4Address(int(address) & 0xFFFF_FFFF)]
    carried = address.sixtofour or (address.teredo and address.teredo[1])
    return [address, carried] if carried else [address]


def why_guarded(address: Address, own: tuple[Block, ...]) -> str | None:
    """What it is, unless it is an ordinary public address. `own` are the host's."""
    for form in forms(address):
        if what := next((what for block, what in GUARDED.items() if form in block), None):
            return what
        if any(form in block for block in own):
            return "the host's own"
    return None if address.version == 4 or address in _PUBLIC_V6 or address in _NAT64 else "reserved"


def with_port(host: Host, port: int | None) -> str:
    if port is None:
        return str(host)
    return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"


def split_port(authority: str) -> tuple[str, str | None]:
    """An IPv6 address has a port only after brackets."""
    if bracketed := re.fullmatch(r"\[([^]]*:[^]]*)\](?::(.*))?", authority):
        return bracketed[1], bracketed[2]
    host, _, port = authority.partition(":")
    return (host, port) if authority.count(":") == 1 else (authority, None)


def is_loopback(authority: str) -> bool:
    with suppress(ValueError):
        host = parse_host(split_port(authority)[0])
        return host == "localhost" if isinstance(host, str) else host.is_loopback
    return False
