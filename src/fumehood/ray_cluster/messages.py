"""What a caller and a node tell each other."""

import dataclasses
from pathlib import Path
from typing import Literal, NamedTuple

from fumehood.backends.base import IMAGE, RUNTIME, Spec
from fumehood.config import SandboxOptions
from fumehood.images.mounts import MountDisk
from fumehood.model.result import Usage
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob
from fumehood.storage.store import Tenancy

StartMethod = Literal["boot", "clone", "restore"]

# A node is sent no other option, so that no secret or variable leaves the caller.
SHARED_OPTIONS = ("cpus", "memory_mib", "disk_mib", "max_processes", "user", "explicit")
SNAPSHOT = "snapshot"


class Offer(NamedTuple):
    """A backend that works on a node."""

    fingerprint: str | None
    unenforced: frozenset[str]


class Stats(NamedTuple):
    usage: Usage = Usage()
    memory_in_use: int = 0
    memory_kills: int = 0


class StartRequest(NamedTuple):
    """The paths in `spec` are the caller's. `files` has their content, by the names that `moved` expects."""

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
    for name, top in (("early", spec.runtime.early_files), (SNAPSHOT, snapshot)):
        files |= {f"{name}/{below}": path for below, path in (blobs.files_under(top) if top else {}).items()}
    return files


def moved(spec: Spec, top: Path) -> Spec:
    runtime = dataclasses.replace(spec.runtime, disk=top / RUNTIME, kernel=top / "kernel", early_files=top / "early")
    image, mounts = (
        dataclasses.replace(spec.image, disk=top / IMAGE),
        spec.mounts and MountDisk(spec.mounts.id, top / "mounts"),
    )
    return dataclasses.replace(
        spec, runtime=runtime, image=image, mounts=mounts, scratch=spec.scratch and top / "scratch"
    )
