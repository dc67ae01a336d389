"""Parsing of one policy rule: a name, a wildcard, an address or a CIDR block, with optional ports."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from fumehood.model.errors import InvalidInput
from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Block, Host

WEB_PORTS = (80, 443)
DNS_PORT = 53

_ALL_PORTS = (range(1, 65536),)
# DNS queries can carry data out, so only a rule that names port 53 explicitly opens it.
_ALL_BUT_DNS = (range(1, DNS_PORT), range(DNS_PORT + 1, 65536))
_EXAMPLES = "Write example.com, *.example.com, example.com:8443, 10.0.0.0/8, 10.1.2.3:8000-8100, [fd00::1]:5432 or *."
_MAPPED = IPv6Network("::ffff:0:0/96")


@dataclass(frozen=True)
class Rule:
    """A parsed rule. `pattern` is a block of addresses, a name, `*.` followed by a name, or `*`."""

    text: str
    pattern: str | Block
    ports: tuple[range, ...]
    has_ports: bool

    @property
    def is_everything(self) -> bool:
        return self.pattern == "*"

    @property
    def is_for_names(self) -> bool:
        return isinstance(self.pattern, str) and not self.is_everything

    @property
    def is_explicit_address(self) -> bool:
        """Whether the rule is specific enough to allow non-public addresses. 0.0.0.0/0, for example, is not."""
        block = self.pattern
        return not isinstance(block, str) and block.prefixlen >= (8 if block.version == 4 else 7)

    def matches(self, host: Host, port: int | None = None) -> bool:
        """Return whether the rule matches `host` on `port`, or on any port if that is None."""
        if port is not None and not any(port in each for each in self.ports):
            return False
        if not isinstance(self.pattern, str):
            return not isinstance(host, str) and host in self.pattern
        if self.pattern.startswith("*."):
            return isinstance(host, str) and host.endswith(self.pattern[1:])
        return self.pattern in ("*", host)


def parse(text: object, where: str) -> Rule:
    """Parse a rule of the list `where`: `allow`, `deny` or `hosts`. An allowed name with no port gets 80 and 443."""
    if not isinstance(text, str) or len(text) > 300:
        raise InvalidInput(f"{text!r:.80} in {where} is not a rule", _EXAMPLES)
    text = text.strip()
    if url := re.fullmatch(r"(?:\w+://(?:[^/]*@)?([^/?#@]*)|([^/@]*[g-z][^/@]*)/).*", text):
        # Do not quote the whole URL, since it may contain a password.
        raise InvalidInput(f"a rule in {where} is a URL", f"A rule has no scheme or path. Write {url[1] or url[2]}.")
    host, port = addresses.split_port(text)
    try:
        pattern = _pattern(host, where)
        if port not in (None, "*"):
            return Rule(text, pattern, (_ports(str(port)),), has_ports=True)
    except InvalidInput:
        raise
    except ValueError:
        raise InvalidInput(f"{text!r:.80} in {where} is not a rule", _EXAMPLES) from None
    ports: tuple[range, ...] = _ALL_BUT_DNS if where == "allow" else _ALL_PORTS
    if where == "allow" and port is None and isinstance(pattern, str) and pattern != "*":
        ports = tuple(range(each, each + 1) for each in WEB_PORTS)
    return Rule(text, pattern, ports, has_ports=False)


def _pattern(value: str, where: str) -> str | Block:
    if value == "*":
        return value
    if "/" in value:
        return _block(value, where)
    host = addresses.parse_host(value.removeprefix("*."))
    if isinstance(host, str):
        return f"*.{host}" if value.startswith("*.") else host
    # Rules accept only canonical addresses: 443 is probably a stray port, and 0.0.0.0 must not mean loopback.
    written = ip_address(value.strip("[]"))
    if (getattr(written, "ipv4_mapped", None) or written) != host:
        raise ValueError("it stands for another address")
    return ip_network(host)


def _block(value: str, where: str) -> Block:
    if "%" in value:
        raise ValueError("a block has a zone")
    block = ip_network(value, strict=False)
    if (first := value.partition("/")[0]) and ip_network(first).network_address != block.network_address:
        raise InvalidInput(f"{value} in {where} is not the start of a block", f"Write {block}, or {first} alone.")
    if isinstance(block, IPv6Network) and block.subnet_of(_MAPPED):
        return IPv4Network((int(block.network_address) & 0xFFFF_FFFF, block.prefixlen - _MAPPED.prefixlen))
    return block


def _ports(value: str) -> range:
    if not (numbers := re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", value, re.ASCII)):
        raise ValueError("it is not a port")
    first, last = int(numbers[1]), int(numbers[2] or numbers[1])
    if not 0 < first <= last < 65536:
        raise ValueError("a port is out of range")
    return range(first, last + 1)
