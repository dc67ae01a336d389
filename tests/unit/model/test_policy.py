"""Decisions alone. Nothing here opens a socket."""

import pickle
from ipaddress import IPv4Address, ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fumehood
from fumehood import InvalidInput, Network, Secret
from fumehood.model.policy import addresses
from fumehood.model.policy.decisions import Policy
from fumehood.network.dns_cache import DnsCache

PUBLIC = "203.0.113.7"
OWN = (ip_network("198.51.100.9"), ip_network("2001:db8::9"))


def decide(allow, host, port=443, at=None, deny=()):
    host = addresses.parse_host(host)
    address = addresses.parse_host(at or PUBLIC) if isinstance(host, str) else host
    return Policy(allow, deny).for_address(host, address, port, OWN)


@pytest.mark.parametrize(
    ("rule", "allowed", "refused"),
    [
        ("example.com", ["example.com:80", "EXAMPLE.com.:443"], ["example.com:22", "a.example.com:80", f"{PUBLIC}:80"]),
        ("*.example.com", ["a.example.com:80", "a.b.example.com:443"], ["example.com:80", "badexample.com:80"]),
        (" Example.COM.:8443 ", ["example.com:8443"], ["example.com:443"]),
        ("example.com:8000-8002", ["example.com:8000", "example.com:8002"], ["example.com:7999", "example.com:8003"]),
        ("example.com:*", ["example.com:22", "example.com:65535"], ["example.com:53", "example.org:22"]),
        ("bücher.example", ["xn--bcher-kva.example:80", "BÜCHER.example:80"], ["bucher.example:80"]),
        ("*", ["example.com:22", f"{PUBLIC}:25", "[2001:db8::1]:80", f"[64:ff9b::{PUBLIC}]:80"], [f"{PUBLIC}:53"]),
        ("*:443", ["example.com:443"], ["example.com:80"]),
        ("10.1.2.3", ["10.1.2.3:5432", "[::ffff:10.1.2.3]:1"], ["10.1.2.4:5432", "10.1.2.3:53", "example.com:80"]),
        ("10.1.2.3:53", ["10.1.2.3:53"], ["10.1.2.3:54"]),
        ("10.0.0.0/8:5432", ["10.255.0.1:5432"], ["10.255.0.1:80", "11.0.0.1:5432"]),
        ("::ffff:10.0.0.0/104", ["10.0.0.1:80"], ["11.0.0.1:80"]),
        ("[fd00::/8]:22", ["[fd00::1]:22"], ["[fd00::1]:23", "[fc00::1]:22"]),
        ("fd00::1", ["[FD00:0:0::1]:22"], ["[fd00::2]:22"]),
        ("169.254.169.254:80", ["169.254.169.254:80"], ["169.254.169.253:80"]),
        ("198.51.100.9", ["198.51.100.9:80"], []),
        ("0.0.0.0/0", [f"{PUBLIC}:80"], ["example.com:80", "10.0.0.1:80", "169.254.169.254:80", "198.51.100.9:80"]),
        ("::/0", ["[2001:db8::1]:80"], ["[::1]:80", "[fd00:ec2::254]:80", f"{PUBLIC}:80"]),
    ],
)
def test_what_a_rule_covers(rule, allowed, refused):
    def is_allowed(place):
        host, port = addresses.split_port(place)
        return decide([rule], host, int(port)).allowed

    assert list(filter(is_allowed, allowed + refused)) == allowed


GUARDED = [
    *("127.0.0.1", "127.1", "0x7f.1", "2130706433", "0x7F000001", "0177.0.0.1", "017700000001", "127.0.0.1.", "0"),
    *("0.0.0.0", "0.1.2.3", "①②⑦。0。0。1", "10.0.0.1", "172.31.255.255", "192.168.0.1", "100.100.100.200"),
    *("169.254.169.254", "2852039166", "0xa9.0xfe.0xa9.0xfe", "169.254.43518", "168.63.129.16", "192.0.0.192"),
    *("224.0.0.1", "255.255.255.255", "198.51.100.9", "10.213.0.2", "169.254.77.2"),
    *("::", "::1", "[::1]", "0:0:0:0:0:0:0:1", "::ffff:127.0.0.1", "::ffff:a9fe:a9fe", "::ffff:0.0.0.0", "::127.0.0.1"),
    *("::ffff:0:10.0.0.1", "64:ff9b::169.254.169.254", "64:ff9b:1::1", "2002:7f00:1::", "2002:c633:6409::1"),
    *("2001:0:4136:e378:8000:63bf:3fff:fdd2", "fe80::1", "fd00:ec2::254", "fec0::1", "ff02::1", "2001:db8::9"),
]


@pytest.mark.parametrize("address", GUARDED)
def test_neither_a_wildcard_nor_a_name_allows_an_address_that_is_not_public(address):
    rule = addresses.with_port(addresses.parse_host(address), 443)
    for allow, host in ((["*"], address), (["*"], "example.com"), (["example.com"], "example.com")):
        assert decide(allow, host, at=address).reason.endswith(f"; add {rule} to allow")
        assert decide([*allow, rule], host, at=address).allowed


@pytest.mark.parametrize(
    "spelling",
    [PUBLIC, "3405803783", "0xcb.0.0x71.7", f"::ffff:{PUBLIC}", f"64:ff9b::{PUBLIC}", "2002:cb00:7107::1"],
)
def test_deny_wins_in_every_spelling(spelling):
    allow = ["*", "example.com", str(addresses.parse_host(spelling))]
    for host in (spelling, "example.com"):
        assert decide(allow, host, at=spelling).allowed
        assert decide(allow, host, at=spelling, deny=["203.0.113.0/24"]).rule.text == "203.0.113.0/24"


def test_a_denied_name_is_denied_on_every_port_unless_it_has_one():
    assert not decide(["example.com:22"], "example.com", 22, deny=["example.com"]).allowed
    assert decide(["*"], "a.example.com", 22, deny=["*.example.com:443"]).allowed
    assert not decide(["example.com"], "example.com", deny=["*"]).allowed
    policy = Policy(["*"], ["bad.example", "half.example:443"])
    assert [policy.for_name(name, None).allowed for name in ("bad.example", "half.example")] == [False, True]


hosts = st.sampled_from(["example.com", "a.example.com", "example.org", PUBLIC, "10.0.0.1", "fd00::1"])
ports = st.sampled_from([22, 53, 80, 443, 8443])
patterns = ["*", "example.com", "*.example.com", PUBLIC, "203.0.113.0/24", "10.0.0.0/8", "0.0.0.0/0", "[fd00::/8]"]
rules = st.lists(st.builds(str.__add__, st.sampled_from(patterns), st.sampled_from(["", ":443", ":1-100", ":*"])))


@given(rules, rules, hosts, ports, st.sampled_from([PUBLIC, "10.0.0.1"]))
def test_following_the_hint_of_a_refusal_allows_the_connection(allow, deny, host, port, at):
    for _ in range(len(deny) + 3):
        if (verdict := decide(allow, host, port, at, deny)).allowed:
            return
        if verdict.rule:
            deny = [each for each in deny if each != verdict.rule.text]
        else:
            allow = [*allow, verdict.reason.split()[-3]]
    pytest.fail(verdict.reason)


@given(rules, rules, st.sampled_from([PUBLIC, "10.0.0.1"]))
def test_the_nftables_rules_for_a_name_match_the_policy(allow, deny, at):
    found, policy = DnsCache(), Policy(allow, deny)
    for name in ("example.com", "a.example.com"):
        found.add(name, IPv4Address(at))
    openings = found.openings(policy)
    for port in (1, 22, 52, 53, 54, 80, 81, 100, 101, 443, 444, 65535):
        is_allowed = any(decide(allow, name, port, at, deny).allowed for name in ("example.com", "a.example.com"))
        expected = ["tcp", "udp"][: 0 if not is_allowed else 1 if port in (80, 443) else 2]
        assert [kind for kind, _, first, last in openings if first <= port <= last] == expected


@given(st.text(max_size=30) | st.text("0123456789abcdefx.:/[]*-%", max_size=20))
def test_any_text_is_a_rule_or_a_clear_error(text):
    try:
        assert Network([text]).allow == (text,)
    except InvalidInput as error:
        assert "in allow" in error.cause


@given(rules, rules, st.sampled_from([PUBLIC, "10.0.0.1"]))
def test_a_name_resolves_to_an_address_if_any_port_of_it_is_allowed(allow, deny, at):
    is_allowed = any(decide(allow, "example.com", port, at, deny).allowed for port in (1, 53, 80, 101, 443, 444))
    assert Policy(allow, deny).for_any_port("example.com", IPv4Address(at), OWN).allowed == is_allowed


def test_a_host_header_must_match_the_rule():
    policy = Policy(["*.example.com", "*", "10.0.0.1"], ["bad.example.com"])
    named, numeric, everything = policy.allow
    claims = ["b.example.com", "bad.example.com", "example.org", ip_address("10.0.0.1"), None]

    def accepted(rule):
        return [claim for claim in claims if policy.for_site(rule, claim, 443, "Host").allowed]

    assert accepted(named) == ["b.example.com"]
    assert accepted(numeric) == accepted(everything) == [claims[0], *claims[2:]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"allow": ["https://user:hunter2@example.com/x"]},
            "is a URL\nA rule has no scheme or path. Write example.com",
        ),
        ({"allow": ["example.com/path"]}, "Write example.com."),
        ({"allow": ["10.1.2.3/8"]}, "Write 10.0.0.0/8, or 10.1.2.3 alone"),
        *(({"deny": [each]}, "in deny is not a rule") for each in ("", "a b", "a.*.com", "*.1.2.3.4", "a:0", "a:9-1")),
        *(({"deny": [each]}, "in deny is not a rule") for each in ("a:65536", "1.2.3.256", "fe80::1%lo", "a\nb", 5)),
        *(
            ({"allow": [each]}, "in allow is not a rule")
            for each in ("443", "127.1", "0.0.0.0", "::", "straße.example")
        ),
        ({"allow": None}, "allow cannot be a NoneType"),
        ({"allow": ["a"] * 1025}, "The limit is 1024"),
        ({"mode": "bridge"}, '"gateway" or "routed"'),
        ({"max_connections": 0}, "from 1 to 4096"),
        ({"max_bytes_per_second": 1.5}, "a whole number"),
        ({"secrets": {"KEY": "hunter2"}}, "not a list of Secret"),
        ({"secrets": [Secret("A", "hunter2", ["a"])] * 2}, "two for one variable"),
    ],
)
def test_an_invalid_network_is_rejected(arguments, message):
    with pytest.raises(InvalidInput) as raised:
        Network(**arguments)
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "arguments",
    [
        ("A", "hunter2\r\nX: y", ["a"]),
        ("A", "hunter2é", ["a"]),
        ("A", "", ["a"]),
        ("A", b"hunter2", ["a"]),
        ("hunter2-x", "A", ["a"]),
        ("A", "hunter2", []),
        ("A", "hunter2", ["*"]),
    ],
)
def test_a_bad_secret_is_refused_and_not_repeated(arguments):
    with pytest.raises(InvalidInput) as raised:
        Secret(*arguments)
    assert "hunter2" not in str(raised.value)


def test_a_network_is_a_plain_value_that_does_not_show_its_secrets():
    network = Network("example.com", secrets=[Secret("KEY", "\ufeffhunter2\r\n", "example.com")])
    assert (network.allow, network.secrets[0].value) == (("example.com",), "hunter2")
    assert pickle.loads(pickle.dumps(network)) == network
    for wrong in ({"network": {"secrets": "hunter2"}}, {"env": {"KEY": "hunter2", "OTHER": 1}}):
        with pytest.raises(InvalidInput) as raised:
            fumehood.run("", **wrong)
        assert "hunter2" not in f"{network!r} {raised.value}"
