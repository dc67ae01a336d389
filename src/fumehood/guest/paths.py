"""Making files and directories for a user."""

import os

from fumehood.guest.users import User


def make_directories(path: str, user: User) -> None:
    if path and not os.path.isdir(path):
        make_directories(os.path.dirname(path.rstrip("/")), user)
        try:
            os.mkdir(path)
        except FileExistsError:
            if not os.path.isdir(path):  # Otherwise another process has just made it.
                raise
        else:
            os.chown(path, *user.owner)


def create_file(path: str, mode: int, user: User) -> int:
    make_directories(os.path.dirname(path), user)
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
    os.fchown(fd, *user.owner)
    os.fchmod(fd, mode)
    return fd


def remove(path: str) -> None:
    """A file, a link, or a directory with all that is in it."""
    pending = [path]
    while pending:
        if os.path.islink(top := pending[-1]) or not os.path.isdir(top):
            os.unlink(pending.pop())
        elif names := os.listdir(top):
            pending += [os.path.join(top, name) for name in names]
        else:
            os.rmdir(pending.pop())
