"""The host's cgroups, v1 or v2, to the extent that this user may create them."""

import errno
import functools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import locks
from fumehood.backends import janitor
from fumehood.backends.host import probe
from fumehood.backends.host.resources import HostResources
from fumehood.model.caching import cached_property
from fumehood.model.errors import BackendUnavailable, out_of_resources
from fumehood.model.result import Usage

REMEDY = "Use `systemd-run --user --scope`, the units in deploy/ for a server, or `--privileged` for a container."

_CONTROLLERS = ("memory", "pids", "cpu", "cpuacct")
# deploy/ has this unit. It shares a slice with the server's, and exists to hold the sandboxes' cgroups.
_SANDBOXES_UNIT = "fumehood-sandboxes.service"
_PERIOD = 100_000  # The default in both versions, in microseconds.
_MAX_PIDS = 1 << 22
_VACATE_PASSES = 100
_MOUNT = re.compile(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$")


class Parent(NamedTuple):
    path: Path
    version: int


@functools.cache
def parents() -> dict[str, Parent]:
    """Return the parent under which this user may create a cgroup, for each controller that is available."""
    found: dict[str, Parent] = {}
    for controllers, mount_point, current in _hierarchies():
        if controllers:
            found |= {name: Parent(current, 1) for name in controllers if os.access(current, os.W_OK)}
        elif parent := _delegated(mount_point, current):
            found |= {name: Parent(parent, 2) for name in (*_controllers(parent), "cpuacct")}
    return {name: found[name] for name in _CONTROLLERS if name in found}


def _hierarchies() -> Iterator[tuple[list[str], Path, Path]]:
    """Yield each hierarchy's controllers (none for v2), its mount point, and this process's cgroup in it."""
    memberships = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for root, mount_point, kind, options in _MOUNT.findall(Path("/proc/self/mountinfo").read_text(errors="replace")):
        for names, path in memberships:
            controllers = names.split(",") if names else []
            matches = set(controllers) <= set(options.split(",")) and bool(controllers) == (kind == "cgroup")
            if matches and Path(path).is_relative_to(root) and ".." not in Path(path).parts:
                yield controllers, Path(mount_point), mount_point / Path(path).relative_to(root)


def _delegated(mount_point: Path, current: Path) -> Path | None:
    """Return the nearest writable v2 cgroup that has the most controllers and can enable them for children.

    A cgroup that contains processes cannot, so the result is usually an ancestor of this process's cgroup. The top one
    is the exception: the host's has no such rule, and `vacate` empties a container's.
    """
    best, most = None, 0
    ancestors = (each for each in (current, *current.parents) if each.is_relative_to(mount_point))
    for path in (*([current.parent / _SANDBOXES_UNIT] if current != mount_point else []), *ancestors):
        with suppress(OSError):
            # To move a process, one must be able to write to a cgroup that is above both its old and its new one.
            common = path if current.is_relative_to(path) else path.parent
            is_writable = all(os.access(each, os.W_OK) for each in (path, common / "cgroup.procs"))
            is_usable = _is_top(path) or not (path / "cgroup.procs").read_bytes()
            if is_writable and is_usable and len(_controllers(path)) > most:
                best, most = path, len(_controllers(path))
    return best


def _is_top(path: Path) -> bool:
    """Return whether this is the top cgroup of the host, or of a container that has a cgroup namespace."""
    return not (path / "cgroup.type").exists() or (probe.in_container() and os.path.ismount(path))


def vacate(path: Path) -> None:
    """If `path` is the top v2 cgroup of a container, move its processes into a child, as Docker in Docker does."""
    if not ((path / "cgroup.type").exists() and _is_top(path)):
        return
    for _ in range(_VACATE_PASSES):  # A process may fork while the others are moved.
        if not (pids := (path / "cgroup.procs").read_text().split()):
            return
        (path / "init").mkdir(exist_ok=True)
        for pid in pids:
            with suppress(ProcessLookupError):
                _write(path / "init/cgroup.procs", pid)


def _controllers(path: Path) -> set[str]:
    return set(_CONTROLLERS) & set((path / "cgroup.controllers").read_text().split())


class Cgroup:
    """One sandbox's cgroups. A limit is skipped if `parents` has no controller for it."""

    def __init__(self, paths: Mapping[str, Path | str]) -> None:
        self.paths = {name: Path(path) for name, path in paths.items() if name in parents()}

    @classmethod
    def make(cls, resources: HostResources, memory_bytes: int, cpus: float, processes: int) -> "Cgroup":
        cgroup = cls({name: parent.path / janitor.cgroup_name(resources.id) for name, parent in parents().items()})
        resources.record_cgroups(set(cgroup.paths.values()))
        try:
            cgroup._make(memory_bytes, cpus, processes)
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                raise out_of_resources(error) from None
            raise BackendUnavailable(f"cannot make the sandbox's cgroups: {error}", REMEDY) from None
        return cgroup

    def _make(self, memory_bytes: int, cpus: float, processes: int) -> None:
        for name, parent in parents().items():
            control = parent.path / "cgroup.subtree_control"
            if parent.version == 2 and name != "cpuacct" and name not in control.read_text().split():
                vacate(parent.path)
                _write(control, f"+{name}")
            self.paths[name].mkdir(exist_ok=True)
        self._set("pids", "pids.max", "pids.max", min(processes, _MAX_PIDS))
        self._set("memory", "memory.limit_in_bytes", "memory.max", memory_bytes)
        with suppress(FileNotFoundError):  # A kernel without swap has no such file.
            self._set("memory", "memory.swappiness", "memory.swap.max", 0)
        try:
            self._set("cpu", "cpu.cfs_quota_us", "cpu.max", int(cpus * _PERIOD))
        except OSError as error:
            if error.errno != errno.EINVAL:  # v1 returns EINVAL if a parent's limit is already tighter.
                raise

    def _set(self, controller: str, v1: str, v2: str, value: int) -> None:
        if path := self._file(controller, v1, v2):
            _write(path, value)

    def _file(self, controller: str, v1: str, v2: str) -> Path | None:
        if controller not in self.paths:
            return None
        return self.paths[controller] / (v1 if parents()[controller].version == 1 else v2)

    @cached_property
    def join_files(self) -> list[Path]:
        """The files to which a single-threaded process writes 0 to join. `tasks` avoids a host-wide lock."""
        return sorted({path for name in self.paths if (path := self._file(name, "tasks", "cgroup.procs"))})

    @cached_property
    def memory_limit(self) -> Path | None:
        return self._file("memory", "memory.limit_in_bytes", "memory.max")

    @cached_property
    def memory_events(self) -> Path | None:
        return self._file("memory", "memory.oom_control", "memory.events")

    def memory_kills(self) -> int:
        counted = re.search(rb"(?m)^oom_kill (\d+)", _read(self.memory_events))
        return int(counted[1]) if counted else 0

    def memory_in_use(self) -> int:
        return int(_read(self._file("memory", "memory.usage_in_bytes", "memory.current")))

    @cached_property
    def _usage_files(self) -> tuple[Path | None, Path | None]:
        peak = self._file("memory", "memory.max_usage_in_bytes", "memory.peak")
        return self._file("cpuacct", "cpuacct.usage", "cpu.stat"), peak

    def usage(self) -> Usage:
        """Return the usage, with 0 for what no cgroup tracks. v2 tracks peak memory only since Linux 5.19."""
        cpu, peak = self._usage_files
        words = _read(cpu).split()
        seconds = int(words[1]) / 1e6 if words[0] == b"usage_usec" else int(words[0]) / 1e9
        return Usage(cpu_time=seconds, peak_memory_bytes=int(_read(peak)))


def _read(path: Path | None) -> bytes:
    """Return the file's content, or `b"0"` if it does not exist, as is the case once the sandbox has ended."""
    if path is None:
        return b"0"
    try:
        fd = os.open(path, os.O_RDONLY)  # Every command reads these, and `open` would take several times as long.
        try:
            return os.read(fd, 4096)
        finally:
            os.close(fd)
    except OSError:
        return b"0"


def _write(path: Path, value: object) -> None:
    with locks.descriptor(path, os.O_WRONLY) as fd:
        os.write(fd, str(value).encode())
