"""The host's cgroups, of either version, as far as this user may make them."""

import errno
import functools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood.backends import janitor
from fumehood.backends.host.resources import HostResources
from fumehood.model.errors import BackendUnavailable
from fumehood.model.result import Usage
from fumehood.storage.store import out_of_resources

REMEDY = "Use `systemd-run --user --scope`, or a service with Delegate=yes and DelegateSubgroup=main."

_CONTROLLERS = ("memory", "pids", "cpu", "cpuacct")
_PERIOD = 100_000
_MAX_PIDS = 1 << 22


class Parent(NamedTuple):
    path: Path
    version: int


@functools.cache
def parents() -> dict[str, Parent]:
    """Where this user may make a cgroup, for each controller that it can have."""
    found: dict[str, Parent] = {}
    for controllers, top, own in _hierarchies():
        if controllers:
            found |= {name: Parent(own, 1) for name in controllers if os.access(own, os.W_OK)}
        elif parent := _delegated(top, own):
            found |= {name: Parent(parent, 2) for name in (*_offered(parent), "cpuacct")}
    return {name: found[name] for name in _CONTROLLERS if name in found}


def _hierarchies() -> Iterator[tuple[list[str], Path, Path]]:
    """Each one's controllers (none for the second version), its mount point, and this process's cgroup in it."""
    memberships = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    mounts = Path("/proc/self/mountinfo").read_text(errors="replace")
    for root, top, kind, options in re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", mounts):
        for names, path in memberships:
            controllers = names.split(",") if names else []
            is_this_one = set(controllers) <= set(options.split(",")) and bool(controllers) == (kind == "cgroup")
            if is_this_one and Path(path).is_relative_to(root) and ".." not in Path(path).parts:
                yield controllers, Path(top), top / Path(path).relative_to(root)


def _delegated(top: Path, own: Path) -> Path | None:
    """The nearest cgroup of the second version that offers the most, and may have limited children.

    One with processes of its own may not, so it is usually above this process's.
    """
    best, most = None, 0
    for path in (each for each in (own, *own.parents) if each.is_relative_to(top)):
        with suppress(OSError):
            is_root = not (path / "cgroup.type").exists()
            is_ours = all(os.access(each, os.W_OK) for each in (path, path / "cgroup.procs"))
            if is_ours and (is_root or not (path / "cgroup.procs").read_bytes()) and len(_offered(path)) > most:
                best, most = path, len(_offered(path))
    return best


def _offered(path: Path) -> set[str]:
    return set(_CONTROLLERS) & set((path / "cgroup.controllers").read_text().split())


class Cgroup:
    """One sandbox's limits. Those that `parents` has no controller for are left out."""

    def __init__(self, paths: Mapping[str, Path | str]) -> None:
        self.paths = {name: Path(path) for name, path in paths.items() if name in parents()}

    @classmethod
    def make(cls, resources: HostResources, *, memory_bytes: int, cpus: float, processes: int) -> "Cgroup":
        cgroup = cls({name: parent.path / janitor.cgroup_name(resources.id) for name, parent in parents().items()})
        resources.own_cgroups(set(cgroup.paths.values()))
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
                _write(control, f"+{name}")
            self.paths[name].mkdir(exist_ok=True)
        quota = int(cpus * _PERIOD)
        self._set("pids", {"pids.max": min(processes, _MAX_PIDS)}, {"pids.max": min(processes, _MAX_PIDS)})
        self._set("memory", {"memory.limit_in_bytes": memory_bytes}, {"memory.max": memory_bytes})
        with suppress(FileNotFoundError):  # A kernel without swap has no such file.
            self._set("memory", {"memory.swappiness": 0}, {"memory.swap.max": 0})
        try:
            self._set("cpu", {"cpu.cfs_quota_us": quota}, {"cpu.max": f"{quota} {_PERIOD}"})
        except OSError as error:
            if error.errno != errno.EINVAL:  # The first version says that when a parent's limit is tighter already.
                raise

    def _set(self, controller: str, first: dict[str, object], second: dict[str, object]) -> None:
        if controller in self.paths:
            for name, value in (first if parents()[controller].version == 1 else second).items():
                _write(self.paths[controller] / name, value)

    def _file(self, controller: str, first: str, second: str) -> Path | None:
        if controller not in self.paths:
            return None
        return self.paths[controller] / (first if parents()[controller].version == 1 else second)

    @property
    def join_files(self) -> list[Path]:
        """A process with one thread joins by writing 0 to each. `tasks` spares it a wait for the whole host."""
        return sorted({door for name in self.paths if (door := self._file(name, "tasks", "cgroup.procs"))})

    @property
    def memory_limit(self) -> Path | None:
        return self._file("memory", "memory.limit_in_bytes", "memory.max")

    @property
    def memory_events(self) -> Path | None:
        return self._file("memory", "memory.oom_control", "memory.events")

    def memory_kills(self) -> int:
        counted = re.search(rb"(?m)^oom_kill (\d+)", _read(self.memory_events))
        return int(counted[1]) if counted else 0

    def memory_in_use(self) -> int:
        return int(_read(self._file("memory", "memory.usage_in_bytes", "memory.current")))

    def usage(self) -> Usage:
        """Either figure is 0 if no cgroup keeps it. The second version has kept the peak only since Linux 5.19."""
        cpu = self._file("cpuacct", "cpuacct.usage", "cpu.stat")
        peak = self._file("memory", "memory.max_usage_in_bytes", "memory.peak")
        words = _read(cpu).split()
        seconds = int(words[1]) / 1e6 if words[0] == b"usage_usec" else int(words[0]) / 1e9
        return Usage(cpu_time=seconds, peak_memory_bytes=int(_read(peak)))


def _read(path: Path | None) -> bytes:
    """0 if there is no such file, as there is not once the sandbox has gone."""
    try:
        return path.read_bytes() if path else b"0"
    except OSError:
        return b"0"


def _write(path: Path, value: object) -> None:
    fd = os.open(path, os.O_WRONLY)
    try:
        os.write(fd, str(value).encode())
    finally:
        os.close(fd)
