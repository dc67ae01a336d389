"""A policy as nftables scripts. A sandbox's rules are in its own namespace; the host's one table never changes."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, collapse_addresses

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Block
from fumehood.model.policy.rules import DNS_PORT, Rule
from fumehood.network.interface import GUEST, ROUTER
from fumehood.network.netd.requests import Request

TABLE = "inet fumehood"
VETH_PREFIX = "fhv"
BRIDGE, UPLINK = "br0", "out0"
GATEWAY_PORT = 1
# A sandbox has a block of this size: the host's end, its own, and the one that it uses for what a rule names.
LINK_PREFIX = 29
HOSTS_END, OWN_END, NAMING_END = 1, 2, 3
# Flows are remembered for this long after their last packet. When there is no room for another, it is refused.
FLOW_SECONDS, MAX_FLOWS = 30, 8192
FLOW_SETS = ("sent", "received", "refused")

_TO_THE_GATEWAY, _IS_NAMED = 1, 2  # A packet's marks.
_WITH_PORTS = "meta l4proto { tcp, udp }"
_BURST = 128 << 10  # A tap's packets can be half of this.


def remove_table() -> str:
    return f"add table {TABLE}\ndelete table {TABLE}\n"


def host(pool: IPv4Network) -> str:
    """It holds whatever becomes of a sandbox's own rules, and for addresses that the host gets later."""
    veth = f'"{VETH_PREFIX}*"'
    return f"""{remove_table()}table {TABLE} {{
        chain arriving {{
            type filter hook prerouting priority mangle
            iifname != {veth} accept
            meta nfproto != ipv4 drop
            fib saddr . iif oif missing drop
            ip saddr & 0.0.0.7 != 0.0.0.{NAMING_END} fib daddr type != unicast reject with icmpx admin-prohibited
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
    """A sandbox's table. It refuses everything until `sections` fill it."""
    remembered = f"size {MAX_FLOWS}; flags dynamic, timeout; timeout {FLOW_SECONDS}s; counter"
    sets = "\n".join(
        f"set {name} {{ type inet_proto . ipv4_addr . inet_service . inet_service; {remembered}; }}\n"
        f"set {name}_portless {{ type inet_proto . ipv4_addr; {remembered}; }}"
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
            oifname "{UPLINK}" meta mark {_IS_NAMED} snat ip to {link[NAMING_END]}
            oifname "{UPLINK}" snat ip to {link[OWN_END]}
        }}
        chain to_the_router {{
            type filter hook input priority filter; policy drop
            iifname "{BRIDGE}" ct status dnat accept
            iifname "{BRIDGE}" udp dport {DNS_PORT} accept
        }}
        chain from_the_router {{
            type filter hook output priority filter
            oifname "{UPLINK}" ct state != related drop
        }}
    }}
    """


def _count(name: str, far: str, near: str, verdict: str) -> str:
    flow = f"meta l4proto . ip {far}addr"
    return (
        f"{_WITH_PORTS} update @{name} {{ {flow} . th {far}port . th {near}port }} {verdict}\n"
        f"meta l4proto != {{ tcp, udp }} update @{name}_portless {{ {flow} }} {verdict}"
    )


def sections(request: Request, own: Iterable[Block], pool: IPv4Network) -> dict[str, str]:
    """Each replaces one part of the table. Replacing the limits starts their counts again."""
    guarded = _blocks([*addresses.GUARDED, *own])
    # With `meta l4proto` in a set of ranges, nft 1.0.6 swaps the bytes of one byte, which newer kernels refuse.
    inspected = "" if request.inspect else "ip protocol . ip daddr . th dport @named"
    named = ", ".join(
        f"{each.protocol} . {each.address} . {each.first_port}-{each.last_port}" for each in request.named
    )
    rate = request.network.max_bytes_per_second
    pace = [f"limit rate over {rate} bytes/second burst {_BURST} bytes drop"] if rate else []
    crowded = f"ct state new ct count over {request.network.max_connections} goto refuse"
    return {
        "limits": _chain("limits_out", [crowded, *pace]) + _chain("limits_in", pace),
        "policy": _chain("policy_out", _policy(request, "d", "goto refuse", "goto admit_out", guarded, pool))
        + _chain("policy_in", _policy(request, "s", "drop", "goto admit_in", guarded, pool))
        + _chain("inspection", [f"{inspected} meta mark set {_TO_THE_GATEWAY} accept"]),
        "named": f"flush set {TABLE} named\n" + (f"add element {TABLE} named {{ {named} }}\n" if named else ""),
    }


def _chain(name: str, rules: Iterable[str]) -> str:
    return f"flush chain {TABLE} {name}\n" + "".join(f"add rule {TABLE} {name} {rule}\n" for rule in rules)


def _policy(request: Request, far: str, refuse: str, admit: str, guarded: str, pool: IPv4Network) -> Iterator[str]:
    """In the order of `Policy.for_address`. Every packet is judged, so that a change cuts what is open."""
    policy = request.network._policy
    yield f"ip {far}addr {{ {pool}, {ROUTER}, 127.0.0.0/8, 0.0.0.0/8 }} {refuse}"
    yield f"meta l4proto != {{ tcp, udp, icmp }} {refuse}"
    yield from (f"{match} {refuse}" for rule in policy.deny for match in _matches(rule, far))
    if request.inspect:  # QUIC names its site where the gateway cannot read it.
        yield f"udp {far}port 443 {refuse}"
        yield f"meta l4proto tcp ct state established {refuse}"  # It is older than these rules, and passes unread.
    for rule in (rule for rule in policy.allow if rule.names_addresses):
        yield from (f"{match} meta mark set {_IS_NAMED} {admit}" for match in _matches(rule, far))
    yield f"ip {far}addr {guarded} {refuse}"
    for unless_handed_over in ("meta l4proto udp", "ct state new"):
        yield f"{unless_handed_over} ip protocol . ip {far}addr . th {far}port @named {admit}"
    for rule in (rule for rule in policy.allow if not rule.names_addresses):
        yield from (f"{match} {admit}" for match in _matches(rule, far))


def _matches(rule: Rule, far: str) -> Iterator[str]:
    """None for a name, or for IPv6, which is not routed."""
    if rule.is_everything or isinstance(rule.pattern, IPv4Network):
        where = "" if rule.is_everything else f"ip {far}addr {rule.pattern}"
        ports = ", ".join(f"{each[0]}-{each[-1]}" if len(each) > 1 else str(each[0]) for each in rule.ports)
        yield f"{where} {_WITH_PORTS} th {far}port {{ {ports} }}"
        if not rule.names_ports:
            yield f"{where} meta l4proto icmp"


def _blocks(blocks: Iterable[Block]) -> str:
    return f"{{ {', '.join(map(str, collapse_addresses(b for b in blocks if isinstance(b, IPv4Network))))} }}"
