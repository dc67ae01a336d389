"""Transfer files by the hash of their content. Zeros are skipped, because disks and memory are mostly zeros."""

import errno
import functools
import hashlib
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fumehood.model.errors import StoreError

KIND = "blobs"

Blocks = list[tuple[int, bytes]]
Content = Path | bytes

_BLOCK, _BLOCKS_PER_CHUNK = 64 << 10, 64
_ZEROS = bytes(_BLOCK)
_CACHE_BYTES = 16 << 30
_KEEP_SECONDS = 600  # A caller that has just found a blob here is about to use it.
# Trimming looks at every blob, so it waits until this much time has passed or this much has been added.
_TRIM_SECONDS, _TRIM_BYTES = 60, 64 << 20


class Blob(NamedTuple):
    digest: str
    size: int


def _blocks(content: Content, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    if isinstance(content, bytes):
        blocks = ((start, content[start : start + _BLOCK]) for start in range(offset, len(content), _BLOCK))
        yield from (each for each in blocks if not _ZEROS.startswith(each[1]))
        return
    with content.open("rb", buffering=0) as file:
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


def describe(content: Content) -> Blob:
    """Hash a file. The result depends only on its bytes, and not on where its holes are."""
    size = len(content) if isinstance(content, bytes) else content.stat().st_size
    total = hashlib.sha256(size.to_bytes(8))
    for offset, data in _blocks(content):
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


def read_chunk(content: Content, offset: int) -> tuple[Blocks, int | None]:
    """Return the next few blocks, and the offset of the following chunk if there is one."""
    found: Blocks = []
    for block in _blocks(content, offset):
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
        self._directory, self._trimmed, self._added = directory, -math.inf, 0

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
            self._added += blob.size

    def link_all(self, files: Mapping[str, Blob], root: Path) -> None:
        for name, blob in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(self.path_of(blob), root / name)

    def trim(self) -> None:
        """Shrink the cache to `_CACHE_BYTES`, or further if the disk is filling up."""
        if time.monotonic() - self._trimmed < _TRIM_SECONDS and self._added < _TRIM_BYTES:
            return
        self._trimmed, self._added = time.monotonic(), 0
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
