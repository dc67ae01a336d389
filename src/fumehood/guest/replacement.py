"""Replacing a file only once its new content is whole: that goes to a temporary file, which is then renamed."""

import errno
import os
import stat
from collections.abc import Callable

from fumehood.guest import paths
from fumehood.guest.reporting import RequestError

# A temporary file's name says whether it replaces a file, so that a watch can report the right event.
CREATING, REPLACING = ".fumehood-creating-", ".fumehood-replacing-"

_CAPABILITIES = "security.capability"  # Any write drops this attribute.
_COPY_SIZE = 1 << 20

Owner = tuple[int, int]


def temporary_name(*, exists: bool) -> str:
    return (REPLACING if exists else CREATING) + os.urandom(8).hex()


def is_temporary(name: str) -> bool:
    return name.startswith((CREATING, REPLACING)) and len(name.rpartition("-")[2]) == 16


class Replacement:
    """The next content of `name` in the open `directory`. Write it to `fd`, and `commit` it. Always `close` it.

    `open_old` opens the present file for writing, in case it cannot be replaced and must be overwritten.
    """

    def __init__(self, directory: int, name: str, temporary: str, open_old: Callable[[], int]) -> None:
        self.fd = os.open(temporary, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)
        self._directory, self._name, self._open_old = directory, name, open_old
        self._temporary: str | None = temporary
        self._owner: Owner | None = None
        self._mode: int | None = None
        self.status = os.fstat(self.fd)
        self.is_in_place, self.old_inode = False, 0

    def set_metadata(self, old_fd: int | None, owner: Owner | None, mode: int | None) -> None:
        """Set the owner and the mode. Whatever is None comes from the old file, as its extended attributes do."""
        self._owner, self._mode = owner, mode
        if old_fd is None:
            self._set(owner, 0o644 if mode is None else mode)
            return
        old = os.fstat(old_fd)
        self.is_in_place = old.st_nlink > 1  # Its other names must get the new content too.
        self.old_inode = old.st_ino
        try:
            _copy_attributes(old_fd, self.fd)
            self._set(owner or (old.st_uid, old.st_gid), stat.S_IMODE(old.st_mode) if mode is None else mode)
        except OSError:  # Such as for an owner who is not mapped in this sandbox.
            self.is_in_place = True

    def _set(self, owner: Owner | None, mode: int) -> None:
        if owner and owner != (self.status.st_uid, self.status.st_gid):
            os.fchown(self.fd, *owner)
        os.fchmod(self.fd, mode)

    def commit(self, amend: Callable[[int], None] | None = None) -> None:
        """Put the content in place. If the old file has to be overwritten, `amend` gets its descriptor."""
        assert self._temporary
        if not self.is_in_place:
            try:
                os.rename(self._temporary, self._name, src_dir_fd=self._directory, dst_dir_fd=self._directory)
                self._temporary = None
                return
            except FileNotFoundError:
                raise RequestError(f"a command removed {self._name!r} while it was being written") from None
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.EXDEV):  # These mean that the file is a mount point.
                    raise OSError(error.errno, error.strerror, self._name) from None
        self.is_in_place, fd = True, self._open_old()
        try:
            overwrite(fd, os.fstat(self.fd).st_size, lambda size, at: os.pread(self.fd, size, at))
            set_given(fd, self._owner, self._mode)
            if amend:
                amend(fd)
        finally:
            os.close(fd)

    def close(self) -> None:
        """Remove the temporary file, unless it has been renamed. The caller closes the directory."""
        os.close(self.fd)
        if self._temporary:
            try:  # noqa: SIM105
                os.unlink(self._temporary, dir_fd=self._directory)
            except OSError:  # The workload can remove it, or put anything in its place.
                pass


def _copy_attributes(source: int, target: int) -> None:
    names = paths.xattr_names(source)
    for name in paths.xattr_names(target):  # Such as the directory's default ACL.
        if name not in names:
            os.removexattr(target, name)
    for name in names:
        if name != _CAPABILITIES:
            os.setxattr(target, name, os.getxattr(source, name))


def set_given(fd: int, owner: Owner | None, mode: int | None) -> None:
    if owner:
        os.fchown(fd, *owner)
    if mode is not None:
        os.fchmod(fd, mode)


def overwrite(fd: int, size: int, read: Callable[[int, int], bytes]) -> None:
    """Give an open file `size` bytes from `read(size, offset)`. It grows first, so a full disk leaves it as it was."""

    def copy(at: int, end: int) -> None:
        while at < end and (data := read(min(end - at, _COPY_SIZE), at)):
            at += os.pwrite(fd, data, at)

    old_size = os.fstat(fd).st_size
    try:
        copy(old_size, size)
    except OSError:
        os.ftruncate(fd, old_size)
        raise
    copy(0, min(size, old_size))
    os.ftruncate(fd, size)
