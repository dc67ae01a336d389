"""What a helper process does to move trees in and out, as bundles."""

import errno
import os
import stat
from collections.abc import Iterator

from fumehood.guest import paths
from fumehood.guest.users import Refusal, User
from fumehood.wire import bundle
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_OPAQUE = ("user.overlay.opaque", "trusted.overlay.opaque")
# What these names cover in the overlay's upper layer is not what commands see.
COVERED = ("etc/hosts", "etc/hostname", "etc/resolv.conf")


class _Input:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def entries(self) -> Iterator[bundle.Entry]:
        while (entry := bundle.take_entry(self._buffer)) or self._fill():
            if entry:
                yield entry

    def content(self, entry: bundle.Entry) -> Iterator[bytearray]:
        left = entry.size
        while left:
            if not self._buffer and not self._fill():
                raise Refusal(f"{entry.name!r} ended early")
            piece = self._buffer[:left]
            del self._buffer[: len(piece)]
            left -= len(piece)
            yield piece

    def _fill(self) -> bool:
        self._buffer += (data := os.read(0, CHUNK))
        return bool(data)


def put(request: Message, user: User) -> None:
    """Write the bundle on standard input to disk.

    With `exact`, each entry replaces what has its name, and keeps its whole mode and its time. With `owners` it keeps
    its owner too. A character device stands for a name to remove.
    """
    source, directories = _Input(), []
    for entry in source.entries():
        try:
            if request.get("exact"):
                _clear_the_way(entry)
            _unpack(entry, source, user)
            if request.get("exact") and stat.S_ISDIR(entry.mode):
                directories.append(entry)
            elif request.get("exact") and not stat.S_ISCHR(entry.mode):
                finish(entry, owners=bool(request.get("owners")))
        except OSError as error:
            raise Refusal(f"cannot write {entry.name!r}: {error.strerror}") from None
    for entry in reversed(directories):  # Writing in one changes its time.
        finish(entry, owners=bool(request.get("owners")))


def _clear_the_way(entry: bundle.Entry) -> None:
    if not os.path.lexists(entry.name):
        return
    if stat.S_ISCHR(entry.mode):
        paths.remove(entry.name)
    elif not (stat.S_ISDIR(entry.mode) and os.path.isdir(entry.name)) and not os.path.ismount(entry.name):
        os.unlink(entry.name)


def _unpack(entry: bundle.Entry, source: _Input, user: User) -> None:
    if stat.S_ISDIR(entry.mode):
        paths.make_directories(entry.name, user)
    elif stat.S_ISLNK(entry.mode):
        paths.make_directories(os.path.dirname(entry.name), user)
        os.symlink(b"".join(source.content(entry)), entry.name)
        os.lchown(entry.name, *user.owner)
    elif stat.S_ISFIFO(entry.mode):
        os.mkfifo(entry.name)
    elif not stat.S_ISCHR(entry.mode):
        with open(paths.create_file(entry.name, entry.mode & 0o777, user), "wb") as file:
            file.writelines(source.content(entry))


def finish(entry: bundle.Entry, *, owners: bool) -> None:
    if owners:
        try:
            os.lchown(entry.name, entry.uid, entry.gid)
        except OSError as error:
            if error.errno != errno.EINVAL:  # This sandbox has no such id, as it says in `unenforced`.
                raise
    if not stat.S_ISLNK(entry.mode):
        os.chmod(entry.name, stat.S_IMODE(entry.mode))
    os.utime(entry.name, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=stat.S_ISDIR(entry.mode))


def walk(top: str, pruned: tuple[str, ...] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """`top` as ".", and all below it, parents first. Only `top` itself may be a link that is followed."""
    pending = ["."]
    while pending:
        name = pending.pop()
        path = top if name == "." else os.path.join(top, name)
        try:
            status = os.stat(path, follow_symlinks=name == ".")
            children = sorted(os.listdir(path), reverse=True) if stat.S_ISDIR(status.st_mode) else []
        except FileNotFoundError:
            if name == ".":
                raise
            continue
        yield name, status
        prefix = "" if name == "." else f"{name}/"
        pending += [prefix + child for child in children if child not in pruned]


def read_names() -> list[str]:
    with open(0, "rb", closefd=False) as source:
        return [os.fsdecode(name) for name in source.read().split(b"\0") if name]


def get(request: Message, user: User) -> None:
    """Write a bundle of the names on standard input, which are below `path`, or with `whole` of all that is."""
    top = request["path"]
    if request.get("whole") and not os.path.isdir(top):
        raise Refusal(f"{top} is no longer a directory, so it was not saved")
    for name in (name for name, _ in walk(top)) if request.get("whole") else read_names():
        _send(name, top if name == "." else os.path.join(top, name))


def layer(request: Message, user: User) -> None:
    """Write a bundle of what the workload has changed in its image. The root here is the overlay's upper layer."""
    for name, status in walk("/"):
        if (stat.S_ISDIR(status.st_mode) and is_opaque(name)) or stat.S_ISCHR(status.st_mode):
            write_out(bundle.Entry(name, stat.S_IFCHR, 0).encode())
        if name not in COVERED:
            _send(name, name)


def is_opaque(directory: str) -> bool:
    return any(_has(directory, attribute) for attribute in _OPAQUE)


def _has(path: str, attribute: str) -> bool:
    try:
        return os.getxattr(path, attribute) == b"y"
    except OSError:
        return False


def _send(name: str, path: str) -> None:
    """What has gone meanwhile is left out, and what has shrunk is filled with zeros, as tar does."""
    try:
        status = os.stat(path, follow_symlinks=name == ".")
        target = os.fsencode(os.readlink(path)) if stat.S_ISLNK(status.st_mode) else b""
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK) if stat.S_ISREG(status.st_mode) else None
    except FileNotFoundError:
        return
    if fd is None and stat.S_IFMT(status.st_mode) not in (stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO):
        return
    left = 0 if fd is None else status.st_size
    entry = bundle.Entry(name, status.st_mode, left or len(target), status.st_mtime_ns, status.st_uid, status.st_gid)
    header = entry.encode() + target
    while header or left:
        size = min(left, CHUNK)
        data = (os.read(fd, size) or bytes(size)) if fd is not None and size else b""
        write_out(header + data)
        header, left = b"", left - len(data)
    if fd is not None:
        os.close(fd)


def write_out(data: bytes) -> None:
    while data:
        data = data[os.write(1, data) :]
