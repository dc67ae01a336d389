"""How a helper writes a file at any path, and leaves nothing unfinished however it is stopped."""

import errno
import mmap
import os
import stat
from collections.abc import Callable, Iterable

from fumehood.guest import paths, replacement
from fumehood.guest.minimal_imports import signal
from fumehood.guest.replacement import Owner, Replacement
from fumehood.guest.users import User

Content = Iterable[bytes | bytearray]
Amend = Callable[[int], None] | None  # Changes an open file's metadata further.

_WRITING = os.O_WRONLY | os.O_NONBLOCK
_NOTE_SIZE = 8192


class _State:
    note: mmap.mmap | None = None
    is_stoppable = True


def new_note() -> mmap.mmap:
    """Return memory that the agent shares with its next helper, which keeps its temporary file's path there."""
    _State.note = mmap.mmap(-1, _NOTE_SIZE)
    return _State.note


def read_note(note: mmap.mmap) -> str:
    with note:
        return os.fsdecode(note[:].partition(b"\0")[0])


def _write_note(path: str) -> None:
    if _State.note and len(data := os.fsencode(path) + b"\0") <= _NOTE_SIZE:
        _State.note[: len(data)] = data


def set_stoppable(is_stoppable: bool) -> None:
    """The agent stops a writer with SIGTERM. Hold that back during work that cannot block and must not be cut short."""
    if is_stoppable != _State.is_stoppable:
        signal.pthread_sigmask(signal.SIG_UNBLOCK if is_stoppable else signal.SIG_BLOCK, [signal.SIGTERM])
        _State.is_stoppable = is_stoppable


def write(
    path: str, content: Content, user: User, mode: int | None, *, take: bool = False, amend: Amend = None
) -> None:
    """Write as a shell's `>` does, but replace a regular file only at the end. With `take`, it passes to `user`."""
    paths.make_directories(os.path.dirname(path), user)
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    real, owner = os.path.realpath(path), user.owner if take or not old else None
    is_replaceable = not old or (stat.S_ISREG(old.st_mode) and _is_at(real, old))
    if not (is_replaceable and replace(real, content, owner, mode, inherits=bool(old), amend=amend)):
        write_in_place(path, content, owner, mode, os.O_TRUNC, amend)


def _is_at(path: str, status: os.stat_result) -> bool:
    """A link in /proc can lead to a file that has no name here."""
    return os.path.lexists(path) and os.path.samestat(os.lstat(path), status)


def replace(
    path: str, content: Content, owner: Owner | None, mode: int | None, *, inherits: bool, amend: Amend = None
) -> bool:
    """Replace whatever has this name. Return False, and read nothing, if its directory takes no new file."""
    parent, name = os.path.split(path)
    temporary = replacement.temporary_name(exists=inherits or os.path.lexists(path))
    _write_note(os.path.join(parent, temporary))
    directory = new = None
    try:
        directory = os.open(parent or ".", os.O_PATH)
        new = Replacement(directory, name, temporary, lambda: os.open(path, _WRITING))
        _set_metadata(new, path if inherits else None, owner, mode)
        if amend:
            amend(new.fd)
        for piece in content:
            paths.write_all(new.fd, piece)
        set_stoppable(False)
        new.commit(amend)
    except OSError as error:
        if new or error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(error.errno, error.strerror, path) from None
    finally:
        if new:
            new.close()
        if directory is not None:
            os.close(directory)
        _write_note("")
    return new is not None


def _set_metadata(new: Replacement, old: str | None, owner: Owner | None, mode: int | None) -> None:
    if old is None:
        new.set_metadata(None, owner, mode)
        return
    with open(os.open(old, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as file:
        new.set_metadata(file.fileno(), owner, mode)


def write_in_place(
    path: str, content: Content, owner: Owner | None, mode: int | None, flag: int, amend: Amend = None
) -> None:
    set_stoppable(True)
    fd = os.open(path, _WRITING | flag | (os.O_CREAT if owner else 0), 0o600)
    try:
        replacement.set_given(fd, owner, mode)
        if amend:
            amend(fd)
        os.set_blocking(fd, True)  # Only opening must not wait for a named pipe's reader.
        for piece in content:
            set_stoppable(True)
            paths.write_all(fd, piece)
    finally:
        os.close(fd)
