"""Transfer files by the hash of their content. Zeros are skipped, because disks and memory are mostly zeros."""

import errno
import functools
import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fumehood.model.errors import StoreError

KIND = "blobs"

Blocks = list[tuple[int, bytes]]

_BLOCK, _BLOCKS_PER_CHUNK = 64 << 10, 64
_ZEROS = bytes(_BLOCK)
_CACHE_BYTES = 16 << 30
_KEEP_SECONDS = 600  # A caller that has just found a blob here is about to use it.


class Blob(NamedTuple):
    digest: str
    size: int


def _blocks(path: Path, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    with path.open("rb", buffering=0) as file:
        while True:
            try:
                offset = os.lseek(file.fileno(), offset, os.SEEK_DATA) // _BLOCK * _BLOCK
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return
            data = os.pread(file.fileno(), _BLOCK, offset)
            if not _ZEROS.startswith(data):
                yield offset, data
            offset += _BLOCK


def describe(path: Path) -> Blob:
    """Hash a file. The result depends only on its bytes, and not on where its holes are."""
    size = path.stat().st_size
    total = hashlib.sha256(size.to_bytes(8))
    for offset, data in _blocks(path):
        total.update(offset.to_bytes(8))
        total.update(data)
    return Blob(total.hexdigest(), size)


@dataclass(frozen=True)
class _FileVersion:
    """A cache key for a file's present content, which is the same for all of its hard links."""

    status: tuple[int, ...]
    path: Path = field(compare=False)


_describe_version = functools.lru_cache(4096)(lambda version: describe(version.path))


def describe_cached(path: Path) -> Blob:
    status = path.stat()
    return _describe_version(_FileVersion((status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns), path))


def read_chunk(path: Path, offset: int) -> tuple[Blocks, int | None]:
    """Return the next few blocks, and the offset of the following chunk if there is one."""
    found: Blocks = []
    for block in _blocks(path, offset):
        if len(found) == _BLOCKS_PER_CHUNK:
            return found, block[0]
        found.append(block)
    return found, None


def write_chunk(path: Path, blocks: Blocks) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        for offset, data in blocks:
            file.seek(offset)
            file.write(data)


def finish(path: Path, blob: Blob) -> None:
    os.truncate(path, blob.size)
    if describe(path) != blob:
        raise StoreError("a file changed on its way between two nodes", "Try again.")


def files_under(root: Path) -> dict[str, Path]:
    return {str(path.relative_to(root)): path for path in sorted(root.rglob("*")) if path.is_file()}


class Cache:
    """A node's blobs. The least recently used are evicted first."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def path_of(self, blob: Blob) -> Path:
        return self._directory / blob.digest

    def has(self, blob: Blob) -> bool:
        with suppress(FileNotFoundError):
            os.utime(self.path_of(blob), (time.time(), 0))
            return True
        return False

    def add(self, path: Path, blob: Blob) -> None:
        if not self.has(blob):
            with path.open("rb") as file:
                os.fsync(file.fileno())
            path.chmod(0o555)
            with suppress(FileExistsError):
                os.link(path, self.path_of(blob))
            self.has(blob)

    def trim(self) -> None:
        """Shrink the cache to `_CACHE_BYTES`, or further if the disk is filling up."""
        found = []
        for path in self._directory.iterdir():
            with suppress(FileNotFoundError):
                if (status := path.stat()).st_nlink == 1:
                    found.append((status.st_atime, status.st_blocks * 512, path))
        total, disk = sum(size for _, size, _ in found), os.statvfs(self._directory)
        limit = min(_CACHE_BYTES, (total + disk.f_bavail * disk.f_frsize) // 2)
        for used, size, path in sorted(found):
            if total > limit and time.time() - used > _KEEP_SECONDS:
                path.unlink(missing_ok=True)
                total -= size
