"""Check that a requested network policy stays within what the operator allows. Nothing here resolves a name."""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv6Network

from fumehood.model.errors import AccessDenied
from fumehood.model.policy import Network, addresses, rules
from fumehood.model.policy.addresses import Block
from fumehood.model.policy.rules import Rule

_SIX_TO_FOUR = IPv6Network("2002::/16")


def within(network: Network, allow: Sequence[str], deny: Sequence[str], local: tuple[Block, ...]) -> Network:
    """Return `network` with the operator's `deny` rules added. Raise if it allows more than `allow` does."""
    if rule := first_not_covered(network.allow, allow, local):
        hint = f"It allows: {', '.join(allow) or 'nothing'}. `*` leaves out private addresses and the host's own."
        raise AccessDenied(f"the operator does not let a sandbox reach {rule}", hint)
    return dataclasses.replace(network, deny=tuple(dict.fromkeys((*network.deny, *deny))))


def first_not_covered(wanted: Sequence[str], allow: Sequence[str], local: tuple[Block, ...] = ()) -> str | None:
    """Return the first rule in `wanted` that no single rule in `allow` covers."""
    ceiling = [rules.parse(each, "allow") for each in allow]
    requested = (rules.parse(each, "allow") for each in wanted)
    return next((rule.text for rule in requested if not any(_covers(each, rule, local) for each in ceiling)), None)


def _covers(outer: Rule, inner: Rule, local: tuple[Block, ...]) -> bool:
    if not all(any(ports[0] in each and ports[-1] in each for each in outer.ports) for ports in inner.ports):
        return False
    wide, narrow = outer.pattern, inner.pattern
    if isinstance(narrow, str):
        return wide == narrow or outer.matches(narrow)
    if inner.is_explicit_address and not outer.is_explicit_address and _has_non_public(narrow, local):
        return False
    return wide == "*" if isinstance(wide, str) else narrow.network_address in wide and narrow.broadcast_address in wide


def _has_non_public(block: Block, local: tuple[Block, ...]) -> bool:
    if isinstance(block, IPv6Network) and (not block.subnet_of(addresses.PUBLIC_V6) or block.overlaps(_SIX_TO_FOUR)):
        return True
    return any(each.version == block.version and each.overlaps(block) for each in (*addresses.NON_PUBLIC, *local))
