"""File descriptors, and locks on them. A lock ends with the last process that has its descriptor."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

with suppress(ImportError):  # A client on Windows imports this module, but never calls it.
    import fcntl


@contextmanager
def descriptor(path: str | os.PathLike[str], flags: int) -> Iterator[int]:
    """Open a file descriptor for the length of the block. A file that this creates is private."""
    fd = os.open(path, flags, 0o600)
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def lockable(path: os.PathLike[str], flags: int = os.O_RDONLY) -> Iterator[int]:
    """Open a file descriptor, and release any lock on it at the end of the block."""
    with descriptor(path, flags) as fd:
        try:
            yield fd
        finally:
            release(fd)


def take(fd: int, *, shared: bool = False) -> None:
    fcntl.flock(fd, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def release(fd: int) -> None:
    """Release a lock. Closing is not enough, since a fork of this process may hold the descriptor too."""
    fcntl.flock(fd, fcntl.LOCK_UN)
