"""The agent's own access to the workload's files, which saves it from forking a helper for each small request.

The agent has more rights than the workload, and must never block. So it follows only *plain* paths, which have no
symbolic link, no `..` and no mount point, and it opens only regular files. Anything else raises `NeedsHelper`.
"""

import errno
import os
import stat
import time

from fumehood.guest import linux, replacement
from fumehood.guest.paths import write_all
from fumehood.guest.replacement import Replacement
from fumehood.guest.users import User

MAX_BYTES = 256 << 10

_DIRECTORY = os.O_PATH | os.O_DIRECTORY
_SAFELY = os.O_NOFOLLOW | os.O_CLOEXEC
_PAGE = os.sysconf("SC_PAGE_SIZE")

_Opened = tuple[int, os.stat_result]
_TIMESTAMP_STEP = 0.05  # A file that changed this recently could change again and keep its times.


class NeedsHelper(Exception):
    """Only a process inside the workload can do this."""


class Root:
    """The workload's root directory. `allowance` bounds the size of the files that the agent writes there."""

    def __init__(self, path: str, allowance: float) -> None:
        self.fd = os.open(path, _DIRECTORY)
        self._device = os.fstat(self.fd).st_dev
        self._allowance = allowance
        self._written: dict[int, int] = {}  # The bytes that each file takes, by its inode.
        self._cache: dict[str, tuple[object, bytes]] = {}
        self._has_openat2 = linux.has_openat2()

    def open_in(self, directory: int, name: str, flags: int, mode: int = 0) -> int:
        """Open one name. Only gVisor lacks openat2, and there the workload cannot mount anything that blocks."""
        try:
            if self._has_openat2:
                return linux.open_on_same_mount(directory, name, flags | _SAFELY, mode)
            return os.open(name, flags | _SAFELY, mode, dir_fd=directory)
        except FileNotFoundError:
            raise
        except OSError:
            raise NeedsHelper from None

    def open_directory(self, names: list[str], creator: User | None = None) -> int:
        """Open a directory with O_PATH. With a `creator`, create it and its parents as needed."""
        fd = os.dup(self.fd) if not names else self.fd
        try:
            for name in names:
                parent, fd = fd, self._enter(fd, name, creator)
                if parent != self.fd:
                    os.close(parent)
            if not self._has_openat2 and os.fstat(fd).st_dev != self._device:
                raise NeedsHelper
        except BaseException:
            if fd != self.fd:
                os.close(fd)
            raise
        return fd

    def _enter(self, parent: int, name: str, creator: User | None) -> int:
        try:
            return self.open_in(parent, name, _DIRECTORY)
        except FileNotFoundError:
            if not creator:
                raise
        try:
            os.mkdir(name, dir_fd=parent)
            os.chown(name, *creator.owner, dir_fd=parent, follow_symlinks=False)
        except OSError:
            raise NeedsHelper from None
        return self.open_in(parent, name, _DIRECTORY)

    def status_in(self, directory: int, name: str) -> os.stat_result:
        """Return the status of a name, which may be a symbolic link."""
        if not self._has_openat2:
            return os.stat(name, dir_fd=directory, follow_symlinks=False)
        fd = self.open_in(directory, name, os.O_PATH)
        try:
            return os.fstat(fd)
        finally:
            os.close(fd)

    def file(self, path: str, cwd: str = "/", creator: User | None = None) -> "File":
        *parents, name = split(path, cwd) or ["."]
        if path.endswith(("/", "/.")):  # These require a directory.
            parents, name = [*parents, name], "."
        return File(self, self.open_directory(parents, creator), name)

    def read_optional(self, path: str) -> bytes:
        """Read a file that every request needs, such as /etc/passwd. It is read again only if it has changed."""
        try:
            with self.file(path) as file:
                status = file.status()
                version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                if (cached := self._cache.get(path)) and cached[0] == version:
                    return cached[1]
                content = file.read()
        except FileNotFoundError:
            return b""
        if abs(time.time() - status.st_ctime) > _TIMESTAMP_STEP:
            self._cache[path] = version, content
        return content

    def check_allowance(self, size: int) -> None:
        if sum(self._written.values()) + size > self._allowance:
            raise NeedsHelper

    def record_size(self, inode: int, size: int) -> None:
        self._written.pop(inode, None)
        if size and self._allowance != float("inf"):
            self._written[inode] = size + -size % _PAGE


def split(path: str, cwd: str = "/") -> list[str]:
    names = [name for name in os.path.join(cwd, path).split("/") if name not in ("", ".")]
    if ".." in names or not path or "\0" in cwd + path:
        raise NeedsHelper
    return names


class File:
    """A name in an open directory."""

    def __init__(self, root: Root, directory: int, name: str) -> None:
        self._root, self.directory, self.name = root, directory, name

    def __enter__(self) -> "File":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self.directory)

    def status(self) -> os.stat_result:
        return self._root.status_in(self.directory, self.name)

    def _open(self, flags: int, max_size: float = MAX_BYTES) -> _Opened:
        """Check before opening, which would disturb a FIFO, and again afterwards in case the file was replaced."""
        _check_small(self.status(), max_size)
        fd = self._root.open_in(self.directory, self.name, flags | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            return fd, _check_small(os.fstat(fd), max_size)
        except BaseException:
            os.close(fd)
            raise

    def open_to_read(self) -> int:
        return self._open(os.O_RDONLY, float("inf"))[0]

    def read(self) -> bytes:
        fd, status = self._open(os.O_RDONLY)
        try:
            return os.read(fd, status.st_size)
        finally:
            os.close(fd)

    def open_to_write(self, user: User, mode: int | None, *, append: bool, take: bool = False) -> _Opened:
        """Open the file itself, as a shell's `>` or `>>` does. With `take`, an existing file also passes to `user`."""
        try:
            fd, status = self._open(os.O_WRONLY | (os.O_APPEND if append else os.O_TRUNC))
        except FileNotFoundError:
            fd = self._root.open_in(self.directory, self.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            status, mode, take = os.fstat(fd), 0o644 if mode is None else mode, True
        try:
            if take and (status.st_uid, status.st_gid) != user.owner:
                os.fchown(fd, *user.owner)
            if mode is not None:
                os.fchmod(fd, mode)
        except BaseException:
            os.close(fd)
            raise
        return fd, status

    def write(self, data: bytes, user: User, mode: int | None, *, append: bool = False, take: bool = False) -> None:
        self._root.check_allowance(len(data))
        fd, status = self.open_to_write(user, mode, append=append, take=take)
        try:
            self._root.record_size(status.st_ino, status.st_size + len(data))
            write_all(fd, data)
        finally:
            os.close(fd)

    def start_replacement(self, user: User, mode: int | None, *, take: bool = False) -> Replacement:
        """Start the file's next content. Keep this open until that is closed."""
        try:
            old_fd: int | None = self._open(os.O_RDONLY)[0]
        except FileNotFoundError:
            old_fd = None
        try:
            temporary = replacement.temporary_name(exists=old_fd is not None)
            new = Replacement(self.directory, self.name, temporary, lambda: self._open(os.O_WRONLY)[0])
            try:
                new.set_metadata(old_fd, user.owner if take or old_fd is None else None, mode)
            except BaseException:
                new.close()
                raise
        finally:
            if old_fd is not None:
                os.close(old_fd)
        return new

    def replace(self, data: bytes, user: User, mode: int | None, *, take: bool = False) -> None:
        self._root.check_allowance(len(data))
        try:
            new = self.start_replacement(user, mode, take=take)
            try:
                write_all(new.fd, data)
                new.commit()
            finally:
                new.close()
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise NeedsHelper from None
            self._overwrite(data, user.owner if take else None, mode)
        else:
            self._root.record_size(new.old_inode, 0)
            self._root.record_size(new.old_inode if new.is_in_place else new.status.st_ino, len(data))

    def _overwrite(self, data: bytes, owner: replacement.Owner | None, mode: int | None) -> None:
        """Write where the disk has no room for a second copy."""
        try:
            fd, status = self._open(os.O_WRONLY)
        except FileNotFoundError:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
        try:
            replacement.overwrite(fd, len(data), lambda size, at: data[at : at + size])
            self._root.record_size(status.st_ino, len(data))
            replacement.set_given(fd, owner, mode)
        finally:
            os.close(fd)

    def remove(self) -> None:
        status = _check_small(self.status())
        try:
            os.unlink(self.name, dir_fd=self.directory)
        except OSError:
            raise NeedsHelper from None
        if status.st_nlink == 1:
            self._root.record_size(status.st_ino, 0)


def _check_small(status: os.stat_result, max_size: float = MAX_BYTES) -> os.stat_result:
    if not stat.S_ISREG(status.st_mode) or status.st_size > max_size:
        raise NeedsHelper
    return status


def not_found(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
