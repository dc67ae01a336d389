"""All that netd accepts. What comes out of here is numbers, addresses and parsed rules, never a caller's text."""

import json
import re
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

# Each operation's fields: those that it must have, and those that it may.
_FIELDS: dict[str, tuple[set[str], set[str]]] = {
    "ping": (set(), set()),
    "list": (set(), {"id"}),
    "create": ({"id"}, set()),
    "destroy": ({"id"}, set()),
    "set_policy": ({"id"}, {"allow", "deny", "max_connections", "max_bytes_per_second", "inspect", "named"}),
    "jail": ({"id", "card", "cpus", "memory_mib", "disk_mib", "template"}, set()),
}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Named(NamedTuple):
    """What the sandbox's resolver has found to be allowed by a name."""

    protocol: str
    address: IPv4Address
    first_port: int
    last_port: int


class Shape(NamedTuple):
    """What the jailer's limits follow from."""

    cpus: int
    memory_mib: int
    disk_mib: int
    template: bool


@dataclass(frozen=True)
class Request:
    """With `inspect`, every TCP connection goes to the caller's gateway, and not only those that a name allows."""

    op: str
    id: UUID | None
    network: Network
    inspect: bool
    named: tuple[Named, ...]
    shape: Shape | None = None
    has_nic: bool = False  # Whether the jail is to be in the network of its id.


def parse(line: bytes) -> Request:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        raise InvalidInput("the request is not JSON", "Send one JSON object on one line.") from None
    if not isinstance(fields, dict) or not isinstance(op := fields.pop("op", None), str) or op not in _FIELDS:
        raise InvalidInput("the request has no known op", f"Choose from: {', '.join(_FIELDS)}.")
    required, optional = _FIELDS[op]
    if not required <= fields.keys() <= required | optional:
        raise InvalidInput(
            f"{op} has the wrong fields", f"It takes: {', '.join(sorted(required | optional)) or 'none'}."
        )
    identity = _uuid(fields.pop("id")) if "id" in fields else None
    if op == "jail":
        if not all(type(fields[name]) is (bool if name in ("card", "template") else int) for name in fields):
            raise InvalidInput(
                "a field of jail is unsound", "card and template are true or false, and the rest numbers."
            )
        sizes = [checks.checked(name, OPTIONS[name].check, fields[name]) for name in Shape._fields[:3]]
        return Request(op, identity, Network(), False, (), Shape(*sizes, fields["template"]), fields["card"])  # type: ignore[call-arg]
    inspect, named = fields.pop("inspect", False), fields.pop("named", [])
    if type(inspect) is not bool or not isinstance(named, list) or len(named) > MAX_NAMED:
        raise InvalidInput("inspect or named is unsound", f"Give true or false, and a list of at most {MAX_NAMED}.")
    return Request(op, identity, Network(**fields), inspect, tuple(map(_named, named)))


def _uuid(value: object) -> UUID:
    if not isinstance(value, str) or not _UUID.fullmatch(value):
        raise InvalidInput("the id is not a UUID", "Give one in lower case, with its dashes.")
    return UUID(value)


def _named(value: Any) -> Named:
    match value:
        case ["tcp" | "udp" as protocol, str(address), int(first), int(last)] if 0 < first <= last < 65536:
            try:
                return Named(protocol, IPv4Address(address), int(first), int(last))
            except ValueError:
                pass
    raise InvalidInput("an entry of named is unsound", "Give a protocol, an IPv4 address, and its first and last port.")
