"""A sandbox's place in a private network."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from fumehood.model.errors import InvalidInput

MAX_NETWORKS, MAX_ALIASES = 32, 32


def hostname(value: object) -> str:
    """Check a name that other members look up. As in Docker, it may have underscores."""
    is_name = isinstance(value, str) and re.fullmatch(r"(?=.{1,63}$)\w[\w-]*(\.\w[\w-]*)*", value, re.ASCII)
    if not is_name or re.fullmatch(r"[0-9.]+|localhost", name := str(value).lower()):
        raise ValueError("up to 63 letters, digits, dots, dashes and underscores, and neither a number nor localhost")
    return name


@dataclass(frozen=True)
class Membership:
    """The id of a private network, and the further names that a member has in it."""

    network: str
    aliases: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.aliases) > MAX_ALIASES:
            raise InvalidInput(f"a member has at most {MAX_ALIASES} aliases in a network", "Give fewer.")
        for each in self.aliases:
            try:
                hostname(each)
            except ValueError as error:
                raise InvalidInput(f"{each!r:.80} cannot be an alias", f"It must be {error}.") from None
        object.__setattr__(self, "aliases", tuple(map(hostname, self.aliases)))


@runtime_checkable
class Joinable(Protocol):
    """A `PrivateNetwork`, whether it is blocking or not."""

    def alias(self, *names: str) -> Membership: ...


def memberships(value: object) -> tuple[Membership, ...]:
    given = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    found: list[Any] = [each.alias() if isinstance(each, Joinable) else each for each in given]
    if not all(isinstance(each, Membership) for each in found):
        raise ValueError("a PrivateNetwork, or a list of them")
    if len(found) > MAX_NETWORKS or len({each.network for each in found}) < len(found):
        raise ValueError(f"up to {MAX_NETWORKS} different networks")
    return tuple(found)
