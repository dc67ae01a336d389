"""Whether what someone asks for stays within what the operator allows. Nothing here looks a name up."""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv6Network

from fumehood.model.errors import AccessDenied
from fumehood.model.policy import Network, addresses, rules
from fumehood.model.policy.addresses import Block
from fumehood.model.policy.rules import Rule

_PUBLIC_V6, _CARRYING_V4 = IPv6Network("2000::/3"), IPv6Network("2002::/16")


def within(network: Network, allow: Sequence[str], deny: Sequence[str], own: tuple[Block, ...]) -> Network:
    """It with the operator's `deny` added. Each of its rules must lie inside one of `allow`."""
    if rule := first_beyond(network.allow, allow, own):
        hint = f"It allows: {', '.join(allow) or 'nothing'}. `*` leaves out private addresses and the host's own."
        raise AccessDenied(f"the operator does not let a sandbox reach {rule}", hint)
    return dataclasses.replace(network, deny=tuple(dict.fromkeys((*network.deny, *deny))))


def first_beyond(wanted: Sequence[str], allow: Sequence[str], own: tuple[Block, ...] = ()) -> str | None:
    ceiling = [rules.parse(each, "allow") for each in allow]
    asked = (rules.parse(each, "allow") for each in wanted)
    return next((rule.text for rule in asked if not any(_covers(each, rule, own) for each in ceiling)), None)


def _covers(outer: Rule, inner: Rule, own: tuple[Block, ...]) -> bool:
    if not all(
        any(each.start <= ports.start and ports.stop <= each.stop for each in outer.ports) for ports in inner.ports
    ):
        return False
    wide, narrow = outer.pattern, inner.pattern
    if isinstance(narrow, str):
        return isinstance(wide, str) and (
            wide in ("*", narrow) or (wide.startswith("*.") and narrow.endswith(wide[1:]))
        )
    if inner.names_addresses and not outer.names_addresses and _has_guarded(narrow, own):
        return False
    return wide == "*" if isinstance(wide, str) else narrow.network_address in wide and narrow.broadcast_address in wide


def _has_guarded(block: Block, own: tuple[Block, ...]) -> bool:
    if isinstance(block, IPv6Network) and (not block.subnet_of(_PUBLIC_V6) or block.overlaps(_CARRYING_V4)):
        return True
    return any(each.version == block.version and each.overlaps(block) for each in (*addresses.GUARDED, *own))
