"""Making names survive a power cut. Syncing a file writes its content, but not its entry in its directory."""

import errno
import os
from pathlib import Path

from fumehood._util import locks


def sync_directory(path: str | os.PathLike[str]) -> None:
    """Write a directory's entries to the disk, as is needed after a rename, a link or a mkdir. This blocks."""
    try:
        with locks.descriptor(path, os.O_RDONLY) as fd:
            os.fsync(fd)
    except OSError as error:
        # Windows opens no directory, a user may not read every parent, and some file systems cannot sync one.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


def make_directory(path: Path, mode: int = 0o777) -> None:
    """Create a directory and its parents if they are missing, and sync each one's name."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(mode=mode, exist_ok=True)
        sync_directory(path.parent)
