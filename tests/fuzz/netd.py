"""Requests to netd, which runs as root. No text from a caller may reach an nftables script."""

import json
import re
from ipaddress import IPv4Network

from fumehood.model.errors import FumehoodError
from fumehood.network.netd import requests, ruleset

_ID = "00000000-0000-0000-0000-000000000000"
_POLICY = {"op": "set_policy", "id": _ID, "max_connections": 9, "max_bytes_per_second": 4096}
_RULES = ["*", "*.example.com:443", "192.0.2.0/24:1000-2000", "192.0.2.1", "[2001:db8::1]:80", "bücher.example"]
_REQUESTS = [
    _POLICY | {"allow": _RULES, "deny": _RULES[1:], "inspect": True, "named": [["tcp", "192.0.2.1", 1, 2]]},
    _POLICY | {"allow": "*:53", "named": [["udp", "192.0.2.1", 53, 53]]},
    {"op": "jail", "id": _ID, "card": True, "cpus": 1, "memory_mib": 256, "disk_mib": 64, "template": False},
    {"op": "create", "id": _ID},
    {"op": "ping"},
]
SEEDS = [json.dumps(each, ensure_ascii=False).encode() for each in _REQUESTS]


def _words(line):
    """Return the words of the request's scripts, except for numbers, addresses and ranges."""
    scripts = ruleset.sections(requests.parse(line), [], IPv4Network("198.51.100.0/24")).values()
    return {word for word in " ".join(scripts).split() if not re.fullmatch(r"\d[\d./-]*,?", word, re.ASCII)}


_KNOWN_WORDS = {word for seed in SEEDS for word in _words(seed)}


def check(data):
    try:
        requests.parse(data)
    except FumehoodError:
        return
    assert _words(data) <= _KNOWN_WORDS
