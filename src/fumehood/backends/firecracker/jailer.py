"""Firecracker's jailer, which needs root. It gives each VM a chroot, a uid, cgroups and a network namespace."""

import os
from pathlib import Path

from fumehood._util import programs
from fumehood.backends import janitor
from fumehood.backends.host import cgroups
from fumehood.backends.host.resources import HostResources
from fumehood.model.errors import BackendUnavailable
from fumehood.network.netd.requests import Shape

API_SOCKET, LOG = "rw/api", "rw/log"
# Without its own path, Firecracker's log would be mixed into the console.
ARGUMENTS = ("--api-sock", API_SOCKET, "--log-path", LOG, "--level", "Warn")

_CGROUPS = Path("/sys/fs/cgroup")
_CONTROLLERS = ("cpu", "memory", "pids")
_PERIOD = 100_000
# The VMM's own overhead, on top of the guest's resources.
_SPARE_MIB = 128
_SPARE_CPU = 0.5
_SPARE_THREADS = 16


def cgroup_version() -> int:
    unified = _CGROUPS / "cgroup.controllers"
    if unified.exists():
        version, present = 2, unified.read_text().split()
    else:
        version, present = 1, [name for name in _CONTROLLERS if (_CGROUPS / name / "tasks").exists()]
    if missing := [name for name in _CONTROLLERS if name not in present]:
        raise BackendUnavailable(
            f"the jailer needs the cgroup controllers {', '.join(missing)}",
            "Enable them, or run as a user other than root, whose jail needs none.",
        )
    if not os.access(_CGROUPS if version == 2 else _CGROUPS / "memory", os.W_OK):
        raise BackendUnavailable(
            f"the jailer needs to make cgroups, and {_CGROUPS} is read-only",
            "Start the container with `--privileged`, or run as a user other than root, whose jail needs none.",
        )
    return version


def root(resources: HostResources, firecracker: Path) -> Path:
    return resources.path / firecracker.name / resources.id / "root"


def _limits(shape: Shape, version: int) -> dict[str, object]:
    # A template is also charged for the snapshot that it writes, which on a tmpfs cannot be paged out.
    memory = (shape.memory_mib * (2 if shape.template else 1) + _SPARE_MIB) << 20
    quota = int((shape.cpus + _SPARE_CPU) * _PERIOD)
    common: dict[str, object] = {"pids.max": shape.cpus + _SPARE_THREADS}
    if version == 2:
        return common | {"memory.max": memory, "cpu.max": f"{quota} {_PERIOD}"}
    return common | {"memory.limit_in_bytes": memory, "cpu.cfs_period_us": _PERIOD, "cpu.cfs_quota_us": quota}


def command(resources: HostResources, shape: Shape, jailer: Path, firecracker: Path, *, has_nic: bool) -> list[str]:
    """Return the jailer's command line, to which the caller appends Firecracker's arguments."""
    version = cgroup_version()
    limits = _limits(shape, version)
    cgroups.vacate(_CGROUPS)
    resources.record_cgroups(_CGROUPS / top / janitor.cgroup_name(resources.id) for top in ("", *_CONTROLLERS))
    return [
        # An anonymous namespace disappears with the VMM, and leaves nothing to remove.
        *(programs.require("unshare"), *(() if has_nic else ("--net",)), "--ipc", "--uts", "--"),
        *(str(jailer), "--id", resources.id, "--exec-file", str(firecracker), "--chroot-base-dir", str(resources.path)),
        *("--uid", str(resources.uid), "--gid", str(resources.uid)),
        *("--resource-limit", f"fsize={max(shape.memory_mib, shape.disk_mib) << 20}"),
        *("--cgroup-version", str(version), "--parent-cgroup", janitor.cgroup_name(resources.id)),
        *(word for name, value in limits.items() for word in ("--cgroup", f"{name}={value}")),
        "--",
    ]
