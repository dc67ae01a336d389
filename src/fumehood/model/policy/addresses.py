"""Parsing of host names and addresses, and classification of addresses that are not on the public internet."""

import re
import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

Address = IPv4Address | IPv6Address
Block = IPv4Network | IPv6Network
Host = str | Address

# Listed explicitly, because what `ipaddress` calls global differs between Python versions.
NON_PUBLIC = {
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

PUBLIC_V6 = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# A translator or a tunnel delivers these to the IPv4 address in their last 32 bits.
_ENDING_IN_V4 = (_NAT64, *map(IPv6Network, ("64:ff9b:1::/48", "::/96", "::ffff:0:0:0/96")))
_LABEL = re.compile(r"[a-z0-9_-]{1,63}")
# IDNA 2003 and IDNA 2008 encode these characters differently.
_AMBIGUOUS = frozenset("ßẞς\u200c\u200d")
_NUMBER = re.compile(r"\d+|0x[0-9a-f]*")


def parse_host(value: str) -> Host:
    """Return an IP address, or else a lower-case ASCII name. Raise ValueError if `value` is neither."""
    if ":" in value:
        address = IPv6Address(value[1:-1] if value[0] + value[-1] == "[]" else value)
        if address.scope_id:
            raise ValueError("an address has a zone")
        return normalize(address)
    name = value.encode("idna").decode().lower().removesuffix(".")
    labels = name.split(".")
    if len(name) > 253 or not all(map(_LABEL.fullmatch, labels)) or _AMBIGUOUS.intersection(value):
        raise ValueError("it is not a name")
    if not _NUMBER.fullmatch(labels[-1]):
        return name
    with suppress(OSError):  # Parse as the C library does: 127.1, 0x7f000001 and 0177.0.0.1 are the same address.
        return normalize(IPv4Address(socket.inet_aton(name)))
    raise ValueError("it is not an address")


def normalize(address: Address) -> Address:
    """Return the address that the kernel actually connects to when it is given `address`."""
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return type(address)("127.0.0.1" if address.version == 4 else "::1") if address.is_unspecified else address


def with_embedded_ipv4(address: Address) -> list[Address]:
    """Return the address and, if it is an IPv6 address that embeds one, the IPv4 address."""
    if isinstance(address, IPv4Address) or address.is_loopback:
        return [address]
    if any(address in block for block in _ENDING_IN_V4):
        return [address, IPv4Address(int(address) & 0xFFFF_FFFF)]
    embedded = address.sixtofour or (address.teredo and address.teredo[1])
    return [address, embedded] if embedded else [address]


def why_not_public(address: Address, local: tuple[Block, ...]) -> str | None:
    """Return why the address is not public, or None if it is. `local` has the host's own addresses."""
    for form in with_embedded_ipv4(address):
        if what := next((what for block, what in NON_PUBLIC.items() if form in block), None):
            return what
        if any(form in block for block in local):
            return "the host's own"
    return None if address.version == 4 or address in PUBLIC_V6 or address in _NAT64 else "reserved"


def with_port(host: Host, port: int | None) -> str:
    if port is None:
        return str(host)
    return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"


def split_port(authority: str) -> tuple[str, str | None]:
    """Split `host:port`. An IPv6 address has a port only if it is in brackets."""
    if bracketed := re.fullmatch(r"\[([^]]*:[^]]*)\](?::(.*))?", authority):
        return bracketed[1], bracketed[2]
    host, _, port = authority.partition(":")
    return (host, port) if authority.count(":") == 1 else (authority, None)


def is_loopback(authority: str) -> bool:
    with suppress(ValueError):
        return is_loopback_host(parse_host(split_port(authority)[0]))
    return False


def is_loopback_host(host: Host) -> bool:
    return host == "localhost" if isinstance(host, str) else host.is_loopback
