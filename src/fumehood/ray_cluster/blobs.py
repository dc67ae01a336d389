"""Files that travel by the hash of their content. Zeros never do, since disks and memory are mostly that."""

import errno
import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood.model.errors import StoreError

KIND = "blobs"

Blocks = list[tuple[int, bytes]]

_BLOCK, _BLOCKS_A_PIECE = 64 << 10, 64
_ZEROS = bytes(_BLOCK)
_CACHE_BYTES = 16 << 30
_IN_USE_FOR = 600  # Whoever has just heard that one is here is about to need it.


class Blob(NamedTuple):
    digest: str
    size: int


def _blocks(path: Path, start: int = 0) -> Iterator[tuple[int, bytes]]:
    with path.open("rb", buffering=0) as file:
        while True:
            try:
                start = os.lseek(file.fileno(), start, os.SEEK_DATA) // _BLOCK * _BLOCK
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return
            data = os.pread(file.fileno(), _BLOCK, start)
            if not _ZEROS.startswith(data):
                yield start, data
            start += _BLOCK


def describe(path: Path) -> Blob:
    """The same for the same bytes, wherever the holes are."""
    size = path.stat().st_size
    total = hashlib.sha256(size.to_bytes(8))
    for start, data in _blocks(path):
        total.update(start.to_bytes(8))
        total.update(data)
    return Blob(total.hexdigest(), size)


def piece(path: Path, start: int) -> tuple[Blocks, int | None]:
    """With where the next one starts, if there is one."""
    found: Blocks = []
    for block in _blocks(path, start):
        if len(found) == _BLOCKS_A_PIECE:
            return found, block[0]
        found.append(block)
    return found, None


def add(path: Path, blocks: Blocks) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        for start, data in blocks:
            file.seek(start)
            file.write(data)


def finish(path: Path, blob: Blob) -> None:
    os.truncate(path, blob.size)
    if describe(path) != blob:
        raise StoreError("a file changed on its way between two nodes", "Try again.")


def files_under(top: Path) -> dict[str, Path]:
    return {str(path.relative_to(top)): path for path in sorted(top.rglob("*")) if path.is_file()}


class Cache:
    """A node's. Those that were used longest ago go first."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def path_of(self, blob: Blob) -> Path:
        return self._directory / blob.digest

    def has(self, blob: Blob) -> bool:
        with suppress(FileNotFoundError):
            os.utime(self.path_of(blob), (time.time(), 0))
            return True
        return False

    def take(self, path: Path, blob: Blob) -> None:
        if not self.has(blob):
            with path.open("rb") as file:
                os.fsync(file.fileno())
            path.chmod(0o555)
            with suppress(FileExistsError):
                os.link(path, self.path_of(blob))
            self.has(blob)

    def trim(self) -> None:
        """To `_CACHE_BYTES`, or less if the disk is filling up."""
        found = []
        for path in self._directory.iterdir():
            with suppress(FileNotFoundError):
                if (status := path.stat()).st_nlink == 1:
                    found.append((status.st_atime, status.st_blocks * 512, path))
        total, disk = sum(size for _, size, _ in found), os.statvfs(self._directory)
        most = min(_CACHE_BYTES, (total + disk.f_bavail * disk.f_frsize) // 2)
        for used, size, path in sorted(found):
            if total > most and time.time() - used > _IN_USE_FOR:
                path.unlink(missing_ok=True)
                total -= size
