"""What callers are told of labs, and the states that one can pass through."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from fumehood.model.result import Isolation

State = Literal["requested", "provisioning", "ready", "ending", "ended", "failed"]
Kind = Literal["http", "desktop", "tcp"]

# Every way out leads through `ending`, which keeps the evidence and frees the rest.
TRANSITIONS: Mapping[State, tuple[State, ...]] = {
    "requested": ("provisioning", "ending"),
    "provisioning": ("ready", "ending"),
    "ready": ("provisioning", "ending"),
    "ending": ("ended", "failed"),
    "ended": (),
    "failed": (),
}


@dataclass(frozen=True, kw_only=True)
class LabRecipe:
    """`services` has each one's image, `expose` each name's kind, and `variables` their defaults."""

    name: str
    digest: str
    description: str
    shared: bool
    created: float
    services: dict[str, str]
    expose: dict[str, Kind]
    variables: dict[str, str]
    cpus: int
    memory_mib: int
    disk_mib: int
    lifetime: float
    egress: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class LabInfo:
    """`step` and `detail` say how far it has come. `outputs` is what its `personalize` steps printed."""

    id: str
    name: str | None
    recipe: str
    intent: str
    state: State
    reason: str | None
    hint: str
    step: str | None
    detail: str
    backend: str | None
    isolation: Isolation | None
    forked: bool
    created: float
    expires: float | None
    ended: float | None
    services: tuple[str, ...]
    expose: dict[str, Kind]
    variables: dict[str, str]
    outputs: dict[str, str]
    revision: int


@dataclass(frozen=True, kw_only=True)
class LabLink:
    """Whoever has the `url` can use it until it `expires`."""

    url: str
    kind: Literal["terminal", "http", "desktop"]
    expires: float


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """One archive. `missing` has the cause for each part that it lacks, or has only the start of."""

    number: int
    created: float
    size_bytes: int
    final: bool
    missing: dict[str, str]
