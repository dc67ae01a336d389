"""Writes to a host directory under names that a guest chose. No link is followed, so nothing is written outside it."""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from fumehood._util import renames
from fumehood.agent_client.messages import FileStatus, is_safe
from fumehood.agent_client.sinks import Hole
from fumehood.sandbox.fs.temporary_names import TemporaryNames

# Windows has no descriptors for directories, so a client there goes by paths.
_BY_PATH = not hasattr(os, "O_NOFOLLOW")
_OPEN_FLAGS = getattr(os, "O_BINARY", 0) if _BY_PATH else os.O_NOFOLLOW | os.O_NONBLOCK
_NOT_ON_WINDOWS = re.compile(r"(?is).*[\\:].*|.*[. ]|(con|prn|aux|nul|com.|lpt.|conin\$|conout\$) *(\..*)?")


class SafeDirectory:
    """Each method raises OSError if a link or a file stands where a name needs a directory.

    It never makes a device or a setuid or setgid file, and a file appears atomically.
    """

    def __init__(self, root: Path) -> None:
        self._path, self._root = root, -1 if _BY_PATH else os.open(root, os.O_DIRECTORY)
        self._unfinished, self._temporary_names = ExitStack(), TemporaryNames(root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._unfinished.close()
        finally:
            self._temporary_names.close()
            if not _BY_PATH:
                os.close(self._root)

    @contextmanager
    def _parent(self, name: str, *, make: bool = False) -> Iterator[tuple[int | None, str]]:
        """Yield a `dir_fd` for the parent of `name`, and the name to use with it."""
        assert is_safe(name)
        if _BY_PATH:
            yield None, self._checked_path(name, make=make)
            return
        *parts, last = name.split("/")
        fd = os.dup(self._root)
        try:
            for part in parts:
                if make:
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=fd)
                fd, above = os.open(part, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=fd), fd
                os.close(above)
            yield fd, last
        finally:
            os.close(fd)

    def _checked_path(self, name: str, *, make: bool) -> str:
        path, parts = self._path, name.split("/")
        if name != "." and any(map(_NOT_ON_WINDOWS.fullmatch, parts)):
            raise OSError(f"{name!r:.80} cannot name a file here")
        for part in parts[:-1]:
            path /= part
            if make:
                with suppress(FileExistsError):
                    path.mkdir()
            if not stat.S_ISDIR((status := path.lstat()).st_mode) or getattr(status, "st_reparse_tag", False):
                raise NotADirectoryError(f"{path} is not a plain directory")
        return str(path / parts[-1])

    def status(self, name: str) -> FileStatus | None:
        with suppress(FileNotFoundError, NotADirectoryError), self._parent(name) as (parent, last):
            return FileStatus.of(last, dir_fd=parent)
        return None

    def read(self, name: str) -> BinaryIO:
        with self._parent(name) as (parent, last):
            return open(os.open(last, os.O_RDONLY | _OPEN_FLAGS, dir_fd=parent), "rb")

    def remove(self, name: str, *, is_directory: bool) -> None:
        with self._parent(name) as (parent, last):
            (os.rmdir if is_directory else os.unlink)(last, dir_fd=parent)

    @contextmanager
    def directory(self, name: str) -> Iterator[int | str]:
        """Yield a directory's descriptor or, on Windows, its path."""
        with self._parent("_" if name == "." else f"{name}/_") as (directory, inside):
            yield os.path.dirname(inside) if directory is None else directory

    def create_directory(self, name: str) -> None:
        """Make one directory. One that exists must have exactly this name, also where case does not count."""
        with self._parent(name) as (parent, last):
            try:
                os.mkdir(last, dir_fd=parent)
            except FileExistsError:
                siblings = os.listdir(os.path.dirname(last) if parent is None else parent)
                if not stat.S_ISDIR(os.lstat(last, dir_fd=parent).st_mode) or os.path.basename(last) not in siblings:
                    raise

    def move_in(self, source: Path, name: str) -> None:
        """Move a file or a link in from the same file system. Raises FileExistsError if the name is taken."""
        with self._parent(name) as (parent, last):
            try:
                os.link(source, last, dst_dir_fd=parent, follow_symlinks=False)
            except (OSError, NotImplementedError):  # Not every file system has hard links.
                if self.status(name):
                    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name) from None
                os.rename(source, last, dst_dir_fd=parent)
            else:
                source.unlink()

    def move_out(self, name: str, target: Path) -> None:
        with self._parent(name) as (parent, last):
            os.rename(last, target, src_dir_fd=parent)

    def exchange(self, other: Path, name: str) -> None:
        """Swap a name with a path. Where that cannot be atomic, the name is missing for a moment."""
        with self._parent(name) as (parent, last):
            if renames.exchange(other, last, parent):
                return
        incoming = other.rename(other.with_name(f"{other.name}.new"))
        try:
            self.move_out(name, other)
        except OSError:
            incoming.rename(other)
            raise
        try:
            self.move_in(incoming, name)
        except OSError:
            with suppress(FileExistsError):
                self.move_in(other, name)
            incoming.unlink()
            raise

    def make_directory(self, name: str) -> None:
        with self._parent(f"{name}/_", make=True):
            pass

    def finish_directory(self, name: str, mode: int, mtime_ns: int) -> None:
        with self.directory(name) as handle:
            os.chmod(handle, mode & 0o777 | 0o700)
            os.utime(handle, ns=(mtime_ns, mtime_ns))

    def make_link(self, name: str, target: str) -> None:
        with self._parent(name, make=True) as (parent, last):
            try:
                os.symlink(target, last, dir_fd=parent)
            except FileExistsError:
                with self._temporary_names.beside(name, parent) as temporary:
                    os.symlink(target, temporary, dir_fd=parent)
                    os.replace(temporary, last, src_dir_fd=parent, dst_dir_fd=parent)

    def make_file(self, name: str, mode: int, mtime_ns: int | None) -> Callable[[bytes], None]:
        """Start a file, and return a function to call with each piece of its content and then with none."""
        stack = self._unfinished = ExitStack()
        parent, last = stack.enter_context(self._parent(name, make=True))
        fd, temporary = _open_unnamed(parent), ""
        if fd is None:
            temporary = stack.enter_context(self._temporary_names.beside(name, parent))
            fd = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | _OPEN_FLAGS, 0o600, dir_fd=parent)
        file = stack.enter_context(open(fd, "wb"))  # noqa: SIM115

        def write(piece: bytes) -> None:
            if isinstance(piece, Hole):
                file.truncate(file.seek(piece.size, os.SEEK_CUR))
                return
            if piece:
                file.write(piece)
                return
            with stack:
                file.flush()
                os.chmod(handle := temporary if _BY_PATH else fd, stat.S_IMODE(mode) & 0o777)
                if mtime_ns is not None:
                    os.utime(handle, ns=(mtime_ns, mtime_ns))
                if not (source := temporary):
                    with suppress(FileExistsError):
                        os.link(f"/proc/self/fd/{fd}", last, dst_dir_fd=parent)
                        return
                    source = stack.enter_context(self._temporary_names.beside(name, parent))
                    os.link(f"/proc/self/fd/{fd}", source, dst_dir_fd=parent)
                file.close()
                os.replace(source, last, src_dir_fd=parent, dst_dir_fd=parent)

        return write


def _open_unnamed(parent: int | None) -> int | None:
    """Open a file that has no name yet, so that nothing is left if this process is killed while it writes."""
    if parent is not None and hasattr(os, "O_TMPFILE"):
        with suppress(OSError):  # Not every file system has them.
            return os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o600, dir_fd=parent)
    return None
