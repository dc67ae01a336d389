"""The inputs of runsc: an OCI configuration whose only process is the agent, and the jail that runsc runs in."""

import json
from pathlib import Path
from typing import Any

from fumehood._util import programs
from fumehood.backends import container
from fumehood.backends.base import Spec
from fumehood.backends.gvisor import release
from fumehood.backends.host.resources import HostResources
from fumehood.model.checks import MAX_MOUNTS

NAME = "sandbox"
SNAPSHOT = "/cell/snapshot"
RUNSC = (
    "/runsc",
    "--root=/cell/rw/state",
    "--network=none",
    "--ignore-cgroups",
    "--overlay2=none",
    "--file-access-mounts=exclusive",
)

_DISK = "/cell/rw/disk"
_MAX_OPEN_FILES = 1 << 20
_CAPABILITIES = [
    f"CAP_{name}"
    for name in (
        *("CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID", "SETPCAP", "NET_BIND_SERVICE"),
        *("SYS_CHROOT", "MKNOD", "AUDIT_WRITE", "SETFCAP", "SYS_ADMIN", "SYS_PTRACE", "SYS_RESOURCE", "NET_ADMIN"),
    )
]


def configuration(spec: Spec, lost_bytes: int | None) -> dict[str, Any]:
    shape = {"cpus": spec.cpus, "memory_bytes": spec.memory_mib << 20}
    if lost_bytes is not None:
        shape["restore_owners"] = True
    size = (spec.disk_mib << 20) + (lost_bytes or 0)  # Changing a file's owner copies it to the scratch disk.
    # These make the scratch disk a tmpfs of that size whose pages are in a file on the host, not in memory.
    disk = {"source": _DISK, "type": "tmpfs", "share": "container", "options": f"size={size}"}
    linux: dict[str, Any] = {"namespaces": [{"type": kind} for kind in ("pid", "network", "ipc", "uts", "mount")]}
    if ids := container.ids():
        linux["namespaces"].append({"type": "user"})
        linux["uidMappings"] = linux["gidMappings"] = [{"containerID": 0, "hostID": ids.first, "size": ids.count}]
    return {
        "ociVersion": "1.0.2",
        "root": {"path": "/runtime", "readonly": True},
        "process": {
            "args": [*container.AGENT, "gvisor", "stdio", json.dumps(shape)],
            "cwd": "/",
            "user": {"uid": 0, "gid": 0, "umask": 0o022},
            "capabilities": dict.fromkeys(("bounding", "effective", "permitted"), _CAPABILITIES),
            "rlimits": [{"type": "RLIMIT_NOFILE", "soft": _MAX_OPEN_FILES, "hard": _MAX_OPEN_FILES}],
        },
        "mounts": [
            {"destination": "/run", "type": "tmpfs", "source": "tmpfs"},
            {"destination": "/run/image", "type": "bind", "source": "/image", "options": ["ro"]},
            {"destination": "/run/agent", "type": "bind", "source": "/agent", "options": ["ro"]},
            {"destination": "/run/mounts", "type": "bind", "source": "/mounts", "options": ["ro"]},
            {"destination": "/run/scratch", "type": "bind", "source": _DISK},
        ],
        "annotations": {f"dev.gvisor.spec.mount.scratch.{key}": value for key, value in disk.items()},
        "linux": linux,
    }


def in_jail(resources: HostResources, trees: container.Trees, runsc: Path, *, may_have_had_mounts: bool) -> list[str]:
    """Return a command prefix that runs a program in a jail with only this sandbox's files."""
    command = [*container.bubblewrap(resources), "--proc", "/proc", "--dev", "/dev", "--perms", "1777", "--dir", "/tmp"]
    command += ["--setenv", "GOGC", "400"]  # This reduces garbage collection while runsc and its file server start.
    for source, target in ((runsc, "/runsc"), (trees.runtime, "/runtime"), (trees.image, "/image")):
        command += ["--ro-bind", str(source), target]
    command += ["--ro-bind-try", str(runsc.with_name(release.SIDECARS)), f"/{release.SIDECARS}"]
    command += ["--ro-bind", str(trees.mounts), "/mounts"] if trees.mounts else ["--dir", "/mounts"]
    # A snapshot does not restore unless the directories that it had mounted are there.
    if may_have_had_mounts and not trees.mounts:
        command += [word for n in range(MAX_MOUNTS) for word in ("--dir", f"/mounts/{n}")]
    command += ["--ro-bind", str(trees.agent), "/agent", "--tmpfs", "/runtime/run"]
    command += [word for name in ("image", "agent", "mounts", "scratch") for word in ("--dir", f"/runtime/run/{name}")]
    # Checkpoints contain paths under /cell, so that name must stay.
    command += ["--ro-bind", str(resources.root), "/cell", "--bind", str(resources.root / "rw"), "/cell/rw"]
    command += ["--chdir", "/cell"]
    if not container.ids():
        return [*command, "--"]
    # To mount /proc in a user namespace, runsc needs an unmasked one, and bubblewrap masks parts of it for root.
    return [*command, "--", "/runtime/usr/bin/busybox", "unshare", "--mount-proc"]


def inside(pid: int) -> list[str]:
    """Return a command prefix that runs a program in the jail whose first process is `pid`."""
    user = [] if container.ids() else ["--user", "--preserve-credentials"]
    return [programs.require("nsenter"), f"--target={pid}", *user, "--mount", "--pid", "--net", "--"]
