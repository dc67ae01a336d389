"""The writable disk under a sandbox's overlay. It is sparse, and the host never mounts it."""

import errno
import os
from pathlib import Path

from fumehood._util import programs, syscalls

_BLOCK_BYTES = 64 << 10


async def create(path: Path, size_mib: int) -> None:
    with path.open("xb") as file:
        file.truncate(size_mib << 20)
    geometry = ["-t", "ext4", "-b", "4096", "-I", "256", "-i", "8192", "-m", "0"]
    # Without these features the file is nearly all holes, so copying it for a clone is fast.
    features = "^has_journal,^resize_inode,^metadata_csum,uninit_bg,sparse_super2"
    extended = "lazy_itable_init=1,num_backup_sb=0,nodiscard,root_owner=0:0"
    await programs.run_checked([programs.require("mke2fs"), "-q", *geometry, "-O", features, "-E", extended, path])


def copy(source: Path, target: Path) -> None:
    """Copy a sparse file, preserving its holes."""
    with source.open("rb", buffering=0) as reader, target.open("xb", buffering=0) as writer:
        writer.truncate(os.fstat(reader.fileno()).st_size)
        position = 0
        while (start := _next_data(reader.fileno(), position)) is not None:
            end = os.lseek(reader.fileno(), start, os.SEEK_HOLE)
            position = start + syscalls.copy_file_range(reader.fileno(), writer.fileno(), end - start, start)


def copy_without_zeros(source: Path, target: Path) -> None:
    """Copy a file, leaving a hole in place of each block of zeros."""
    zeros = bytes(_BLOCK_BYTES)
    with source.open("rb") as reader, target.open("xb") as writer:
        while data := reader.read(_BLOCK_BYTES):
            if data == zeros:
                writer.seek(_BLOCK_BYTES, os.SEEK_CUR)
            else:
                writer.write(data)
        writer.truncate()


def _next_data(fd: int, position: int) -> int | None:
    try:
        return os.lseek(fd, position, os.SEEK_DATA)
    except OSError as error:
        if error.errno == errno.ENXIO:
            return None
        raise
