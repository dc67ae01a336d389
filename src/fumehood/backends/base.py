"""What a Linux backend supplies: a machine, and one byte pipe to the agent inside it."""

from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from fumehood.backends.host import jail, processes
from fumehood.backends.host.resources import HostResources
from fumehood.backends.host.sockets import Pipe
from fumehood.images.image import StoredImage
from fumehood.images.mounts import MountDisk
from fumehood.images.runtime import Runtime
from fumehood.model.errors import SandboxGone
from fumehood.model.result import Usage
from fumehood.network.interface import NetworkInterface
from fumehood.storage.store import Record

# The names of a sandbox's and a snapshot's hard links to the disks, which remain if the store deletes its own.
RUNTIME, IMAGE = "runtime.squashfs", "image.squashfs"

# A caller that cannot be cancelled sets this, so that a wait for capacity times out by itself.
is_uninterruptible = ContextVar("is_uninterruptible", default=False)


class NodeLost(SandboxGone):
    """The sandbox's node in a cluster was lost. The program was not at fault, so it may be run again."""


VolumeAccess = Literal["bind", "fuse", "copy"]  # See sandbox/lifecycle/mounts.py.


class Bind(NamedTuple):
    """A volume's directory, which takes the place of a numbered directory of the mounts' disk."""

    slot: int
    path: Path
    read_only: bool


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
    fingerprint: str | None = None  # The fingerprint of the host on which its memory was saved.
    volumes: tuple[Bind, ...] = ()

    @property
    def disks(self) -> dict[str, Path]:
        return {RUNTIME: self.runtime.disk, IMAGE: self.image.disk}


class Machine(ABC):
    unenforced: frozenset[str] = frozenset()  # What it cannot preserve of its image, such as the owners of files.
    fingerprint: str | None = None  # The fingerprint of what it saves, which may differ from its backend's by now.

    def __init__(self, resources: HostResources) -> None:
        self.resources = resources
        self.logs = resources.logs

    async def start(self) -> None:  # noqa: B027
        """Start the guest, if it is not running yet. The caller sets the deadline."""

    @abstractmethod
    async def dial(self) -> Pipe:
        """Open a new pipe to the agent. Raises `SandboxGone` if the machine has died."""

    async def save(self, directory: Path, *, resume: bool) -> None:
        """Save all that `restore` needs in `directory`. If that fails, or with `resume`, the guest keeps running.

        A machine that was booted as a template cannot be resumed.
        """
        raise NotImplementedError

    async def resume(self) -> None:  # noqa: B027
        """Resume the guest, if `save` has left it stopped."""

    async def check_node(self) -> None:  # noqa: B027
        """Raise `NodeLost` if that is why the guest is silent."""

    async def destroy(self) -> None:  # noqa: B027
        """Release anything that an adopted machine has besides its host resources."""

    def record(self) -> Record:
        """Return what `adopt` needs."""
        return {"fingerprint": self.fingerprint}

    def memory_in_use(self) -> int:
        return processes.usage(self.resources.pid, "VmRSS").peak_memory_bytes if self.resources.running else 0

    def usage(self) -> Usage:
        """Return the CPU time and peak memory so far. Either is 0 if only the agent can tell."""
        return self.resources.usage()

    def memory_kills(self) -> int:
        """Return how often the host's OOM killer has struck the machine, which the agent cannot see."""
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
        """Name the program that runs the machine, for `doctor`."""

    def enforcer(self, limit: str) -> str:
        """Name what enforces one of its limits, for `doctor`. The default is right for a VM."""
        return "guest kernel" if limit == "max_processes" else "VM's size"

    @abstractmethod
    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[Machine]: ...

    @abstractmethod
    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> Machine:
        """Return the machine that an earlier process left running."""

    def volume_access(self, user: str) -> VolumeAccess:
        """Return how a sandbox whose commands run as `user` gets its volumes."""
        return "copy"

    def unenforced_for_volumes(self, access: VolumeAccess, *, is_writable: bool) -> frozenset[str]:
        missing = {"copy": {"volume_durability"}, "bind": {"hard_volume_limit"}, "fuse": set()}[access]
        has_owners = access != "bind" or jail.privileged()
        return frozenset(missing if is_writable else ()) | frozenset(() if has_owners else ["file_owners"])

    def for_pool(self) -> AbstractAsyncContextManager[object]:
        """Return a context in which many machines will start. They are all destroyed before it ends."""
        return nullcontext()

    def fingerprint(self) -> str:
        """Describe everything about this host that a restore depends on."""
        raise NotImplementedError

    def can_restore(self, fingerprint: str) -> bool:
        return fingerprint == self.fingerprint()

    async def keep(self, fingerprint: str, holder: Path) -> bool:
        """Stay able to restore that fingerprint for as long as `holder` exists. Return False if it is too late."""
        return True

    def clone(self, spec: Spec) -> AbstractAsyncContextManager[Machine] | None:
        """Return a clone if this backend manages its own templates, and otherwise None."""
        return None

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[Machine]:
        raise NotImplementedError
