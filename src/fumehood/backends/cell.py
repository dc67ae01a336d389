"""A cell owns all that one sandbox has on the host: a directory, a uid, the VMM and its logs.

Three things release it, each behind the last. The caller does, on leaving the context. If the caller is
killed, a watchdog sees its pipe close. If both are, the next process to use the store finds the directory
unlocked.
"""

import fcntl
import functools
import os
import signal
import stat
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import IO

from fumehood import tasks
from fumehood.backends import janitor, processes
from fumehood.backends.logs import Logs
from fumehood.errors import SandboxGone
from fumehood.images import scratch
from fumehood.result import Usage
from fumehood.store import Store, try_lock

# A shell waits at almost no cost. Python starts only if it is needed.
_WATCHDOG = 'trap "" HUP INT TERM; read _; exec "$@"'

_lifelines: set[IO[bytes]] = set()
os.register_at_fork(after_in_child=lambda: [pipe.close() for pipe in _lifelines])


class Cell:
    """`root` is all that the VMM sees, and its working directory. It can write only to `root/rw`."""

    root: Path

    def __init__(self, path: Path, group: int, own_uid: bool, owned: ExitStack) -> None:
        self.owned = owned
        self.id = path.name
        self.path = path
        self.uid = janitor.FIRST_UID + group if own_uid else None
        self.logs = Logs()
        self._group = group
        self._process: subprocess.Popen[bytes] | None = None

    def furnish(self, root: Path, read_only: Mapping[str, Path]) -> None:
        """Make the jail's root. Hard links cost nothing, and keep the files if the store drops them."""
        self.root = root
        (root / "rw").mkdir(parents=True)
        root.chmod(0o755)
        self.hand_over(root / "rw")
        for name, source in read_only.items():
            os.link(source, root / name)

    def hand_over(self, path: Path) -> None:
        if self.uid is not None:
            os.chown(path, self.uid, self.uid)

    def copy_out(self, name: str, target: Path, *, find_zeros: bool = False) -> None:
        """Copy a file that the VMM wrote. It lives, so it may have put anything there, and may write again."""
        with open(os.open(self.root / "rw" / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise SandboxGone(f"the VMM left no regular file named {name}")
            (scratch.copy_without_zeros if find_zeros else scratch.copy)(Path(f"/proc/self/fd/{file.fileno()}"), target)

    def own_cgroups(self, paths: Iterable[Path]) -> None:
        """Call this before making them."""
        (self.path / janitor.CGROUPS).write_bytes(b"".join(os.fsencode(path) + b"\0" for path in paths))

    def start(
        self,
        command: Sequence[str],
        *,
        stdin: int = subprocess.DEVNULL,
        stdout: int | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        """Start the VMM. The guest's console is its standard output or, if that is taken, its standard error."""
        with ExitStack() as theirs:
            outputs = []
            for name in ("console", "vmm") if stdout is None else ("console",):
                outputs.append(self.logs.open_pipe(name))
                theirs.callback(os.close, outputs[-1])
            self._process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=outputs[0] if stdout is None else stdout,
                stderr=outputs[-1],
                pass_fds=pass_fds,
                cwd=self.root,
                env={},
                process_group=self._group,
            )

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def check_running(self) -> None:
        if not self.running:
            raise SandboxGone("the machine has stopped")

    @property
    def pid(self) -> int:
        """The VMM itself, or the first process in its jail, whose death takes all the others with it."""
        assert self._process is not None
        return next(iter(processes.children(self._process.pid)), self._process.pid)

    def usage(self) -> Usage:
        return processes.usage(self.pid) if self.running else Usage()

    async def stop(self) -> None:
        await tasks.in_thread(self._stop)

    def _stop(self) -> None:
        # Killing from the inside out lets each parent reap its child, so no zombie depends on the host's init.
        while self._process is not None and self.running:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
            processes.wait(self._process, 0.1)


@asynccontextmanager
async def open_cell(store: Store, *, own_uid: bool, keep_logs: bool) -> AsyncIterator[Cell]:
    owned = ExitStack()
    try:
        with store.explaining_errors():
            cells = store.directory("run")
            _sweep_once(cells)
            path = cells / os.urandom(6).hex()
            group = owned.enter_context(_watchdog(path))
            owned.enter_context(_locked_directory(path))
        cell = Cell(path, group, own_uid, owned)
        owned.callback(cell._stop)
        try:
            yield cell
        finally:
            cell.logs.close()
            if keep_logs:
                with store.explaining_errors():
                    cell.logs.keep(store.directory("logs") / cell.id)
    finally:
        await tasks.in_thread(owned.close)


@contextmanager
def _watchdog(path: Path) -> Iterator[int]:
    """Yields a process group that dies, and takes `path` with it, when this process does."""
    command = [
        "/bin/sh",
        "-c",
        _WATCHDOG,
        "fumehood-watchdog",
        sys.executable,
        "-IS",
        janitor.__file__,
        str(path),
    ]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, bufsize=0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, cwd="/", process_group=0
    ) as watchdog:
        assert watchdog.stdin is not None
        _lifelines.add(watchdog.stdin)
        try:
            yield watchdog.pid
        finally:
            if path.exists():  # This process could not remove it, for want of descriptors perhaps.
                watchdog.stdin.close()
                deadline = time.monotonic() + 5
                while path.exists() and time.monotonic() < deadline:
                    time.sleep(0.01)
            with suppress(ProcessLookupError):
                os.killpg(watchdog.pid, signal.SIGKILL)
            _lifelines.discard(watchdog.stdin)


@contextmanager
def _locked_directory(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with _opened(path.parent) as parent:
            fcntl.flock(parent, fcntl.LOCK_SH)  # Keeps a sweep out until the new directory is locked.
            path.mkdir(mode=0o700)
            fcntl.flock(stack.enter_context(_opened(path)), fcntl.LOCK_EX)
        stack.callback(janitor.release, str(path))
        yield


@functools.cache
def _sweep_once(cells: Path) -> None:
    abandoned = []
    with _opened(cells) as parent:
        fcntl.flock(parent, fcntl.LOCK_EX)
        for path in cells.glob("[0-9a-f]" * 12):
            with suppress(FileNotFoundError, NotADirectoryError), _opened(path) as fd:
                if try_lock(fd):
                    abandoned.append(path)
    for path in abandoned:
        janitor.evict(str(path))
        janitor.release(str(path))


@contextmanager
def _opened(directory: Path) -> Iterator[int]:
    fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield fd
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)  # A fork of this process may hold the descriptor too.
        os.close(fd)
