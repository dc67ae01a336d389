"""File operations inside a volume's directory. They follow no link, and open nothing but regular files.

Under root, a file's owner is the guest's id in the range that sandboxes have. Any other user owns all the files, so the
guest's owner is kept in an extended attribute, and a file's mode is widened for as long as an operation needs that.
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fumehood.backends import container
from fumehood.wire.volume import MAX_DEPTH

Names = Sequence[str]

_OWNER = "user.fumehood.owner"


def error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


class File:
    """A file of any kind, which stays the same one whatever happens to its name. It is valid until `stack` closes."""

    def __init__(self, stack: ExitStack, name: str | Path, parent: "File | None" = None) -> None:
        self._stack, self._ids = stack, container.ids()
        self.fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent.directory(stat.S_IXUSR) if parent else None)
        stack.callback(os.close, self.fd)
        self._path, self._name, self._parent = f"/proc/self/fd/{self.fd}", name, parent
        self.status = os.fstat(self.fd)
        self._widened = 0

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.status.st_mode)

    @property
    def _has_attributes(self) -> bool:
        return self.is_directory or stat.S_ISREG(self.status.st_mode)

    def child(self, name: str, stack: ExitStack | None = None) -> "File":
        return File(stack or self._stack, name, self)

    def _allow(self, bits: int) -> None:
        if not self._ids and bits & ~(self.status.st_mode | self._widened):
            self._widened |= bits
            os.chmod(self._path, stat.S_IMODE(self.status.st_mode) | self._widened)
            self._stack.callback(self._narrow)

    def _narrow(self) -> None:
        if self._widened:
            self._widened = 0
            os.chmod(self._path, stat.S_IMODE(self.status.st_mode))

    def refresh(self) -> os.stat_result:
        self._narrow()
        self.status = os.fstat(self.fd)
        return self.status

    def directory(self, bits: int = stat.S_IWUSR | stat.S_IXUSR) -> int:
        """Return a `dir_fd`, by default one that entries can be added to and removed from."""
        if not self.is_directory:
            raise error(errno.ENOTDIR)
        self._allow(bits)
        return self.fd

    def open(self, *, to_write: bool = False) -> int:
        if not (stat.S_ISREG(self.status.st_mode) or (self.is_directory and not to_write)):
            raise error(errno.EINVAL)
        self._allow(stat.S_IWUSR if to_write else stat.S_IRUSR)
        self._stack.callback(os.close, fd := os.open(self._path, os.O_WRONLY if to_write else os.O_RDONLY))
        return fd

    def entries(self) -> list[os.DirEntry[str]]:
        self.directory(stat.S_IXUSR)
        with os.scandir(self.open()) as entries:
            return list(entries)

    def target(self) -> bytes:
        return os.readlink(b"", dir_fd=self.fd)

    def owner(self) -> tuple[int, int]:
        if ids := self._ids:
            uid, gid = (each - ids.first for each in (self.status.st_uid, self.status.st_gid))
            return uid if 0 <= uid < ids.count else 0, gid if 0 <= gid < ids.count else 0
        with suppress(OSError, ValueError):
            if self._has_attributes:
                self._allow(stat.S_IRUSR)
                uid, gid = map(int, os.getxattr(self._path, _OWNER).split(b":"))
                return uid & 0xFFFF_FFFF, gid & 0xFFFF_FFFF
        return 0, 0

    def set_owner(self, uid: int, gid: int) -> None:
        if ids := self._ids:
            if max(uid, gid) >= ids.count:
                raise error(errno.EINVAL)
            os.chown(self._path, ids.first + uid, ids.first + gid)  # This path leads to a link itself.
        elif self._has_attributes and (uid, gid) != self.owner():
            self._allow(stat.S_IWUSR)
            os.setxattr(self._path, _OWNER, b"%d:%d" % (uid, gid))
        self.refresh()

    def set_mode(self, mode: int) -> None:
        if not self.is_link:
            self._widened = 0
            os.chmod(self._path, stat.S_IMODE(mode))
            self.refresh()

    def set_times(self, atime_ns: int, mtime_ns: int) -> None:
        try:
            os.utime(self._path, ns=(atime_ns, mtime_ns))
        except OverflowError:
            raise error(errno.EINVAL) from None

    def make(self, name: str, mode: int, target: bytes = b"") -> "File":
        """Create an entry in this directory. Its owner and its permissions are left to the caller."""
        if stat.S_ISDIR(mode):
            os.mkdir(name, 0o700, dir_fd=self.directory())
        elif stat.S_ISLNK(mode) and b"\0" not in target:
            os.symlink(target, os.fsencode(name), dir_fd=self.directory())
        elif stat.S_IFMT(mode) in (stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK):
            os.mknod(name, stat.S_IFMT(mode) | 0o600, dir_fd=self.directory())
        else:
            raise error(errno.EPERM)
        return self.child(name)

    def link(self, directory: "File", name: str) -> None:
        assert self._parent is not None
        os.link(self._name, name, src_dir_fd=self._parent.fd, dst_dir_fd=directory.directory(), follow_symlinks=False)

    def move(self, directory: "File", name: str) -> None:
        assert self._parent is not None
        if self.is_directory:
            self.directory()  # Its `..` changes.
        os.rename(self._name, name, src_dir_fd=self._parent.directory(), dst_dir_fd=directory.directory())

    def remove(self) -> None:
        assert self._parent is not None
        (os.rmdir if self.is_directory else os.unlink)(self._name, dir_fd=self._parent.directory())


@contextmanager
def opened(top: Path, names: Names = ()) -> Iterator[File]:
    if len(names) > MAX_DEPTH:
        raise error(errno.ENAMETOOLONG)
    with ExitStack() as stack:
        file = File(stack, top)
        for name in names:
            file = file.child(name)
        yield file


def walk(file: File, names: Names = ()) -> Iterator[tuple[Names, File]]:
    """Yield a file and then all that is below it. Each is valid until the walk has left it."""
    yield names, file
    if len(names) > MAX_DEPTH:
        raise error(errno.ENAMETOOLONG)
    for entry in file.entries() if file.is_directory else ():
        with ExitStack() as stack:
            try:
                child = file.child(entry.name, stack)
            except FileNotFoundError:  # The volume's writer has just removed it.
                continue
            yield from walk(child, (*names, entry.name))


def remove_all(file: File) -> None:
    for entry in file.entries() if file.is_directory else ():
        with ExitStack() as stack:
            remove_all(file.child(entry.name, stack))
    file.remove()
