"""The operator's limit on the network rules of tenants."""

import re
from ipaddress import ip_network

import pytest

import fumehood
from fumehood import Network
from fumehood.model.policy import ceiling


@pytest.mark.parametrize(
    ("operators", "inside", "outside"),
    [
        (
            "*",
            "* *:443 example.com *.example.com:1000-2000 0.0.0.0/0 8.0.0.0/8 2606:4700::/32",
            "*:53 8.8.8.8:53 10.0.0.1 127.0.0.1 169.254.169.254 172.0.0.0/8 9.9.9.9 9.0.0.0/8 [::1] fd00::/8 "
            "::ffff:10.0.0.1 64:ff9b::/96 2002:a00:1::/48",
        ),
        (
            "*.example.com",
            "a.example.com *.a.example.com a.example.com:443",
            "example.com badexample.com a.example.com:22 * 8.8.8.8",
        ),
        (
            "10.1.0.0/16:5432",
            "10.1.2.3:5432 10.1.0.0/24:5432",
            "10.1.2.3 10.0.0.0/8:5432 example.com:5432 [fd00::1]:5432",
        ),
        ("0.0.0.0/0", "8.8.8.8", "10.0.0.1 *"),
    ],
)
def test_a_tenants_rules_must_be_within_the_operators(operators, inside, outside):
    own = (ip_network("9.9.9.9"),)
    assert ceiling.within(Network(inside.split(), ["a.test"]), [operators], ["b.test"], own).deny == (
        "a.test",
        "b.test",
    )
    for rule in outside.split():
        with pytest.raises(fumehood.AccessDenied, match=re.escape(rule)):
            ceiling.within(Network([rule]), [operators], [], own)
