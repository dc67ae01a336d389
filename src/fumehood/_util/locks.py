"""Locks on files and directories. Each ends with the last process that has its descriptor."""

from contextlib import suppress

with suppress(ImportError):  # A client on Windows imports this module, but never calls it.
    import fcntl


def take(fd: int, *, shared: bool = False) -> None:
    fcntl.flock(fd, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def release(fd: int) -> None:
    """Closing is not enough, since a fork of this process may hold the descriptor too."""
    fcntl.flock(fd, fcntl.LOCK_UN)
