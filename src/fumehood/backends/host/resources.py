"""The resources that one sandbox has on the host: a directory, a uid, the VMM and its logs.

Three mechanisms release them, each a fallback for the one before. The caller releases them when it leaves the context.
If the caller is killed, a watchdog sees its pipe close. If both are killed, the next process that uses the store finds
the directory unlocked. `detached.py` lets a server's sandboxes outlive the server.
"""

import functools
import json
import os
import signal
import stat
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import IO

from fumehood._util import locks, tasks
from fumehood.backends import janitor
from fumehood.backends.host import processes
from fumehood.backends.host.logs import Logs
from fumehood.backends.host.processes import ProcessId
from fumehood.images import scratch
from fumehood.model.errors import SandboxGone
from fumehood.model.result import Usage
from fumehood.storage.store import Store

# A waiting shell costs almost nothing. Python starts only if clean-up is needed.
_WATCHDOG = 'trap "" HUP INT TERM; read _; exec "$@"'

# If the VMM does not die with its parent, this file identifies its process.
_VMM = "vmm.json"
_STOP_TIMEOUT = 10.0

_watchdog_pipes: set[IO[bytes]] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: [pipe.close() for pipe in _watchdog_pipes])


class HostResources:
    """One sandbox's resources. `root` is the VMM's working directory and all it sees. Only `root/rw` is writable."""

    root: Path

    def __init__(self, path: Path, group: int, own_uid: bool, owned: ExitStack) -> None:
        self.owned = owned
        self.id = path.name
        self.path = path
        self.uid = janitor.FIRST_UID + group if own_uid else None
        self.logs = Logs()
        self.group = group
        self.may_outlive = False  # Whether the VMM survives its parent.
        self.is_for_netd = False  # Whether netd starts the VMM, under a uid that this process cannot chown to.
        self.held_fds: list[int] = []  # A process that holds these descriptors keeps the sandbox alive.
        self.vmm: ProcessId | None = None
        self.terminators: list[Callable[[], object]] = []  # These end a VMM that this process may not kill.
        self._process: subprocess.Popen[bytes] | None = None
        self._is_in_jail = False

    def populate(self, root: Path, read_only: Mapping[str, Path]) -> None:
        """Create the jail's root. Hard links cost nothing, and keep the files even if the store deletes them."""
        self.root = root
        (root / "rw").mkdir(parents=True)
        root.chmod(0o755)
        self.make_writable(root / "rw")
        for name, source in read_only.items():
            os.link(source, root / name)

    def make_writable(self, path: Path) -> None:
        """Make `path` writable by the VMM."""
        if self.uid is not None:
            os.chown(path, self.uid, self.uid)
        elif self.is_for_netd:  # The sandbox's directory is private, so no other user can reach this.
            path.chmod(0o777 if path.is_dir() else 0o666)

    def copy_out(self, name: str, target: Path, *, find_zeros: bool = False) -> None:
        """Copy a file that the VMM wrote. The VMM is still running, so it may have put anything there."""
        with open(os.open(self.root / "rw" / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise SandboxGone(f"the VMM left no regular file named {name}")
            (scratch.copy_without_zeros if find_zeros else scratch.copy)(Path(f"/proc/self/fd/{file.fileno()}"), target)

    def record_cgroups(self, paths: Iterable[Path]) -> None:
        """Record cgroups for clean-up. Call this before creating them."""
        (self.path / janitor.CGROUPS).write_bytes(b"".join(os.fsencode(path) + b"\0" for path in paths))

    def start(
        self,
        command: Sequence[str],
        *,
        stdin: int = subprocess.DEVNULL,
        stdout: int | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        """Start the VMM. The guest's console is its standard output or, if `stdout` is given, its standard error."""
        with ExitStack() as child_ends:
            outputs = []
            for name in ("console", "vmm") if stdout is None else ("console",):
                outputs.append(self.logs.open_pipe(name))
                child_ends.callback(os.close, outputs[-1])
            self._process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=outputs[0] if stdout is None else stdout,
                stderr=outputs[-1],
                pass_fds=pass_fds,
                cwd=self.root,
                env={},
                process_group=self.group,
            )
        if self.may_outlive:
            self.vmm = ProcessId.of(self._process.pid)
            (self.path / _VMM).write_text(json.dumps([self.vmm, self.group]))

    def take_over(self, pid: int) -> None:
        """Own the first process of a jail that another process has started."""
        self.vmm, self._is_in_jail = ProcessId.of(pid), True

    @property
    def running(self) -> bool:
        return self._process.poll() is None if self._process else bool(self.vmm and self.vmm.is_alive)

    def check_running(self) -> None:
        if not self.running:
            raise SandboxGone("the machine has stopped")

    @property
    def pid(self) -> int:
        """The pid of the VMM, or of the first process in its jail, whose death kills all the others."""
        top = self._process or self.vmm
        assert top is not None
        return top.pid if self._is_in_jail else next(iter(processes.children(top.pid)), top.pid)

    def usage(self) -> Usage:
        return processes.usage(self.pid) if self.running else Usage()

    def stop(self) -> None:
        """Kill the VMM, and block until it has exited."""
        # Killing from the inside out lets each parent reap its child, so no zombie depends on the host's init.
        while self._process is not None and self.running:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
            processes.wait(self._process, 0.1)
        deadline = time.monotonic() + _STOP_TIMEOUT
        while self.running and time.monotonic() < deadline:
            try:
                os.kill(self.pid, signal.SIGKILL)
            except (ProcessLookupError, PermissionError):
                while self.terminators:
                    self.terminators.pop()()
            time.sleep(0.002)


@asynccontextmanager
async def allocate(
    store: Store, *, own_uid: bool = False, keep_logs: bool = False, may_outlive: bool = False
) -> AsyncIterator[HostResources]:
    owned = ExitStack()
    try:
        with store.explaining_errors():
            run_directory = store.directory("run")
            _sweep_once(run_directory)
            path = run_directory / os.urandom(6).hex()
            group, keepalive = owned.enter_context(_watchdog(path))
            lock = owned.enter_context(_locked_directory(path))
        resources = HostResources(path, group, own_uid, owned)
        resources.may_outlive, resources.held_fds = may_outlive, [keepalive, lock]
        owned.callback(resources.stop)
        try:
            yield resources
        finally:
            resources.logs.close()
            if keep_logs:
                with store.explaining_errors():
                    resources.logs.save(store.directory("logs") / resources.id)
    finally:
        await tasks.in_thread(owned.close)


def start_watchdog(path: Path, keepalive: int) -> subprocess.Popen[bytes]:
    """Start a watchdog in a new process group. When `keepalive` closes, it kills the group and removes `path`."""
    command = ["/bin/sh", "-c", _WATCHDOG, "fumehood-watchdog", sys.executable, "-IS", janitor.__file__, str(path)]
    null = subprocess.DEVNULL
    return subprocess.Popen(command, bufsize=0, stdin=keepalive, stdout=null, stderr=null, cwd="/", process_group=0)


@contextmanager
def _watchdog(path: Path) -> Iterator[tuple[int, int]]:
    """Yield the watchdog's process group and this process's end of its pipe."""
    with start_watchdog(path, subprocess.PIPE) as watchdog:
        assert watchdog.stdin is not None
        _watchdog_pipes.add(watchdog.stdin)
        try:
            yield watchdog.pid, watchdog.stdin.fileno()
        finally:
            if path.exists():  # Removal failed, perhaps for lack of descriptors, so let the watchdog try.
                watchdog.stdin.close()
                deadline = time.monotonic() + 5
                while path.exists() and time.monotonic() < deadline:
                    time.sleep(0.01)
            with suppress(ProcessLookupError):
                os.killpg(watchdog.pid, signal.SIGKILL)
            _watchdog_pipes.discard(watchdog.stdin)


@contextmanager
def _locked_directory(path: Path) -> Iterator[int]:
    with ExitStack() as stack:
        with locks.lockable(path.parent) as parent:
            locks.take(parent, shared=True)  # This keeps `sweep` out until the new directory is locked.
            path.mkdir(mode=0o700)
            locks.take(fd := stack.enter_context(locks.lockable(path)))
        stack.callback(janitor.release, str(path))
        yield fd


def sweep(run_directory: Path) -> None:
    """Remove the sandbox directories that no process has locked."""
    abandoned = []
    with locks.lockable(run_directory) as parent:
        locks.take(parent)
        for path in run_directory.glob("[0-9a-f]" * 12):
            with suppress(FileNotFoundError, NotADirectoryError), locks.lockable(path, os.O_DIRECTORY) as fd:
                if locks.try_lock(fd):
                    abandoned.append(path)
    for path in abandoned:
        with suppress(OSError, ValueError):
            vmm, group = json.loads((path / _VMM).read_bytes())
            if ProcessId(*vmm).is_alive:
                os.killpg(group, signal.SIGKILL)
        janitor.kill_stray_vmm(str(path))
        janitor.release(str(path))


_sweep_once = functools.cache(sweep)


@asynccontextmanager
async def temporary_directory(store: Store) -> AsyncIterator[Path]:
    """Yield a directory in the store that is removed even if this process is killed."""
    async with allocate(store) as resources:
        yield resources.path
