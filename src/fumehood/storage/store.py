"""The store in `FUMEHOOD_HOME`. Each entry is a directory that appears atomically, and processes can share them."""

import asyncio
import errno
import json
import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Iterator, Mapping
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fumehood._util import durability, locks, progress, renames, tasks
from fumehood.model import text
from fumehood.model.errors import EXHAUSTED, ErrorCode, QuotaExceeded, StoreError, out_of_resources

# An entry has the first format unless its builder names another. Only these kinds have a later one.
FORMAT, _LATER_FORMATS = 1, {"volumes": 2}

# An entry's directory of this name keeps its own modes and owners, and its builder syncs its files.
TREE = "tree"

RECORD = "record.json"
_TREE_BYTES = "tree_bytes"
_TENANTS = "tenants"
# A tenant is charged for these kinds of entry, apart from the built-in images, which are shared.
_BUILD_CACHES = ("build-caches", "builds", "layers")
_SAVED = ("capabilities", "containers", "evidence", "images", "paused", "recipes", "snapshots", "volumes")
_CHARGED = (*_BUILD_CACHES, *_SAVED)
_PER_TENANT = (*_CHARGED, "authorities", "container-logs", "downloads", "labs", "modules", "templates", "usage")
_CACHES = ("blobs", "digests", "firecracker", "kernels", "mounts", "programs", "runsc", "runtimes", "trees")
_OTHERS = ("accepted", "audit", "keys", "locks", "logs", "run", "server", "ssh", "staging", "workspaces")
_DIRECTORIES = {*_PER_TENANT, *_CACHES, _TENANTS, *_OTHERS}
_MAX_PER_KIND = 1000
# Only names that contain this are ever cleaned up, in case the home is a directory with other uses.
_STAGED = ".fumehood-"
# No entry has such a name. File managers and editors give them to their own files and to copies.
_STRAY = re.compile(r"^\.|[\s~#]")

Record = dict[str, Any]
Build = Callable[[Path], Awaitable[Record]]


@dataclass(eq=False)
class Tenancy:
    """The tenant that work on a server is done for.

    `directory` names the tenant's part of the store, and None means the library's own part. Unless the tenant
    `is_operator`, it pulls images without the host's credentials, and only from where `allow` and `deny` permit.
    """

    directory: str | None
    max_stored_bytes: int | None = None
    is_operator: bool = False
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    # The credentials that a request brought, by registry. Each has the fields of `Credentials`.
    logins: Mapping[str, tuple[str, str, bool]] = field(default_factory=dict, repr=False)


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

    @property
    def tree_bytes(self) -> int:
        """The size of a `TREE` that changes in place, as its writer last recorded it."""
        if self.record["format"] > FORMAT:
            with suppress(OSError, ValueError):
                return int((self.path / _TREE_BYTES).read_bytes())
        return int(self.record.get(_TREE_BYTES, 0))

    def record_tree_bytes(self, size: int) -> None:
        (new := self.path / f"{_TREE_BYTES}.new").write_text(str(size))
        new.replace(self.path / _TREE_BYTES)


class Store:
    def __init__(self, home: Path, tenancy: Tenancy | None = None) -> None:
        self.home, self.tenancy = home, tenancy
        self._tenant = tenancy.directory if tenancy else None
        with self.explaining_errors():
            durability.make_directory(home, 0o700)
            status = home.stat()
            if status.st_uid != os.geteuid():
                raise StoreError(f"{home} belongs to another user", "Set FUMEHOOD_HOME to a directory of your own.")
            # A directory that holds other files too keeps its mode. fumehood's own are private anyway.
            if status.st_mode & 0o077 and set(os.listdir(home)) <= _DIRECTORIES:
                home.chmod(0o700)

    @property
    def is_untrusted(self) -> bool:
        """Whether this is the view of a tenant whom the host's owner does not trust."""
        return self.tenancy is not None and not self.tenancy.is_operator

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in EXHAUSTED:
                raise out_of_resources(error) from error
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            hint = "Free some space there, as `fumehood gc --all` does" if full else "Check that directory"
            hint, code = f"{hint}, or set FUMEHOOD_HOME to another.", ErrorCode.NO_SPACE if full else None
            raise StoreError(f"cannot use {self.home}: {error}", hint, _code=code) from error

    def _is_per_tenant(self, kind: str, name: str) -> bool:
        return bool(self._tenant) and kind in _PER_TENANT and not name.startswith("@")

    def path_of(self, kind: str, name: str = "") -> Path:
        return (
            (self.home / _TENANTS / str(self._tenant) if self._is_per_tenant(kind, name) else self.home) / kind / name
        )

    def directory(self, kind: str) -> Path:
        path = self.path_of(kind)
        if self._is_per_tenant(kind, "") and not path.exists():
            durability.make_directory(self.directory(_TENANTS) / str(self._tenant), 0o700)
        durability.make_directory(path, 0o700)
        return path

    def find(self, kind: str, name: str) -> Entry | None:
        """Return the entry, or None if it is absent or has lost a file."""
        return _read(self.path_of(kind, name))

    def entries(self, kind: str) -> list[Entry]:
        shared = [path.name for path in self.home.glob(f"{kind}/@*")] if self._tenant else []
        names = sorted({*os.listdir(self.directory(kind)), *shared})
        return [entry for name in names if not _STRAY.search(name) and (entry := self.find(kind, name))]

    def all_entries(self, *kinds: str) -> list[Entry]:
        """Return the entries of these kinds, for every tenant."""
        paths = (path for kind in kinds for top in ("", f"{_TENANTS}/*/") for path in self.home.glob(f"{top}{kind}/*"))
        return [entry for path in paths if not _STRAY.search(path.name) and (entry := _read(path))]

    def charged_bytes(self, *, adding: Entry | None = None, without: Container[Path] = ()) -> int:
        """Return the disk space of this tenant's entries. Each file counts once, and shared files do not count."""
        own = [entry for kind in _CHARGED for entry in self.entries(kind) if entry.path not in without]
        shared = [*self.entries("runtimes"), *(entry for entry in own if entry.path.name.startswith("@"))]
        sizes = _disk_usage(own := [*own, adding] if adding else own)
        trees = sum(entry.tree_bytes for entry in own)
        return trees + sum(sizes[inode] for inode in sizes.keys() - _disk_usage(shared).keys())

    def without_quota(self) -> "Store":
        """Return a view with no quota, for data that must not be lost."""
        return Store(self.home, self.tenancy and replace(self.tenancy, max_stored_bytes=None))

    def remove_tenant(self) -> None:
        if self._tenant:
            remove_tree(self.home / _TENANTS / self._tenant)
            durability.sync_directory(self.directory(_TENANTS))

    async def ensure(self, kind: str, name: str, build: Build, *, oldest_format: int = FORMAT) -> Entry:
        """Return the entry, building it if it is absent. `build` fills a directory and returns the record's fields."""

        def find() -> Entry | None:
            entry = self.find(kind, name)
            return entry if entry and entry.record["format"] >= oldest_format else None

        with self.explaining_errors():
            if entry := find():
                return entry
            async with self._lock(self._lock_name(kind, name)):
                return find() or await self._build(kind, name, build)

    async def put(self, kind: str, name: str, build: Build) -> Entry:
        """Build the entry again. The old one stays until the new one is complete."""
        with self.explaining_errors():
            async with self._lock(self._lock_name(kind, name)):
                self.find(kind, name)  # This raises if the entry has a later format.
                return await self._build(kind, name, build)

    @contextmanager
    def claim(self, kind: str, name: str) -> Iterator[bool]:
        """Try to claim a name, and yield whether that succeeded. A claim ends with its process."""
        with self._lock_file(f"claim-{self._lock_name(kind, name)}") as fd:
            yield locks.try_lock(fd)

    def was_claimed(self, kind: str, name: str) -> bool:
        return (self.home / "locks" / f"claim-{self._lock_name(kind, name)}").exists()

    def _lock_name(self, kind: str, name: str) -> str:
        return f"{kind}-{name}~{self._tenant}" if self._is_per_tenant(kind, name) else f"{kind}-{name}"

    async def _build(self, kind: str, name: str, build: Build) -> Entry:
        await tasks.in_thread(self.sweep_staging, held := self._lock_name(kind, name))
        staging = self.directory("staging") / f"{held}{_STAGED}{os.urandom(4).hex()}"
        staging.mkdir()
        try:
            record = await build(staging)
            record = await tasks.in_thread(_finalize, staging, record, kind in _CHARGED)
            path = self.path_of(kind, name)
            (self if self._is_per_tenant(kind, name) else Store(self.home)).directory(kind)
            if kind in _CHARGED and not name.startswith("@"):
                self._check_quota(Entry(staging, record), path)
            if not (path.exists() and renames.exchange(staging, path)):
                old = os.path.lexists(path) and path.rename(f"{staging}-old")
                staging.rename(path)
                staging = old or staging
            await tasks.in_thread(durability.sync_directory, path.parent)  # The old entry is removed only after this.
            return Entry(path, record)
        finally:
            if os.path.lexists(staging):
                await tasks.in_thread(remove_tree, staging)

    def _check_quota(self, new: Entry, replaced: Path) -> None:
        """Check the quota. Nothing is awaited between this and the rename, so no other entry can take the space."""
        most = self.tenancy.max_stored_bytes if self.tenancy else None
        if most is None:
            return
        if not replaced.exists() and sum(map(Path.is_dir, replaced.parent.iterdir())) >= _MAX_PER_KIND:
            raise QuotaExceeded(f"a tenant has at most {_MAX_PER_KIND} {replaced.parent.name}", "Remove some.")
        total = self.charged_bytes(adding=new, without=[replaced])
        if total > most and total > self.charged_bytes():  # A change that frees space is never refused.
            cause = f"that would store {text.format_size(total)}, and the quota is {text.format_size(most)}"
            raise QuotaExceeded(cause, "Remove a snapshot, a volume, an image or a paused sandbox.")

    def discard(self, entry: Entry) -> None:
        """Remove an entry, unless it has been built again since it was found. This blocks."""
        current = self.find(entry.path.parent.name, entry.path.name)
        if current and current.id == entry.id:
            trash = self.directory("staging") / f"discarded{_STAGED}{os.urandom(4).hex()}"
            with suppress(FileNotFoundError):
                entry.path.rename(trash)
                if entry.path.parent.name in _CHARGED:  # It does no harm if a cache comes back.
                    durability.sync_directory(entry.path.parent)
            remove_tree(trash)

    def sweep_staging(self, held: str = "") -> None:
        """Remove what interrupted builds left. A live build holds the lock that its directory is named for."""
        for path in self.directory("staging").glob(f"*{_STAGED}*"):
            name = path.name.rpartition(_STAGED)[0]
            with self._lock_file(name) as fd:
                if name == held or locks.try_lock(fd):
                    remove_tree(path)

    @asynccontextmanager
    async def _lock(self, name: str) -> AsyncIterator[None]:
        with self._lock_file(name) as fd:
            if not locks.try_lock(fd):
                with progress.step("Waiting for another fumehood to finish a build"):
                    while not locks.try_lock(fd):
                        await asyncio.sleep(0.05)
            yield

    def _lock_file(self, name: str) -> AbstractContextManager[int]:
        return locks.lockable(self.directory("locks") / name, os.O_RDWR | os.O_CREAT)


def _read(path: Path) -> Entry | None:
    try:
        record = json.loads((path / RECORD).read_bytes())
        if record["format"] > _LATER_FORMATS.get(path.parent.name, FORMAT):
            raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
        is_complete = all(os.stat(path / file).st_size == size for file, size in record["sizes"].items())
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return None
    return Entry(path, record) if is_complete else None


def _disk_usage(entries: list[Entry]) -> dict[int, int]:
    """Return the bytes that each file takes on the disk, by inode."""
    sizes = {}
    for path in (entry.path / name for entry in entries for name in (RECORD, *entry.record["sizes"])):
        with suppress(FileNotFoundError):
            status = path.stat()
            sizes[status.st_ino] = status.st_blocks * 512
    return sizes


def nearest_existing(path: Path) -> Path:
    return next(each for each in (path.absolute(), *path.absolute().parents) if os.path.lexists(each))


def remove_tree(path: Path) -> None:
    with suppress(OSError):
        path.unlink()  # A stray file may have an entry's name.
    with suppress(RecursionError):
        shutil.rmtree(path, ignore_errors=True)
    if path.is_dir() and not path.is_symlink():  # A guest's directories may be read-only, or nested at any depth.
        for command in (["chmod", "-R", "u+rwx"], ["rm", "-rf"]):
            with suppress(OSError):
                subprocess.run([*command, "--", path], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _finalize(directory: Path, fields: Record, includes_tree: bool) -> Record:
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
    for parent, children, _ in os.walk(directory):
        durability.sync_directory(parent)
        if not includes_tree and parent == str(directory) and TREE in children:
            children.remove(TREE)
    return record
