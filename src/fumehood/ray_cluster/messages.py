"""The messages between a caller and its actors."""

import dataclasses
from pathlib import Path
from typing import Literal, NamedTuple

from fumehood._util import platforms
from fumehood.backends.base import IMAGE, RUNTIME, Spec
from fumehood.config import SandboxOptions
from fumehood.images.mounts import MountDisk
from fumehood.model.result import Usage
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob
from fumehood.storage.store import Tenancy

# A server's actors outlive it, and keep running the code that they started with. Increase this when a new server could
# not call the old actors: when one of their methods changes, or a class that is pickled for them, such as `Spec`.
PROTOCOL = 2

StartMethod = Literal["boot", "clone", "restore"]

# A node is sent no other option, so that no secret or variable leaves the caller.
SHARED_OPTIONS = ("cpus", "memory_mib", "disk_mib", "max_processes", "user", "explicit")
SNAPSHOT = "snapshot"


class Offer(NamedTuple):
    """A backend that works on a node."""

    fingerprint: str | None
    unenforced: frozenset[str]
    architecture: str = "x86_64"  # An older actor does not say.


def usable(offer: Offer | str) -> Offer | str:
    """Return the offer, or why this caller cannot use it. A node runs the caller's own kernel and images."""
    own = platforms.host()
    if isinstance(offer, Offer) and (other := platforms.named(offer.architecture)) != own:
        return f"the node is {other.name if other else offer.architecture}, and this host is {own.name}"
    return offer


class Stats(NamedTuple):
    usage: Usage = Usage()
    memory_in_use: int = 0
    memory_kills: int = 0


class StartRequest(NamedTuple):
    """The paths in `spec` are the caller's. `files` has their content, by the names that `relocate` expects."""

    method: StartMethod
    declaration: str
    options: SandboxOptions
    tenancy: Tenancy | None
    boot_timeout: float
    spec: Spec
    files: dict[str, Blob]


def files_of(spec: Spec, snapshot: Path | None) -> dict[str, Path]:
    files = spec.disks | {"kernel": spec.runtime.kernel}
    files |= {"mounts": spec.mounts.path} if spec.mounts else {}
    files |= {"scratch": spec.scratch} if spec.scratch else {}
    for name, root in (("early", spec.runtime.early_files), (SNAPSHOT, snapshot)):
        files |= {f"{name}/{relative}": path for relative, path in (blobs.files_under(root) if root else {}).items()}
    return files


def relocate(spec: Spec, root: Path) -> Spec:
    """Return the spec with the paths that its files have on the node."""
    runtime = dataclasses.replace(spec.runtime, disk=root / RUNTIME, kernel=root / "kernel", early_files=root / "early")
    image = dataclasses.replace(spec.image, disk=root / IMAGE)
    mounts, scratch = spec.mounts and MountDisk(spec.mounts.id, root / "mounts"), spec.scratch and root / "scratch"
    return dataclasses.replace(spec, runtime=runtime, image=image, mounts=mounts, scratch=scratch)
