"""Pack host directories into one read-only disk, as `0/`, `1/` and so on. It is cached until one of them changes."""

import hashlib
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fumehood._util import progress, tasks
from fumehood.images import debian
from fumehood.model import text
from fumehood.model.checks import MAX_MOUNTS
from fumehood.model.errors import InvalidInput
from fumehood.storage.store import Record, Store

# Every mount disk is a sparse file of this size, so that a clone can use a different one from its template.
SIZE = 256 << 30

_KIND = "mounts"
_MAX_AGE = 7 * 24 * 3600


class MountDisk(NamedTuple):
    id: str
    path: Path


async def ensure(store: Store, sources: Sequence[Path]) -> MountDisk:
    names = list(map(str, sources))

    async def build(directory: Path) -> Record:
        for other in store.entries(_KIND):
            if other.record["sources"] == names or other.age > _MAX_AGE:
                await tasks.in_thread(store.discard, other)
        with progress.step(f"Packing {', '.join(names)}") as detail:
            await tasks.in_thread(_archive, sources, directory / "archive")
            await debian.pack(directory / "archive", directory / "disk", detail)
            (directory / "archive").unlink()
            os.truncate(directory / "disk", SIZE)
        return {"sources": names}

    entry = await store.ensure(_KIND, await tasks.in_thread(_signature, sources), build)
    return MountDisk(entry.id, entry.path / "disk")


def _members(sources: Sequence[Path]) -> Iterator[tuple[str, str, os.stat_result]]:
    """Yield files, directories and symlinks only, because a socket or a device would lead out of the sandbox."""
    pending = [(str(number), os.path.realpath(source)) for number, source in enumerate(sources)]
    while pending:
        name, path = pending.pop()
        try:
            status = os.lstat(path)
            children = sorted(os.listdir(path)) if stat.S_ISDIR(status.st_mode) else []
        except OSError as error:
            raise _unreadable(path, error) from None
        if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
            yield name, path, status
        pending += [(f"{name}/{child}", f"{path}/{child}") for child in children]


def _unreadable(path: str, error: OSError) -> InvalidInput:
    return InvalidInput(f"cannot read {path}: {error.strerror}", "Mount a directory that this user can read.")


def _signature(sources: Sequence[Path]) -> str:
    digest, total = hashlib.sha256(), 0
    for name, path, status in _members(sources):
        digest.update(ascii((name, path, status.st_ino, status.st_size, status.st_ctime_ns)).encode())
        total += status.st_size + 1024
    if total > SIZE * 0.9:
        raise InvalidInput(f"the mounts total {text.format_size(total)}", "Together they may hold about 230 GiB.")
    return digest.hexdigest()[:24]


def _archive(sources: Sequence[Path], target: Path) -> None:
    import tarfile

    with tarfile.open(target, "w", format=tarfile.GNU_FORMAT) as archive:
        for number in range(len(sources), MAX_MOUNTS):  # gVisor cannot restore if a mount's directory is missing.
            member = tarfile.TarInfo(str(number))
            member.type, member.mode = tarfile.DIRTYPE, 0o555
            archive.addfile(member)
        for name, path, status in _members(sources):
            member = tarfile.TarInfo(name)
            # Every user in the sandbox may read what the caller chose to mount.
            readable = 0o555 if status.st_mode & 0o111 else 0o444
            member.mode, member.mtime = status.st_mode & 0o777 | readable, max(0, int(status.st_mtime))
            if stat.S_ISREG(status.st_mode):
                member.size = status.st_size
                try:
                    file = open(path, "rb")  # noqa: SIM115
                except OSError as error:
                    raise _unreadable(path, error) from None
                with file:
                    archive.addfile(member, file)
            else:
                member.type = tarfile.DIRTYPE if stat.S_ISDIR(status.st_mode) else tarfile.SYMTYPE
                member.linkname = os.readlink(path) if stat.S_ISLNK(status.st_mode) else ""
                archive.addfile(member)
