"""Requests that copy directory trees in and out of the sandbox, as bundles."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator

from fumehood.guest import paths, replacement, writing
from fumehood.guest.paths import write_all
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_OPAQUE = ("user.overlay.opaque", "trusted.overlay.opaque")
# Bind mounts shadow these paths, so what the upper layer has there is not what commands see.
SHADOWED = ("etc/hosts", "etc/hostname", "etc/resolv.conf")
_READ_SIZE = 256 << 10
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class _Input:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def entries(self) -> Iterator[bundle.Entry]:
        """Yield each entry. A small one comes once its content has arrived, and is unpacked without interruption."""
        while (entry := bundle.take_entry(self._buffer)) or self._fill():
            if entry:
                while len(self._buffer) < entry.size <= _READ_SIZE:
                    if not self._fill():
                        raise RequestError(f"{entry.name!r} ended early")
                writing.set_stoppable(entry.size > _READ_SIZE)
                yield entry

    def content(self, entry: bundle.Entry) -> Iterable[bytes | bytearray]:
        start = self._buffer[: entry.size]
        del self._buffer[: entry.size]
        return [start] if len(start) == entry.size else self._with_the_rest(entry, start)

    def _with_the_rest(self, entry: bundle.Entry, start: bytearray) -> Iterator[bytes | bytearray]:
        yield start
        left = entry.size - len(start)
        while left:
            if not (piece := os.read(0, min(left, _READ_SIZE))):
                raise RequestError(f"{entry.name!r} ended early")
            left -= len(piece)
            yield piece

    def _fill(self) -> bool:
        writing.set_stoppable(True)
        self._buffer += (data := os.read(0, _READ_SIZE))
        return bool(data)


class _NewFiles:
    """Creates small files that do not exist yet, with as few system calls as tar: each is slow in a sandbox.

    The directory stays open from one file to the next. Its first file of each mode shows what owner and mode the others
    will be given, whatever the umask, the directory's setgid bit or its default ACL.
    """

    def __init__(self, source: _Input, user: User, *, is_exact: bool, owners: bool) -> None:
        self._source, self._owner, self._is_exact, self._owners = source, user.owner, is_exact, is_exact and owners
        self._path: str | None = None
        self._directory = -1
        self._given: dict[int, tuple[tuple[int, int], int]] = {}

    def write(self, entry: bundle.Entry) -> bool:
        """Return False, and read no content, if the file cannot simply be created."""
        mode = stat.S_IMODE(entry.mode) if self._is_exact else entry.mode & 0o777
        parent, slash, name = entry.name.rpartition("/")
        try:
            if parent + slash != self._path:
                self.close_directory()
                self._directory, self._path = os.open(f"{parent}{slash}.", os.O_PATH), parent + slash
            fd = os.open(name, _NEW_FILE, mode & 0o777, dir_fd=self._directory)
        except OSError:
            return False
        if mode not in self._given:
            status = os.fstat(fd)
            self._given[mode] = (status.st_uid, status.st_gid), stat.S_IMODE(status.st_mode)
        given_owner, given_mode = self._given[mode]
        if given_owner != self._owner:
            os.fchown(fd, *self._owner)
        try:
            for piece in self._source.content(entry):
                write_all(fd, piece)
        except OSError:
            os.unlink(name, dir_fd=self._directory)
            raise
        if self._owners and (entry.uid, entry.gid) != self._owner:
            set_owner(entry.name, entry.uid, entry.gid)
        if given_mode != mode:
            os.fchmod(fd, mode)
        if self._is_exact:
            os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))
        os.close(fd)
        return True

    def close_directory(self) -> None:
        if self._path is not None:
            os.close(self._directory)
            self._path, self._given = None, {}


def put(request: Message, user: User) -> None:
    """Unpack the bundle on standard input.

    With `exact`, each entry replaces any file of the same name and keeps its full mode and mtime. With `owners`, it
    keeps its owner too. A character device is a whiteout: it marks a name to remove.
    """
    source, directories = _Input(), []
    is_exact, owners = bool(request.get("exact")), bool(request.get("owners"))
    new_files = _NewFiles(source, user, is_exact=is_exact, owners=owners)
    for entry in source.entries():
        try:
            if stat.S_ISREG(entry.mode) and entry.size <= _READ_SIZE and new_files.write(entry):
                continue
            new_files.close_directory()  # This entry may change what its path leads to.
            if is_exact and stat.S_ISREG(entry.mode):
                _replace(entry, source, user)
            else:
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


def _replace(entry: bundle.Entry, source: _Input, user: User) -> None:
    paths.make_directories(os.path.dirname(entry.name), user)
    content, mode = source.content(entry), entry.mode & 0o777
    if not writing.replace(entry.name, content, user.owner, mode, inherits=False):
        writing.write_in_place(entry.name, content, user.owner, mode, os.O_TRUNC | os.O_NOFOLLOW)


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
        writing.write(entry.name, source.content(entry), user, entry.mode & 0o777, take=True)


def apply_metadata(entry: bundle.Entry, *, owners: bool) -> None:
    if owners:
        set_owner(entry.name, entry.uid, entry.gid)
    if not stat.S_ISLNK(entry.mode):
        os.chmod(entry.name, stat.S_IMODE(entry.mode))
    os.utime(entry.name, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=stat.S_ISDIR(entry.mode))


def set_owner(path: str, uid: int, gid: int) -> None:
    try:
        os.lchown(path, uid, gid)
    except OSError as error:
        if error.errno != errno.EINVAL:  # The id is not mapped in this sandbox, as `unenforced` reports.
            raise


def walk(top: str, pruned: tuple[str, ...] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """Yield `top` as "." and then its descendants, parents first. No symlink is followed except `top` itself.

    The temporary file of a write in progress is left out, so that no snapshot, volume or download keeps it.
    """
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
        pending += [prefix + child for child in children if not (child in pruned or replacement.is_temporary(child))]


def read_names() -> list[str]:
    with open(0, "rb", closefd=False) as source:
        return [os.fsdecode(name) for name in source.read().split(b"\0") if name]


def get(request: Message, user: User) -> None:
    """Write a bundle of the files below `path`: those named on standard input or, with `whole`, all of them."""
    top = request["path"]
    if request.get("whole") and not os.path.isdir(top):
        raise RequestError(f"{top} is no longer a directory, so it was not saved")
    for name in (name for name, _ in walk(top)) if request.get("whole") else read_names():
        _send(name, top if name == "." else os.path.join(top, name), may_be_sparse=bool(request.get("sparse")))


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


def _send(name: str, path: str, *, may_be_sparse: bool = False) -> None:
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
    if fd is not None and may_be_sparse and left > _READ_SIZE:
        write_all(1, entry._replace(mode=bundle.SPARSE_TYPE | stat.S_IMODE(entry.mode)).encode())
        _send_runs(fd, left)
        header, left = b"", 0
    while header or left:
        size = min(left, CHUNK)
        data = (os.read(fd, size) or bytes(size)) if fd is not None and size else b""
        write_all(1, header + data)
        header, left = b"", left - len(data)
    if fd is not None:
        os.close(fd)


def _send_runs(fd: int, size: int) -> None:
    """gVisor does not say where a file's holes are, so a run of zeros counts as one too."""
    offset, zeros = 0, bytes(CHUNK)
    while offset < size:
        data = os.pread(fd, min(size - offset, CHUNK), offset)
        if data and data != zeros:
            write_all(1, bundle.RUN.pack(len(data)) + data)
            offset += len(data)
            continue
        try:
            end = min(size, os.lseek(fd, offset + CHUNK, os.SEEK_DATA))
        except OSError as error:
            end = size if error.errno == errno.ENXIO or not data else offset + CHUNK
        write_all(1, bundle.RUN.pack(offset - end))
        offset = end


def write_line(message: Message) -> None:
    write_all(1, frames.dump_message(message) + b"\n")
