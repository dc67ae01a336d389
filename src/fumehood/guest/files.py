"""Requests for a single file or directory. File metadata is written as JSON lines."""

import errno
import os
import stat
from collections.abc import Iterable

from fumehood.guest import inline, paths, transfer, writing
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire import bundle
from fumehood.wire.frames import Message
from fumehood.wire.session import LARGE_CHUNK


def read(request: Message, user: User) -> None:
    if stat.S_IFMT(os.stat(request["path"]).st_mode) in (stat.S_IFIFO, stat.S_IFSOCK):
        raise RequestError(f"{request['path']} is not a regular file")
    _copy(os.open(request["path"], os.O_RDONLY | os.O_NONBLOCK), 1)


def write(request: Message, user: User) -> None:
    path, mode, content = request["path"], request["mode"], iter(lambda: os.read(0, LARGE_CHUNK), b"")

    def set_attributes(fd: int) -> None:
        if prefix := request.get("prefix"):
            for name in paths.xattr_names(fd, prefix):
                os.removexattr(fd, name)
            for name, value in request["attributes"].items():
                os.setxattr(fd, prefix + name, os.fsencode(value))

    if not request["append"]:
        writing.write(path, content, user, mode, amend=set_attributes)
    elif os.path.exists(path):
        writing.write_in_place(path, content, None, mode, os.O_APPEND, set_attributes)
    else:
        paths.make_directories(os.path.dirname(path), user)
        writing.write_in_place(path, content, user.owner, 0o644 if mode is None else mode, os.O_APPEND, set_attributes)


def _copy(source: int, target: int) -> None:
    while data := os.read(source, LARGE_CHUNK):
        paths.write_all(target, data)


def describe(request: Message, user: User) -> None:
    _write_metadata([(".", request["path"], os.stat(request["path"], follow_symlinks=request["follow"]))])


def list_directory(request: Message, user: User) -> None:
    _write_metadata(_stat_existing(request["path"], sorted(os.listdir(request["path"]))))


def scan(request: Message, user: User) -> None:
    """Describe everything below `path` or, with `named`, only the names on standard input."""
    top = request["path"]
    if request.get("named"):
        _write_metadata(_stat_existing(top, transfer.read_names()))
    else:
        found = transfer.walk(top, tuple(request.get("pruned", ())))
        _write_metadata((name, os.path.join(top, name), status) for name, status in found)


def _stat_existing(top: str, names: list[str]) -> Iterable[tuple[str, str, os.stat_result]]:
    for name in names:
        path = top if name == "." else os.path.join(top, name)
        try:
            yield name, path, os.stat(path, follow_symlinks=name == ".")
        except (FileNotFoundError, NotADirectoryError):
            continue


def _write_metadata(found: Iterable[tuple[str, str, os.stat_result]]) -> None:
    with open(1, "wb") as output:
        for name, path, status in found:
            target = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
            output.write(inline.describe(name, status, target))


def make_directory(request: Message, user: User) -> None:
    paths.make_directories(request["path"], user)


def take(request: Message, user: User) -> None:
    os.chown(request["path"], *user.owner)


def move(request: Message, user: User) -> None:
    source, target = request["path"], request["target"]
    os.lstat(source)
    paths.make_directories(os.path.dirname(target), user)
    try:
        os.rename(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        _copy_tree(source, target)
        paths.remove(source)


def _copy_tree(source: str, target: str) -> None:
    """Copy a tree where rename fails: between file systems, or for a directory that overlayfs cannot rename."""
    if paths.is_directory(target):
        os.rmdir(target)
    elif os.path.lexists(target):
        os.unlink(target)
    found = [(".", os.lstat(source))] if os.path.islink(source) else list(transfer.walk(source))
    pairs = [(os.path.normpath(f"{source}/{n}"), os.path.normpath(f"{target}/{n}"), status) for n, status in found]
    for old, new, status in pairs:
        if stat.S_ISDIR(status.st_mode):
            os.mkdir(new)
        elif stat.S_ISLNK(status.st_mode):
            os.symlink(os.readlink(old), new)
        elif stat.S_ISREG(status.st_mode):
            with open(old, "rb") as reader, open(new, "wb") as writer:
                _copy(reader.fileno(), writer.fileno())
        else:
            os.mknod(new, status.st_mode, status.st_rdev)
    for _, new, status in reversed(pairs):
        entry = bundle.Entry(new, status.st_mode, 0, status.st_mtime_ns, status.st_uid, status.st_gid)
        transfer.apply_metadata(entry, owners=True)


def empty(request: Message, user: User) -> None:
    kept = set(map(os.path.realpath, request.get("except", ())))
    for path in map(os.path.realpath, filter(os.path.isdir, request["paths"])):
        for name in os.listdir(path):
            paths.remove_except(os.path.join(path, name), kept)


def sync(request: Message, user: User) -> None:
    os.sync()


def remove(request: Message, user: User) -> None:
    path = request["path"]
    if request["recursive"]:
        os.lstat(path)
        paths.remove(path)
    elif stat.S_ISDIR(os.lstat(path).st_mode):
        os.rmdir(path)
    else:
        os.unlink(path)
