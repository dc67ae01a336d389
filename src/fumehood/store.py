"""`FUMEHOOD_HOME`: directories that appear whole or not at all, shared by any number of processes."""

import asyncio
import errno
import fcntl
import json
import os
import platform
import shutil
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fumehood import progress, tasks
from fumehood.errors import BackendUnavailable, StoreError

FORMAT = 1

# An entry's directory of this name keeps its own modes and owners, and its builder syncs it.
TREE = "tree"

RECORD = "record.json"
_DIRECTORIES = {
    *("authorities", "builds", "downloads", "firecracker", "images", "kernels", "layers", "locks", "logs", "modules"),
    *("mounts", "run", "runsc", "runtimes", "snapshots", "staging", "templates", "trees", "volumes"),
}
# Only names like this are ever swept away, in case the home is a directory that has other uses.
_STAGED = ".fumehood-"
_HERE, _RENAME_EXCHANGE = -100, 2

Record = dict[str, Any]
Build = Callable[[Path], Awaitable[Record]]


@dataclass(frozen=True)
class Entry:
    """A finished directory. Its `id` is new each time it is built."""

    path: Path
    record: Record

    @property
    def id(self) -> str:
        return str(self.record["id"])

    @property
    def age(self) -> float:
        return time.time() - float(self.record["created"])


class Store:
    def __init__(self, home: Path) -> None:
        self.home = home
        with self.explaining_errors():
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = home.stat()
            if status.st_uid != os.geteuid():
                raise StoreError(f"{home} belongs to another user", "Set FUMEHOOD_HOME to a directory of your own.")
            # A directory that holds other things too keeps its mode. Each of ours in it is private anyway.
            if status.st_mode & 0o077 and set(os.listdir(home)) <= _DIRECTORIES:
                home.chmod(0o700)

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOMEM):
                raise out_of_resources(error) from error
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            hint = "Free some space there, as `fumehood gc --all` does" if full else "Check that directory"
            raise StoreError(f"cannot use {self.home}: {error}", f"{hint}, or set FUMEHOOD_HOME to another.") from error

    def directory(self, name: str) -> Path:
        path = self.home / name
        path.mkdir(mode=0o700, exist_ok=True)
        return path

    def find(self, kind: str, name: str) -> Entry | None:
        """The entry, unless it is absent or has lost a file."""
        path = self.home / kind / name
        try:
            record = json.loads((path / RECORD).read_bytes())
            if record["format"] > FORMAT:
                raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
            whole = all(os.stat(path / file).st_size == size for file, size in record["sizes"].items())
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        return Entry(path, record) if whole else None

    def entries(self, kind: str) -> list[Entry]:
        return [entry for name in sorted(os.listdir(self.directory(kind))) if (entry := self.find(kind, name))]

    async def ensure(self, kind: str, name: str, build: Build) -> Entry:
        """The entry, built first if need be. `build` fills a directory and returns the record's fields."""
        with self.explaining_errors():
            if entry := self.find(kind, name):
                return entry
            async with self._lock(f"{kind}-{name}"):
                return self.find(kind, name) or await self._build(kind, name, build)

    async def put(self, kind: str, name: str, build: Build) -> Entry:
        """Build the entry anew. The one before it stays until the new one is whole."""
        with self.explaining_errors():
            async with self._lock(f"{kind}-{name}"):
                self.find(kind, name)  # Refuses to replace one of a later format.
                return await self._build(kind, name, build)

    @contextmanager
    def claim(self, name: str) -> Iterator[bool]:
        """Yields whether nobody else had claimed `name`. A claim ends with its process."""
        with self._lock_file(f"claim-{name}") as fd:
            yield try_lock(fd)

    async def _build(self, kind: str, name: str, build: Build) -> Entry:
        self.sweep_staging(held=f"{kind}-{name}")
        staging = self.directory("staging") / f"{kind}-{name}{_STAGED}{os.urandom(4).hex()}"
        staging.mkdir()
        try:
            record = await build(staging)
            record = await tasks.in_thread(_seal, staging, record)
            path = self.directory(kind) / name
            if not (path.exists() and _exchange(staging, path)):
                remove_tree(path)
                staging.rename(path)
            return Entry(path, record)
        finally:
            remove_tree(staging)

    def discard(self, entry: Entry) -> None:
        """Remove an entry, unless it has been built again since it was found."""
        current = self.find(entry.path.parent.name, entry.path.name)
        if current and current.id == entry.id:
            doomed = self.directory("staging") / f"discarded{_STAGED}{os.urandom(4).hex()}"
            with suppress(FileNotFoundError):
                entry.path.rename(doomed)
            remove_tree(doomed)

    def sweep_staging(self, held: str = "") -> None:
        """Remove what interrupted builds left. A live build holds the lock that its directory is named for."""
        for path in self.directory("staging").glob(f"*{_STAGED}*"):
            name = path.name.rpartition(_STAGED)[0]
            with self._lock_file(name) as fd:
                if name == held or try_lock(fd):
                    remove_tree(path)

    @asynccontextmanager
    async def _lock(self, name: str) -> AsyncIterator[None]:
        with self._lock_file(name) as fd:
            if not try_lock(fd):
                with progress.step("Waiting for another fumehood to finish a build"):
                    while not try_lock(fd):
                        await asyncio.sleep(0.05)
            yield

    @contextmanager
    def _lock_file(self, name: str) -> Iterator[int]:
        fd = os.open(self.directory("locks") / name, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield fd
        finally:
            fcntl.flock(fd, fcntl.LOCK_UN)  # A fork of this process may hold the descriptor too.
            os.close(fd)


def out_of_resources(error: OSError) -> BackendUnavailable:
    hint = "Run fewer sandboxes at once, or raise the host's limits: each needs about ten open files (`ulimit -n`)."
    return BackendUnavailable(f"the host cannot start another sandbox: {error}", hint)


def nearest_existing(path: Path) -> Path:
    return next(each for each in (path.absolute(), *path.absolute().parents) if os.path.lexists(each))


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def remove_tree(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    if path.is_dir() and not path.is_symlink():  # An image has directories that their owner may not write.
        for parent, directories, _ in os.walk(path):
            for each in (os.path.join(parent, name) for name in directories):
                with suppress(OSError):
                    if not os.path.islink(each):
                        os.chmod(each, 0o700)
        shutil.rmtree(path, ignore_errors=True)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two names at one stroke, if the file system can."""
    import ctypes

    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return bool(rename and rename(_HERE, os.fsencode(one), _HERE, os.fsencode(other), _RENAME_EXCHANGE) == 0)


def _seal(directory: Path, fields: Record) -> Record:
    """Write the record, and get everything onto the disk before the directory takes its name."""
    tops = [path for path in directory.iterdir() if path.name != TREE]
    files = [path for top in tops for path in (top, *top.rglob("*")) if path.is_file()]
    record = {
        "format": FORMAT,
        "architecture": platform.machine(),
        "id": os.urandom(8).hex(),
        "created": time.time(),
        "sizes": {str(path.relative_to(directory)): path.stat().st_size for path in files},
        **fields,
    }
    (directory / RECORD).write_text(json.dumps(record, indent=2) + "\n")
    for path in (*files, directory / RECORD):
        # A VMM with a uid of its own must read these. The home's mode is what keeps them private.
        path.chmod(0o555 if path.stat().st_mode & 0o100 else 0o444)
        with path.open("rb") as file:
            os.fsync(file.fileno())
    return record
