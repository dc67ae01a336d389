"""The server's record of a tenant's private network."""

from collections.abc import Mapping
from dataclasses import dataclass

from fumehood.model.errors import NotFound
from fumehood.network.switch import Segment


@dataclass(frozen=True)
class NetworkRecord:
    segment: Segment
    name: str | None
    labels: dict[str, str]
    created: float

    @property
    def id(self) -> str:
        return self.segment.id


def find_network(owned: Mapping[str, NetworkRecord], reference: str) -> NetworkRecord:
    """Return the network with that id or name. Another tenant's looks like one that does not exist."""
    if found := owned.get(reference) or next((each for each in owned.values() if each.name == reference), None):
        return found
    raise NotFound(f"there is no private network {reference!r:.80}", "Create it first, on this server.")
