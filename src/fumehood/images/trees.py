"""Disks unpacked into directories, for backends that have no kernel to mount them with."""

import errno
import functools
import itertools
import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import locks, programs, progress, tasks
from fumehood.images import initramfs
from fumehood.images.files import owners
from fumehood.storage.store import TREE, Entry, Record, Store

KIND = "trees"
# The kinds of entry that keep an image which a sandbox can start from.
KINDS_WITH_IMAGES = ("images", "builds", "snapshots", "paused", "capabilities", "containers")
_AGENT = "agent/"
_CAPABILITIES = "security.capability"
_NOBODY = 65534
# Other versions' agents are kept this long, because several versions of fumehood may share a store.
_MAX_AGENT_AGE = 7 * 24 * 3600


class Ids(NamedTuple):
    """The range of host ids that a sandbox's uids and gids are mapped to, starting with its root."""

    first: int
    count: int  # type: ignore[assignment]


class Unpacked(NamedTuple):
    """An unpacked disk. `lost_bytes` is the size of the files that lost their owner, or None if none did."""

    path: Path
    lost_bytes: int | None


async def unpacked(store: Store, disk: Path, source_id: str, ids: Ids | None) -> Unpacked:
    """Unpack a disk, or return the cached copy. Without `ids`, the caller owns every file and is the sandbox's root."""

    async def build(directory: Path) -> Record:
        await tasks.in_thread(sweep, store)
        tree, lost_bytes = directory / TREE, None
        with progress.step(f"Unpacking {disk.name}"):
            options: list[str | Path] = ["-quiet", "-no-progress", *(() if ids else ["-user-xattrs"]), "-dest", tree]
            await programs.run_checked([programs.require("unsquashfs"), *options, "-excludes", disk, "dev/[!.]*"])
            if ids:
                await tasks.in_thread(_shift_owners, tree, ids)
            else:
                lost_bytes = await tasks.in_thread(owners.restore_modes, tree)
            await programs.run_checked([programs.require("sync"), "--file-system", tree])
        return {"source_id": source_id, "lost_bytes": lost_bytes, "size_bytes": await tasks.in_thread(disk_usage, tree)}

    entry = await store.ensure(KIND, f"{source_id}-{ids.first if ids else 'own'}", build)
    return Unpacked(entry.path / TREE, entry.record.get("lost_bytes"))


async def compiled_agent(store: Store, runtime: Path, bubblewrap: Sequence[str]) -> Unpacked:
    """Return the agent's source with its bytecode, which only the runtime's Python can compile."""

    async def build(directory: Path) -> Record:
        await tasks.in_thread(sweep, store)
        tree = directory / TREE
        for name, content in initramfs.agent_files().items():
            if name.startswith(_AGENT):
                path = tree / name.removeprefix(_AGENT)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        mounts: list[str | Path] = ["--ro-bind", runtime, "/", "--tmpfs", "/run", "--bind", tree, "/run/agent"]
        compiling = ["-m", "compileall", "-q", "--invalidation-mode=unchecked-hash", "/run/agent"]
        await programs.run_checked([*bubblewrap, *mounts, "--", "/usr/bin/python3", "-I", *compiling])
        for path in (tree, *tree.rglob("*")):
            path.chmod(0o755)
        await programs.run_checked([programs.require("sync"), "--file-system", tree])
        return {}

    name = f"agent-{initramfs.agent_digest()[:16]}-{runtime.parent.name}"
    return Unpacked((await store.ensure(KIND, name, build)).path / TREE, None)


def _shift_owners(tree: Path, ids: Ids) -> None:
    paths = (os.path.join(parent, name) for parent, *lists in os.walk(tree) for names in lists for name in names)
    seen = set()
    for path in (str(tree), *paths):
        status = os.lstat(path)
        if status.st_ino not in seen:
            seen.add(status.st_ino)
            capabilities = _capabilities_of(path) if stat.S_ISREG(status.st_mode) else None
            uid, gid = (ids.first + (each if each < ids.count else _NOBODY) for each in (status.st_uid, status.st_gid))
            os.lchown(path, uid, gid)
            # chown clears the setuid and setgid bits and the file capabilities.
            if status.st_mode & (stat.S_ISUID | stat.S_ISGID):
                os.chmod(path, status.st_mode)
            if capabilities:
                os.setxattr(path, _CAPABILITIES, capabilities)


def stored_disks(store: Store) -> set[str]:
    """Return the id of every disk that any tenant's sandbox could start from."""
    return disks_of(store.all_entries(*KINDS_WITH_IMAGES, "runtimes", "mounts"))


def disks_of(entries: Iterable[Entry], *, with_runtimes: bool = True) -> set[str]:
    """Return the ids of the disks that these entries keep. A record that names none is passed over."""
    found = set()
    for entry in entries:
        with suppress(KeyError, TypeError, AttributeError):
            kind, record = entry.path.parent.name, entry.record
            source = record["image"] if kind in ("snapshots", "paused", "capabilities") else record
            found.add(source.get("disk_id") or source["id"])
            if with_runtimes and kind in ("snapshots", "paused"):
                found.add(record["runtime"])
    return found


def size_of(entry: Entry) -> int:
    """Return the disk space of a tree. This blocks for one that an earlier release unpacked, which has no figure."""
    return int(entry.record.get("size_bytes") or _measure_once(entry.path / TREE, entry.id))


@functools.lru_cache(1024)
def _measure_once(tree: Path, _entry_id: str) -> int:
    return disk_usage(tree)


def disk_usage(*tops: Path) -> int:
    """Return the disk space of all that is below these directories, counting hard links once."""
    sizes = {}
    for parent, directories, files in itertools.chain.from_iterable(map(os.walk, tops)):
        for name in (*directories, *files):
            with suppress(OSError):
                status = os.lstat(os.path.join(parent, name))
                sizes[status.st_ino] = status.st_blocks * 512
    return sum(sizes.values())


def sweep(store: Store, *, everything: bool = False) -> None:
    """Remove the trees whose disks are gone."""
    disks = stored_disks(store)
    for entry in store.entries(KIND):
        is_agent = "source_id" not in entry.record
        if everything or (entry.age > _MAX_AGENT_AGE if is_agent else entry.record["source_id"] not in disks):
            discard_unless_held(store, entry)


def hold(tree: Path, stack: ExitStack) -> int | None:
    """Protect a tree from `sweep` until `stack` closes. Return the lock's fd, or None if the tree was just removed."""
    with suppress(FileNotFoundError):
        stack.callback(os.close, fd := os.open(tree.parent, os.O_RDONLY))
        locks.take(fd, shared=True)
        if os.path.samestat(os.fstat(fd), tree.parent.stat()):
            return fd
    return None


def discard_unless_held(store: Store, entry: Entry) -> None:
    with suppress(FileNotFoundError), locks.descriptor(entry.path, os.O_RDONLY) as fd:
        if locks.try_lock(fd):
            store.discard(entry)


def _capabilities_of(path: str) -> bytes | None:
    try:
        return os.getxattr(path, _CAPABILITIES)
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.ENOTSUP):
            raise
        return None
