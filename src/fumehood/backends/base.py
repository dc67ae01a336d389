"""What a Linux backend supplies: a machine, and one byte pipe to the agent inside it."""

from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from fumehood.backends.host import processes
from fumehood.backends.host.resources import HostResources
from fumehood.backends.host.sockets import Pipe
from fumehood.images.image import StoredImage
from fumehood.images.mounts import MountDisk
from fumehood.images.runtime import Runtime
from fumehood.model.errors import SandboxGone
from fumehood.model.result import Usage
from fumehood.network.interface import NetworkInterface
from fumehood.storage.store import Record

# A cell's and a snapshot's own links to the disks, which keep them whatever becomes of the store's.
RUNTIME, IMAGE = "runtime.squashfs", "image.squashfs"

# Set by a caller that cannot be cancelled, for which a wait for room must end by itself.
is_uninterruptible = ContextVar("is_committed", default=False)


class NodeLost(SandboxGone):
    """Through no fault of what ran there, which may therefore be run again."""


@dataclass(frozen=True)
class Spec:
    runtime: Runtime
    image: StoredImage
    cpus: int
    memory_mib: int
    disk_mib: int
    max_processes: int
    mounts: MountDisk | None = None
    scratch: Path | None = None  # A VM's disk to boot with, in place of an empty one.
    nic: NetworkInterface | None = None
    fingerprint: str | None = None  # Of the host on which its memory was saved.

    @property
    def disks(self) -> dict[str, Path]:
        return {RUNTIME: self.runtime.disk, IMAGE: self.image.disk}


class Machine(ABC):
    # What its image has that it lacks.
    unenforced: frozenset[str] = frozenset()
    fingerprint: str | None = None  # Of its host, if that is not this one.

    def __init__(self, resources: HostResources) -> None:
        self.resources = resources
        self.logs = resources.logs

    async def start(self) -> None:  # noqa: B027
        """Set the guest running, if it is not yet. The caller sets the deadline."""

    @abstractmethod
    async def dial(self) -> Pipe:
        """A new pipe to the agent. Raises `SandboxGone` if the machine has died."""

    async def save(self, directory: Path, *, resume: bool) -> None:
        """Leave in `directory` all that `restore` needs. If that fails, or with `go_on`, the guest runs on.

        A machine that was booted as a template cannot go on.
        """
        raise NotImplementedError

    async def resume(self) -> None:  # noqa: B027
        """Set it running again, if a `save` has left it stopped."""

    async def check_node(self) -> None:  # noqa: B027
        """Raises `NodeLost` if that is why the guest is silent."""

    async def destroy(self) -> None:  # noqa: B027
        """For one that was adopted, and has more than its cell."""

    def record(self) -> Record:
        """What `adopt` needs."""
        return {}

    def memory_in_use(self) -> int:
        return processes.usage(self.resources.pid, "VmRSS").peak_memory_bytes if self.resources.running else 0

    def usage(self) -> Usage:
        """The CPU time and peak memory so far. Either is 0 if only the agent can tell."""
        return self.resources.usage()

    def memory_kills(self) -> int:
        """How often the host's kernel has killed the machine or a part of it, unknown to the agent, for memory."""
        return 0


class MachineBackend(ABC):
    """Making one checks that it works on this host, or raises `BackendUnavailable`.

    Leaving a machine's context destroys the machine and all that it had. Only a backend that declares
    `templates` has `fingerprint`, `restore` and machines that `save`.
    """

    name: str
    boot_hint = "Run `fumehood doctor`."
    # The default protections that do not apply for this user.
    unenforced: frozenset[str] = frozenset()

    @abstractmethod
    def describe(self) -> str:
        """Which program runs the machine, for `doctor`."""

    def enforcer(self, limit: str) -> str:
        """What enforces one of its limits, for `doctor`. This is right for a VM."""
        return "guest kernel" if limit == "max_processes" else "VM's size"

    @abstractmethod
    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[Machine]: ...

    @abstractmethod
    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> Machine:
        """The machine that an earlier process left running in `cell`."""

    def fingerprint(self) -> str:
        """All about this host that a restore depends on."""
        raise NotImplementedError

    def can_restore(self, fingerprint: str) -> bool:
        return fingerprint == self.fingerprint()

    def clone(self, spec: Spec) -> AbstractAsyncContextManager[Machine] | None:
        """Only one that keeps its own templates gives a machine."""
        return None

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[Machine]:
        raise NotImplementedError
