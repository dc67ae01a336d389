"""Requests that copy directory trees in and out of the sandbox, as bundles."""

import errno
import os
import stat
from collections.abc import Iterator

from fumehood.guest import paths
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_OPAQUE = ("user.overlay.opaque", "trusted.overlay.opaque")
# Bind mounts shadow these paths, so what the upper layer has there is not what commands see.
SHADOWED = ("etc/hosts", "etc/hostname", "etc/resolv.conf")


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
                raise RequestError(f"{entry.name!r} ended early")
            piece = self._buffer[:left]
            del self._buffer[: len(piece)]
            left -= len(piece)
            yield piece

    def _fill(self) -> bool:
        self._buffer += (data := os.read(0, CHUNK))
        return bool(data)


def put(request: Message, user: User) -> None:
    """Unpack the bundle on standard input.

    With `exact`, each entry replaces any file of the same name and keeps its full mode and mtime. With `owners`, it
    keeps its owner too. A character device is a whiteout: it marks a name to remove.
    """
    source, directories = _Input(), []
    is_exact, owners = request.get("exact"), bool(request.get("owners"))
    for entry in source.entries():
        try:
            if is_exact:
                _remove_existing(entry)
            _unpack(entry, source, user)
            if is_exact and stat.S_ISDIR(entry.mode):
                directories.append(entry)
            elif is_exact and not stat.S_ISCHR(entry.mode):
                apply_metadata(entry, owners=owners)
        except OSError as error:
            raise RequestError(f"cannot write {entry.name!r}: {error.strerror}") from None
    for entry in reversed(directories):  # Writing in a directory changes its mtime.
        apply_metadata(entry, owners=owners)


def _remove_existing(entry: bundle.Entry) -> None:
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


def apply_metadata(entry: bundle.Entry, *, owners: bool) -> None:
    if owners:
        try:
            os.lchown(entry.name, entry.uid, entry.gid)
        except OSError as error:
            if error.errno != errno.EINVAL:  # The id is not mapped in this sandbox, as `unenforced` reports.
                raise
    if not stat.S_ISLNK(entry.mode):
        os.chmod(entry.name, stat.S_IMODE(entry.mode))
    os.utime(entry.name, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=stat.S_ISDIR(entry.mode))


def walk(top: str, pruned: tuple[str, ...] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """Yield `top` as "." and then its descendants, parents first. No symlink is followed except `top` itself."""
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
    """Write a bundle of the files below `path`: those named on standard input or, with `whole`, all of them."""
    top = request["path"]
    if request.get("whole") and not os.path.isdir(top):
        raise RequestError(f"{top} is no longer a directory, so it was not saved")
    for name in (name for name, _ in walk(top)) if request.get("whole") else read_names():
        _send(name, top if name == "." else os.path.join(top, name))


def layer(request: Message, user: User) -> None:
    """Write a bundle of the workload's changes to its image. This runs with the overlay's upper layer as its root."""
    for name, status in walk("/"):
        if (stat.S_ISDIR(status.st_mode) and is_opaque(name)) or stat.S_ISCHR(status.st_mode):
            write_all(1, bundle.Entry(name, stat.S_IFCHR, 0).encode())
        if name not in SHADOWED:
            _send(name, name)


def is_opaque(directory: str) -> bool:
    return any(_is_set(directory, attribute) for attribute in _OPAQUE)


def _is_set(path: str, attribute: str) -> bool:
    try:
        return os.getxattr(path, attribute) == b"y"
    except OSError:
        return False


def _send(name: str, path: str) -> None:
    """Write one entry. As tar does, skip a file that has vanished and pad one that has shrunk with zeros."""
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
        write_all(1, header + data)
        header, left = b"", left - len(data)
    if fd is not None:
        os.close(fd)


def write_all(fd: int, data: bytes) -> None:
    while data:
        data = data[os.write(fd, data) :]


def write_line(message: Message) -> None:
    write_all(1, frames.dump_message(message) + b"\n")
