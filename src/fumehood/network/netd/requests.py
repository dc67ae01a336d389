"""Validation of requests to netd.

netd is root, so a parsed request holds only numbers, addresses and parsed rules, and never a caller's text.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Any, NamedTuple
from uuid import UUID

from fumehood.config.options import OPTIONS
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Network

MAX_BYTES = 2 << 20
MAX_NAMED = 8192

# The required and the optional fields of each operation.
_FIELDS: dict[str, tuple[set[str], set[str]]] = {
    "ping": (set(), set()),
    "list": (set(), {"id"}),
    "create": ({"id"}, set()),
    "destroy": ({"id"}, set()),
    "set_policy": ({"id"}, {"allow", "deny", "max_connections", "max_bytes_per_second", "inspect", "named"}),
    "jail": ({"id", "card", "cpus", "memory_mib", "disk_mib", "template"}, set()),  # "card" means `has_nic`.
}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class NamedRange(NamedTuple):
    """An address and ports that the sandbox may reach because an allowed name resolved to that address."""

    protocol: str
    address: IPv4Address
    first_port: int
    last_port: int


class Shape(NamedTuple):
    """The size of a VM, from which the jailer's limits are derived."""

    cpus: int
    memory_mib: int
    disk_mib: int
    template: bool


@dataclass(frozen=True)
class Request:
    """A validated request. With `inspect`, all TCP goes to the caller's gateway, not only what a name allows."""

    op: str
    id: UUID | None
    network: Network
    inspect: bool
    named: tuple[NamedRange, ...]
    shape: Shape | None = None
    has_nic: bool = False  # Whether the jail joins the network that has the same id.


def parse(line: bytes) -> Request:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        raise InvalidInput("the request is not JSON", "Send one JSON object on one line.") from None
    if not isinstance(fields, dict) or not isinstance(op := fields.pop("op", None), str) or op not in _FIELDS:
        raise InvalidInput("the request has no known op", f"Choose from: {', '.join(_FIELDS)}.")
    required, optional = _FIELDS[op]
    if not required <= fields.keys() <= required | optional:
        known = ", ".join(sorted(required | optional)) or "none"
        raise InvalidInput(f"{op} has the wrong fields", f"It takes: {known}.")
    identity = _uuid(fields.pop("id")) if "id" in fields else None
    if op == "jail":
        if not all(type(fields[name]) is (bool if name in ("card", "template") else int) for name in fields):
            raise InvalidInput("a field of jail has the wrong type", "card and template are booleans, the rest ints.")
        sizes = [checks.checked(name, OPTIONS[name].check, fields[name]) for name in Shape._fields[:3]]
        return Request(op, identity, Network(), False, (), Shape(*sizes, fields["template"]), fields["card"])  # type: ignore[call-arg]
    inspect, named = fields.pop("inspect", False), fields.pop("named", [])
    if type(inspect) is not bool or not isinstance(named, list) or len(named) > MAX_NAMED:
        raise InvalidInput("inspect or named is invalid", f"Give true or false, and a list of at most {MAX_NAMED}.")
    return Request(op, identity, Network(**fields), inspect, tuple(map(_named_range, named)))


def _uuid(value: object) -> UUID:
    if not isinstance(value, str) or not _UUID.fullmatch(value):
        raise InvalidInput("the id is not a UUID", "Give one in lower case, with its dashes.")
    return UUID(value)


def _named_range(value: Any) -> NamedRange:
    match value:
        case ["tcp" | "udp" as protocol, str(address), int(first), int(last)] if 0 < first <= last < 65536:
            with suppress(ValueError):
                return NamedRange(protocol, IPv4Address(address), int(first), int(last))
    raise InvalidInput("an entry of named is invalid", "Give a protocol, an IPv4 address, and its first and last port.")
