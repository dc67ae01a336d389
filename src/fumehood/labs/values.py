"""The values that the labs API returns, and a lab's state machine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from fumehood.model.result import Isolation

State = Literal["requested", "provisioning", "ready", "ending", "ended", "failed"]
Kind = Literal["http", "desktop", "tcp"]

# Every lab passes through `ending`, which saves the evidence and frees everything else.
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
    """A stored recipe, from which labs are started.

    `digest` covers its files, settings and images, and `created` is a Unix time. `shared` means that the operator
    offers it to every tenant. `services` maps each service to its image, `expose` each exposed port's name to its kind,
    and `variables` each variable to its default. `egress` lists what a lab may connect to. `description`, `cpus`,
    `memory_mib`, `disk_mib` and `lifetime` (in seconds) come from `lab.toml`.
    """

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
    """The status of a lab.

    `name`, `recipe`, `intent` and `variables` are what it was started with. `state` is `requested`, `provisioning`,
    `ready`, `ending`, `ended` or `failed`. While it is provisioning, `step` and `detail` show its progress. Once it is
    ending, `reason` says why, and `hint` may say what to do. `revision` grows with each change.

    `backend` and `isolation` describe its VM, and `forked` says whether that came from the recipe's snapshot.
    `services` names its Compose services, and `expose` maps each exposed port's name to its kind. `outputs` has the
    `NAME=VALUE` lines that its `personalize` steps printed. `created`, `expires` and `ended` are Unix times.
    """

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
    """A link to a lab's terminal, page or desktop. Anyone with the `url` can use it until `expires`, a Unix time."""

    url: str
    kind: Literal["terminal", "http", "desktop"]
    expires: float


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A description of one evidence archive.

    A lab's archives are numbered from 1, and `created` is a Unix time. `final` means that it was taken as the lab
    ended. `missing` gives the reason for each part that is absent or truncated.
    """

    number: int
    created: float
    size_bytes: int
    final: bool
    missing: dict[str, str]
