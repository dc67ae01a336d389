"""A routed sandbox's card. Every guest has the same addresses, in a namespace of its own, so a fork keeps them."""

from dataclasses import dataclass
from typing import IO

GUEST, ROUTER, PREFIX = "169.254.77.2", "169.254.77.1", 30
GUEST_MAC, ROUTER_MAC = "06:00:a9:fe:4d:02", "06:00:a9:fe:4d:01"
TAP = "tap0"


@dataclass(frozen=True)
class Card:
    """A VMM either takes `tap`, or closes it and opens `TAP` from inside `namespace`."""

    namespace: IO[bytes]
    tap: IO[bytes]
