"""What `gvisor` and `process` have in common: directories for disks, a pair of named pipes, and namespaces."""

import errno
import functools
import os
import select
import subprocess
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import NamedTuple

from fumehood._util import locks, programs
from fumehood._util.bubblewrap import find as find_bubblewrap
from fumehood.backends.base import IMAGE, RUNTIME, Machine, Spec
from fumehood.backends.context import Context
from fumehood.backends.host import cgroups, jail, sockets
from fumehood.backends.host.resources import HostResources
from fumehood.images import trees
from fumehood.model.checks import MAX_MOUNTS
from fumehood.model.errors import BackendUnavailable, SandboxGone
from fumehood.model.result import Usage
from fumehood.storage.store import Record

# Under root, a sandbox's ids map to this range, which is above the uids of VMMs and below those that systemd reserves.
_IDS = trees.Ids(first=0x7100_0000, count=1 << 24)

AGENT = ("/usr/bin/python3", "-EsSB", "-X", "utf8", "/run/agent/__main__.py")


class Trees(NamedTuple):
    runtime: Path
    image: Path
    agent: Path
    mounts: Path | None
    lost_bytes: int | None  # The size of the image's files whose owners this user could not keep.


def ids() -> trees.Ids | None:
    """Return the range of ids, which only root has. Any other user's sandbox has that user's one id."""
    return _IDS if jail.privileged() else None


def unenforced() -> frozenset[str]:
    """Return the limits that this user has no cgroup for. Memory is still limited, but not by the host's kernel."""
    limits = {"memory": "hard_memory_limit", "cpu": "cpus"}
    return frozenset(limits[name] for name in limits.keys() - cgroups.parents().keys())


def bubblewrap(resources: HostResources | None = None, *, for_the_agent: bool = False) -> list[str]:
    """Return a command prefix for new namespaces, whose first process is root and has every capability in them."""
    user = [] if ids() else ["--unshare-user", "--uid", "0", "--gid", "0"]
    namespaces = ["--unshare-ipc", "--unshare-pid", "--unshare-uts"]
    if not (for_the_agent and ids()):  # Otherwise the agent makes its own first: see guest/process.py.
        namespaces.append("--unshare-net")
    bound = [] if resources and resources.may_outlive else ["--die-with-parent"]
    return [find_bubblewrap(), *user, *namespaces, "--as-pid-1", *bound, "--cap-add", "ALL"]


def mount_arguments(spec: Spec, trees: Trees, top: str, *, has_all_slots: bool = False) -> list[str]:
    """Return bubblewrap's arguments for a directory with the host's directories and the volumes, by their numbers."""
    if trees.mounts:
        arguments = ["--ro-bind", str(trees.mounts), top]
    else:
        slots = range(MAX_MOUNTS if has_all_slots else max((each.slot + 1 for each in spec.volumes), default=0))
        arguments = ["--tmpfs", top, *(word for slot in slots for word in ("--dir", f"{top}/{slot}"))]
    for each in spec.volumes:  # Only its writer keeps a volume from being removed.
        arguments += ["--ro-bind-try" if each.read_only else "--bind", str(each.path), f"{top}/{each.slot}"]
    return [*arguments, "--remount-ro", top]


def check() -> None:
    for program in ("setpriv", "unsquashfs"):
        programs.require(program)
    _try_namespaces(find_bubblewrap(), programs.require("unshare"))


@functools.cache  # Only a success is remembered.
def _try_namespaces(_bwrap: str, unshare: str) -> None:
    nested = [unshare, "--pid", "--fork", "--mount-proc", programs.require("true")]
    command = [*bubblewrap(), "--ro-bind", "/", "/", "--proc", "/proc", "--", *nested]
    trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if trial.returncode:
        raise BackendUnavailable(f"namespaces cannot be made here: {trial.stderr.strip()}", jail.namespace_remedy())


@asynccontextmanager
async def open_container(context: Context, spec: Spec) -> AsyncIterator[tuple[HostResources, Trees]]:
    store = context.store
    async with context.allocate() as resources:

        async def held(make: Callable[..., Awaitable[trees.Unpacked]], *arguments: object) -> trees.Unpacked:
            while (fd := trees.hold((tree := await make(store, *arguments)).path, resources.owned)) is None:
                pass
            resources.held_fds.append(fd)
            return tree

        with store.explaining_errors():
            resources.populate(root := resources.path / "root", spec.disks)
            runtime = (await held(trees.unpacked, root / RUNTIME, spec.runtime.disk_id, ids())).path
            image = await held(trees.unpacked, root / IMAGE, spec.image.disk_id, ids())
            agent = (await held(trees.compiled_agent, runtime, bubblewrap())).path
            mounts = (await held(trees.unpacked, spec.mounts.path, spec.mounts.id, ids())).path if spec.mounts else None
        yield resources, Trees(runtime, image.path, agent, mounts, image.lost_bytes)


class ContainerMachine(Machine):
    """Its agent's standard input and output are named pipes, which unlike a socket can be in a gVisor checkpoint."""

    def __init__(self, resources: HostResources, cgroup: cgroups.Cgroup) -> None:
        super().__init__(resources)
        self.cgroup = cgroup
        self._to_agent, self._from_agent = resources.path / "to-agent", resources.path / "from-agent"

    @contextmanager
    def agent_pipes(self) -> Iterator[tuple[int, int]]:
        """Create the named pipes, and yield the agent's standard input and output."""
        for path in (self._to_agent, self._from_agent):
            path.unlink(missing_ok=True)
            os.mkfifo(path, 0o600)
        with (
            locks.descriptor(self._to_agent, os.O_RDWR) as stdin,  # The agent holds both ends, so its input never ends.
            locks.descriptor(self._from_agent, os.O_RDONLY | os.O_NONBLOCK),  # The write end opens only with a reader.
            locks.descriptor(self._from_agent, os.O_WRONLY) as stdout,
        ):
            yield stdin, stdout

    def spawn(self, command: Sequence[str], pass_fds: Sequence[int] = ()) -> None:
        with self.agent_pipes() as (stdin, stdout):
            self.resources.start(command, stdin=stdin, stdout=stdout, pass_fds=pass_fds)

    async def dial(self) -> sockets.PipePair:
        self.resources.check_running()
        reading = os.open(self._from_agent, os.O_RDONLY | os.O_NONBLOCK)
        try:
            if self._has_writer(reading):
                return sockets.PipePair(reading, os.open(self._to_agent, os.O_WRONLY | os.O_NONBLOCK))
        except OSError as error:
            if error.errno != errno.ENXIO:
                os.close(reading)
                raise
        os.close(reading)
        raise SandboxGone("the machine has stopped")

    def _has_writer(self, reading: int) -> bool:
        """Linux reports no hang-up on a named pipe that was opened with no writer, until one has come and gone."""
        os.close(os.open(self._from_agent, os.O_WRONLY | os.O_NONBLOCK))
        (poll := select.poll()).register(reading, select.POLLIN)
        return poll.poll(0) != [(reading, select.POLLHUP)]

    def usage(self) -> Usage:
        return self.cgroup.usage()

    def memory_in_use(self) -> int:
        return self.cgroup.memory_in_use() or super().memory_in_use()

    def record(self) -> Record:
        return {"cgroups": {name: str(path) for name, path in self.cgroup.paths.items()}}
