"""File system helpers. What they create belongs to the given user."""

import os

from fumehood.guest.users import User
from fumehood.wire.frames import Message


def is_directory(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def xattr_names(file: str | int, prefix: str = "") -> list[str]:
    try:
        return [name for name in os.listxattr(file) if name.startswith(prefix)]
    except OSError:  # Not every file system has extended attributes.
        return []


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


def admit_to_workspace(fd: int, request: Message, user: User) -> None:
    """Let a user write in `/workspace`, which is open as `fd`. Only the sandbox's own user becomes its owner."""
    if request["cwd"] != "/workspace" or not user.uid or os.statvfs(fd).f_flag & os.ST_RDONLY:
        return
    if not request.get("other_user"):
        os.chown(".", *user.owner, dir_fd=fd)
    elif (status := os.stat(fd)).st_uid != user.uid:
        os.chmod(".", status.st_mode | 0o777, dir_fd=fd)


def create_file(path: str, mode: int, user: User) -> int:
    make_directories(os.path.dirname(path), user)
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
    os.fchown(fd, *user.owner)
    os.fchmod(fd, mode)
    return fd


def write_all(fd: int, data: bytes | bytearray) -> None:
    while data:
        data = data[os.write(fd, data) :]


def remove(path: str) -> None:
    """Remove a file, a symlink or a whole directory tree."""
    pending = [path]
    while pending:
        if not is_directory(top := pending[-1]):
            os.unlink(pending.pop())
        elif names := os.listdir(top):
            pending += [os.path.join(top, name) for name in names]
        else:
            os.rmdir(pending.pop())


def remove_except(path: str, kept: set[str]) -> None:
    """Remove an absolute path if it exists, apart from the `kept` paths and the directories that lead to them."""
    if any(each.startswith(f"{path}/") for each in kept) and is_directory(path):
        for name in os.listdir(path):
            remove_except(f"{path}/{name}", kept)
    elif path not in kept and os.path.lexists(path):
        remove(path)
