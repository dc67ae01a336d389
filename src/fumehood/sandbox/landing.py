"""A host directory in which a guest chooses the names. No link in it is followed, so nothing lands outside."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from fumehood.sandbox.listing import Status, is_safe, status_of


class Landing:
    """Each method raises OSError if a link or a file stands where a name needs a directory.

    What it makes is never a device, setuid or setgid, and a file appears whole or not at all.
    """

    def __init__(self, root: Path) -> None:
        self._root = os.open(root, os.O_DIRECTORY)
        self._unfinished = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._unfinished.close()
        os.close(self._root)

    @contextmanager
    def _parent(self, name: str, *, make: bool = False) -> Iterator[tuple[int, str]]:
        assert is_safe(name)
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

    def status(self, name: str) -> Status | None:
        with suppress(FileNotFoundError, NotADirectoryError), self._parent(name) as (parent, last):
            return status_of(last, dir_fd=parent)
        return None

    def read(self, name: str) -> BinaryIO:
        with self._parent(name) as (parent, last):
            return open(os.open(last, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent), "rb")

    def remove(self, name: str, *, is_directory: bool) -> None:
        with self._parent(name) as (parent, last):
            (os.rmdir if is_directory else os.unlink)(last, dir_fd=parent)

    def make_directory(self, name: str) -> None:
        with self._parent(f"{name}/_", make=True):
            pass

    def finish_directory(self, name: str, mode: int, mtime_ns: int) -> None:
        with self._parent(f"{name}/_") as (directory, _):
            os.fchmod(directory, mode & 0o777 | 0o700)
            os.utime(directory, ns=(mtime_ns, mtime_ns))

    def make_link(self, name: str, target: str) -> None:
        with self._parent(name, make=True) as (parent, last), _replacing(parent, last) as temporary:
            os.symlink(target, temporary, dir_fd=parent)

    def make_file(self, name: str, mode: int, mtime_ns: int | None) -> Callable[[bytes], None]:
        """Returns what takes each piece of its content, and then none."""
        stack = self._unfinished = ExitStack()
        parent, last = stack.enter_context(self._parent(name, make=True))
        temporary, is_whole = _temporary_name(), False

        def settle() -> None:
            try:
                if is_whole:
                    os.replace(temporary, last, src_dir_fd=parent, dst_dir_fd=parent)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(temporary, dir_fd=parent)

        stack.callback(settle)
        fd = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent)
        file = stack.enter_context(open(fd, "wb"))  # noqa: SIM115

        def write(piece: bytes) -> None:
            nonlocal is_whole
            if piece:
                file.write(piece)
                return
            file.flush()
            os.fchmod(fd, stat.S_IMODE(mode) & 0o777)
            if mtime_ns is not None:
                os.utime(fd, ns=(mtime_ns, mtime_ns))
            is_whole = True
            stack.close()

        return write


def _temporary_name() -> str:
    return f".fumehood-{os.urandom(6).hex()}"


@contextmanager
def _replacing(parent: int, name: str) -> Iterator[str]:
    temporary = _temporary_name()
    try:
        yield temporary
        os.replace(temporary, name, src_dir_fd=parent, dst_dir_fd=parent)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary, dir_fd=parent)
