"""The inputs of runsc: an OCI configuration whose only process is the agent, and the jail that runsc runs in."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fumehood._util import programs, syscalls
from fumehood.backends import container
from fumehood.backends.base import Spec
from fumehood.backends.gvisor import release
from fumehood.backends.host.resources import HostResources
from fumehood.guest import seccomp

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

_WHOLE_PROC = "/whole-proc"
_DISK = "/cell/rw/disk"
_MAX_OPEN_FILES = 1 << 20
_CAPABILITIES = [
    f"CAP_{name}"
    for name in (
        *("CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID", "SETPCAP", "NET_BIND_SERVICE"),
        *("SYS_CHROOT", "MKNOD", "AUDIT_WRITE", "SETFCAP", "SYS_ADMIN", "SYS_PTRACE", "SYS_RESOURCE", "NET_ADMIN"),
    )
]


def configuration(spec: Spec, lost_bytes: int | None, *, is_current: bool, has_suid: bool) -> dict[str, Any]:
    """Unless it `is_current`, this is for a snapshot of the first release."""
    shape = {"cpus": spec.cpus, "memory_bytes": spec.memory_mib << 20}
    if has_suid:
        shape["has_suid"] = True
    if lost_bytes is not None:
        shape["restore_owners"] = True
    size = (spec.disk_mib << 20) + (lost_bytes or 0)  # Changing a file's owner copies it to the scratch disk.
    # These make the scratch disk a tmpfs of that size whose pages are in a file on the host, not in memory.
    disk = {"source": _DISK, "type": "tmpfs", "share": "container", "options": f"size={size}"}
    linux: dict[str, Any] = {"namespaces": [{"type": kind} for kind in ("pid", "network", "ipc", "uts", "mount")]}
    if ids := container.ids():
        linux["namespaces"].append({"type": "user"})
        linux["uidMappings"] = linux["gidMappings"] = [{"containerID": 0, "hostID": ids.first, "size": ids.count}]
    mounts = ["rbind", "nosuid", "nodev"] if is_current else ["ro"]  # The jail decides what is writable there.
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
            {"destination": "/run/mounts", "type": "bind", "source": "/mounts", "options": mounts},
            {"destination": "/run/scratch", "type": "bind", "source": _DISK},
        ],
        "annotations": {f"dev.gvisor.spec.mount.scratch.{key}": value for key, value in disk.items()},
        "linux": linux,
    }


@contextmanager
def in_jail(
    resources: HostResources, spec: Spec, trees: container.Trees, runsc: Path, is_snapshot: bool, is_current: bool
) -> Iterator[tuple[list[str], list[int]]]:
    """Yield a command prefix that runs a program in a jail with only this sandbox's files, and descriptors for it."""
    command = [*container.bubblewrap(resources), "--proc", "/proc", "--dev", "/dev", "--perms", "1777", "--dir", "/tmp"]
    if is_current:  # Without a cgroup of its own, runsc gives the guest the size that it reads here.
        (resources.root / "meminfo").write_text(f"MemTotal: {spec.memory_mib << 10} kB\n")
        command += ["--ro-bind", str(resources.root / "meminfo"), "/proc/meminfo"]
    command += ["--setenv", "GOGC", "400"]  # This reduces garbage collection while runsc and its file server start.
    for source, target in ((runsc, "/runsc"), (trees.runtime, "/runtime"), (trees.image, "/image")):
        command += ["--ro-bind", str(source), target]
    command += ["--ro-bind-try", str(runsc.with_name(release.SIDECARS)), f"/{release.SIDECARS}"]
    # A snapshot does not restore unless the directories that it had mounted are there.
    command += container.mount_arguments(spec, trees, "/mounts", has_all_slots=is_snapshot)
    command += ["--ro-bind", str(trees.agent), "/agent", "--tmpfs", "/runtime/run"]
    command += [word for name in ("image", "agent", "mounts", "scratch") for word in ("--dir", f"/runtime/run/{name}")]
    # Checkpoints contain paths under /cell, so that name must stay.
    command += ["--ro-bind", str(resources.root), "/cell", "--bind", str(resources.root / "rw"), "/cell/rw"]
    command += ["--chdir", "/cell"]
    # To mount /proc in a user namespace, runsc needs one with nothing masked. bubblewrap masks parts of it for root.
    if container.ids():
        unshare = "/runtime/usr/bin/busybox", "unshare", f"--mount-proc={_WHOLE_PROC}"
        yield [*command, "--tmpfs", _WHOLE_PROC, "--", *unshare], []
    elif all(each.read_only for each in spec.volumes):
        yield [*command, "--proc", _WHOLE_PROC, "--"], []
    else:  # gVisor gives each new file to its creator, and tar restores owners. With one id, both would fail.
        with open(syscalls.memfd_create("filter"), "w+b", buffering=0) as file:
            os.pwrite(file.fileno(), seccomp.ignore_chown_filter(), 0)
            yield [*command, "--proc", _WHOLE_PROC, "--seccomp", str(file.fileno()), "--"], [file.fileno()]


def inside(pid: int) -> list[str]:
    """Return a command prefix that runs a program in the jail whose first process is `pid`."""
    user = [] if container.ids() else ["--user", "--preserve-credentials"]
    return [programs.require("nsenter"), f"--target={pid}", *user, "--mount", "--pid", "--net", "--"]
