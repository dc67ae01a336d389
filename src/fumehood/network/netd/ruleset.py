"""Translation of a policy into nftables scripts.

A sandbox's rules are in its own namespace, and the host's one table never changes. The names of chains and sets must
stay as they are, because netd adopts the namespaces of an earlier netd.
"""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, collapse_addresses

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Block
from fumehood.model.policy.rules import DNS_PORT, Rule
from fumehood.network.interface import GUEST, ROUTER
from fumehood.network.netd.requests import Request

TABLE = "inet fumehood"
VETH_PREFIX = "fhv"
BRIDGE, EGRESS = "br0", "out0"
GATEWAY_PORT = 1
# Each sandbox gets a subnet of this size. It holds the host's end of the veth, the sandbox's end, and a second source
# address for traffic that a rule allows by explicit address, which alone may reach the host.
LINK_PREFIX = 29
HOST_END, SANDBOX_END, EXPLICIT_END = 1, 2, 3
# A flow is tracked for this long after its last packet. A new flow is refused while the set is full.
FLOW_SECONDS, MAX_FLOWS = 30, 8192
FLOW_SETS = ("sent", "received", "refused")

_TO_THE_GATEWAY, _EXPLICITLY_ALLOWED = 1, 2  # Packet marks.
_WITH_PORTS = "meta l4proto { tcp, udp }"
_BURST = 128 << 10  # One packet from a tap can be half this size.


def remove_table() -> str:
    return f"add table {TABLE}\ndelete table {TABLE}\n"


def host(pool: IPv4Network) -> str:
    """Return the host's table, which applies even if a sandbox's rules fail or the host gains an address."""
    veth = f'"{VETH_PREFIX}*"'
    return f"""{remove_table()}table {TABLE} {{
        chain arriving {{
            type filter hook prerouting priority mangle
            iifname != {veth} accept
            meta nfproto != ipv4 drop
            fib saddr . iif oif missing drop
            ip saddr & 0.0.0.7 != 0.0.0.{EXPLICIT_END} fib daddr type != unicast reject with icmpx admin-prohibited
        }}
        chain passing {{
            type filter hook forward priority filter
            iifname {veth} oifname {veth} reject with icmpx admin-prohibited
            oifname {veth} ct state != {{ established, related }} drop
        }}
        chain leaving {{
            type nat hook postrouting priority srcnat
            iifname {veth} ip saddr {pool} masquerade
        }}
    }}
    """


def skeleton(link: IPv4Network) -> str:
    """Return a sandbox's table, which refuses everything until `sections` fills it."""
    set_options = f"size {MAX_FLOWS}; flags dynamic, timeout; timeout {FLOW_SECONDS}s; counter"
    sets = "\n".join(
        f"set {name} {{ type inet_proto . ipv4_addr . inet_service . inet_service; {set_options}; }}\n"
        f"set {name}_portless {{ type inet_proto . ipv4_addr; {set_options}; }}"
        for name in FLOW_SETS
    )
    return f"""table {TABLE} {{
        {sets}
        set named {{ type inet_proto . ipv4_addr . inet_service; flags interval; }}
        chain refuse {{
            {_count("refused", "d", "s", "")}
            meta l4proto tcp reject with tcp reset
            reject with icmp port-unreachable
        }}
        chain limits_out {{ }}
        chain limits_in {{ }}
        chain inspection {{ }}
        chain policy_out {{ }}
        chain policy_in {{ }}
        chain admit_out {{
            ct state new meta l4proto tcp jump inspection
            {_count("sent", "d", "s", "accept")}
            goto refuse
        }}
        chain admit_in {{
            {_count("received", "s", "d", "")}
            accept
        }}
        chain spoofing {{
            type filter hook prerouting priority raw
            meta nfproto != ipv4 drop
            iifname "{BRIDGE}" ip saddr != {GUEST} drop
        }}
        chain from_the_guest {{
            type filter hook prerouting priority mangle
            iifname != "{BRIDGE}" accept
            ip daddr {ROUTER} udp dport {DNS_PORT} accept
            ct state invalid drop
            jump limits_out
            ct status dnat accept
            jump policy_out
            goto refuse
        }}
        chain to_the_guest {{
            type filter hook postrouting priority srcnat + 10; policy drop
            oifname != "{BRIDGE}" accept
            ct direction original drop
            ip saddr {ROUTER} accept
            jump limits_in
            ct state related accept
            ct status dnat accept
            tcp flags & rst == rst accept
            jump policy_in
        }}
        chain redirecting {{
            type nat hook prerouting priority dstnat
            meta mark {_TO_THE_GATEWAY} meta l4proto tcp redirect to :{GATEWAY_PORT}
        }}
        chain translating {{
            type nat hook postrouting priority srcnat
            oifname "{EGRESS}" meta mark {_EXPLICITLY_ALLOWED} snat ip to {link[EXPLICIT_END]}
            oifname "{EGRESS}" snat ip to {link[SANDBOX_END]}
        }}
        chain to_the_router {{
            type filter hook input priority filter; policy drop
            iifname "{BRIDGE}" ct status dnat accept
            iifname "{BRIDGE}" udp dport {DNS_PORT} accept
        }}
        chain from_the_router {{
            type filter hook output priority filter
            oifname "{EGRESS}" ct state != related drop
        }}
    }}
    """


def _count(name: str, remote: str, near: str, verdict: str) -> str:
    flow = f"meta l4proto . ip {remote}addr"
    return (
        f"{_WITH_PORTS} update @{name} {{ {flow} . th {remote}port . th {near}port }} {verdict}\n"
        f"meta l4proto != {{ tcp, udp }} update @{name}_portless {{ {flow} }} {verdict}"
    )


def sections(request: Request, local: Iterable[Block], pool: IPv4Network) -> dict[str, str]:
    """Return scripts that each replace one part of the table. Replacing the limits resets their counters."""
    non_public = _blocks([*addresses.NON_PUBLIC, *local])
    # With `meta l4proto` in a set of ranges, nft 1.0.6 swaps the bytes of one byte, which newer kernels refuse.
    inspected = "" if request.inspect else "ip protocol . ip daddr . th dport @named"
    named = ", ".join(f"{protocol} . {address} . {first}-{last}" for protocol, address, first, last in request.named)
    rate = request.network.max_bytes_per_second
    rate_limit = [f"limit rate over {rate} bytes/second burst {_BURST} bytes drop"] if rate else []
    connection_limit = f"ct state new ct count over {request.network.max_connections} goto refuse"
    return {
        "limits": _chain("limits_out", [connection_limit, *rate_limit]) + _chain("limits_in", rate_limit),
        "policy": _chain("policy_out", _policy(request, "d", "goto refuse", "goto admit_out", non_public, pool))
        + _chain("policy_in", _policy(request, "s", "drop", "goto admit_in", non_public, pool))
        + _chain("inspection", [f"{inspected} meta mark set {_TO_THE_GATEWAY} accept"]),
        "named": f"flush set {TABLE} named\n" + (f"add element {TABLE} named {{ {named} }}\n" if named else ""),
    }


def _chain(name: str, rules: Iterable[str]) -> str:
    return f"flush chain {TABLE} {name}\n" + "".join(f"add rule {TABLE} {name} {rule}\n" for rule in rules)


def _policy(
    request: Request, remote: str, refuse: str, admit: str, non_public: str, pool: IPv4Network
) -> Iterator[str]:
    """Yield rules in the order of `Policy.for_address`. Every packet is checked, so a change affects open flows."""
    policy = request.network._policy
    yield f"ip {remote}addr {{ {pool}, {ROUTER}, 127.0.0.0/8, 0.0.0.0/8 }} {refuse}"
    yield f"meta l4proto != {{ tcp, udp, icmp }} {refuse}"
    yield from (f"{match} {refuse}" for rule in policy.deny for match in _matches(rule, remote))
    if request.inspect:  # The gateway cannot read QUIC's server name.
        yield f"udp {remote}port 443 {refuse}"
        yield f"meta l4proto tcp ct state established {refuse}"  # It predates these rules, so it was not inspected.
    for rule in (rule for rule in policy.allow if rule.is_explicit_address):
        yield from (f"{match} meta mark set {_EXPLICITLY_ALLOWED} {admit}" for match in _matches(rule, remote))
    yield f"ip {remote}addr {non_public} {refuse}"
    for not_redirected in ("meta l4proto udp", "ct state new"):
        yield f"{not_redirected} ip protocol . ip {remote}addr . th {remote}port @named {admit}"
    for rule in (rule for rule in policy.allow if not rule.is_explicit_address):
        yield from (f"{match} {admit}" for match in _matches(rule, remote))


def _matches(rule: Rule, remote: str) -> Iterator[str]:
    """Yield the nftables matches for a rule. There are none for a name, or for IPv6, which is not routed."""
    if rule.is_everything or isinstance(rule.pattern, IPv4Network):
        where = "" if rule.is_everything else f"ip {remote}addr {rule.pattern}"
        ports = ", ".join(f"{each[0]}-{each[-1]}" if len(each) > 1 else str(each[0]) for each in rule.ports)
        yield f"{where} {_WITH_PORTS} th {remote}port {{ {ports} }}"
        if not rule.has_ports:
            yield f"{where} meta l4proto icmp"


def _blocks(blocks: Iterable[Block]) -> str:
    return f"{{ {', '.join(map(str, collapse_addresses(b for b in blocks if isinstance(b, IPv4Network))))} }}"
