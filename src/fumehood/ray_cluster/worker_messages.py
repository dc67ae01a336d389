"""The messages between a pool and its workers. Ray may deliver calls out of order, so no message relies on order."""

from typing import Any, Literal, NamedTuple, Self

from fumehood.backends.base import Spec
from fumehood.config import HostConfig, SandboxOptions
from fumehood.ray_cluster.blobs import Blob

# A worker is sent about this many seconds of work ahead, so that it is busy while its results are on their way.
AHEAD_SECONDS = 6.0
# A worker answers a poll after this long, even if it has nothing to say.
POLL_SECONDS = 30.0


class Room(NamedTuple):
    """What one sandbox takes of a node."""

    cpus: int
    memory_mib: int

    @classmethod
    def of(cls, options: SandboxOptions) -> Self:
        return cls(options.cpus, options.memory_mib)

    def with_room_for(self, other: "Room") -> "Room":
        return Room(max(self.cpus, other.cpus), max(self.memory_mib, other.memory_mib))

    def holds(self, other: "Room") -> bool:
        return self.cpus >= other.cpus and self.memory_mib >= other.memory_mib


class Setup(NamedTuple):
    """A worker runs one sandbox in each of its slots, and Ray has reserved `room` for each slot."""

    declaration: str
    options: SandboxOptions
    settings: dict[str, Any]  # Those of the caller's that go over the node's own.
    room: Room


def shared_settings(host: HostConfig) -> dict[str, Any]:
    """A node keeps its own audit log and DNS servers if the caller sets none."""
    given = {name: getattr(host, name) for name in ("boot_timeout", "languages", "dns_servers", "audit")}
    return {name: value for name, value in given.items() if value or name == "languages"}


class ImageFiles(NamedTuple):
    """An image and the runtime, as `messages.StartRequest` has them."""

    spec: Spec
    files: dict[str, Blob]


class JobRequest(NamedTuple):
    """One job. `payloads` has the call's options, the item and perhaps its cases."""

    number: int
    function: Literal["run", "exec", "judge"]
    payloads: list[bytes | Blob]
    is_alone: bool  # Whether a call waits for just this job, so that its outcome is not held back.


class Update(NamedTuple):
    """`slots` counts only if `version` is the highest yet. `cancelled` is repeated until each job has an outcome."""

    version: int
    slots: int
    requests: list[JobRequest]
    cancelled: list[int]


class Outcome(NamedTuple):
    """`pickled` is a result or an error. Without it the job has not run, perhaps since it needs more `room`."""

    number: int
    pickled: bytes | None
    room: Room


class Status(NamedTuple):
    """`excess` is how many more slots are in use than that `version` of the updates allows."""

    version: int = 0
    excess: int = 0
    ready: int = 0


class Reply(NamedTuple):
    outcomes: list[Outcome]
    wanted_images: list[str | None]  # None is the pool's own.
    status: Status
    job_seconds: float  # How long a job has lately held its slot.
