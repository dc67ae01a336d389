"""The files that sandboxes have replaced or deleted in a synced directory.

An old file is never copied: it is renamed into the history, in the same step in which the new one takes its name. So
the history must be on the directory's file system. It is in the store if that is, or else in the directory itself.
Each sandbox has a directory there, with numbered versions and a journal whose lines are written before each step.
"""

import errno
import hashlib
import itertools
import json
import os
import shutil
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self

from fumehood._util import locks
from fumehood.model.errors import InvalidInput

IN_THE_DIRECTORY = ".fumehood-history"
KEPT_DAYS = 30
# These limit the versions that a sandbox wrote itself. A person's own versions are kept whatever their size.
MAX_BYTES, MAX_VERSIONS = 1 << 30, 100_000

_JOURNAL = "journal.jsonl"

Action = Literal["created", "replaced", "deleted"]


class Version(NamedTuple):
    """One change to `path`. `file` is what was there before, if that is still kept."""

    sandbox: str
    time: float
    path: str
    action: Action
    is_yours: bool
    file: Path | None
    written: list[int] | None  # The inode and the modification time of what the sandbox left there.


def locations(home: Path, top: Path) -> tuple[Path, Path]:
    name = hashlib.sha256(os.fsencode(top.resolve())).hexdigest()[:16]
    return home / "workspaces" / name, top / IN_THE_DIRECTORY


class History:
    """One sandbox's part of the history of `top`. One process at a time can have it open."""

    def __init__(self, home: Path, top: Path, sandbox: str) -> None:
        in_store, inside = locations(home, top)
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        in_store.parent.mkdir(mode=0o700, exist_ok=True)
        self.path = (in_store if _can_rename(in_store.parent, top) else inside) / sandbox
        self._stack = ExitStack()
        self._from_sandbox: deque[tuple[Path, int]] = deque()
        self._size = 0

    def __enter__(self) -> Self:
        self.path.parent.mkdir(mode=0o700, exist_ok=True)
        if self.path.parent.is_symlink():
            raise InvalidInput(f"{self.path.parent} is a link", "Remove it.")
        if self.path.parent.name == IN_THE_DIRECTORY:
            (self.path.parent / ".gitignore").write_text("*\n")
        self.path.mkdir(exist_ok=True)
        with ExitStack() as stack:
            self._journal = stack.enter_context((self.path / _JOURNAL).open("ab", buffering=0))
            if os.name == "posix" and not locks.try_lock(self._journal.fileno()):
                raise InvalidInput(
                    "another process is syncing this directory with this sandbox", "Stop that one first."
                )
            self._journal.write(b"\n")  # This ends a line that was cut short, and marks the directory as in use.
            taken = [int(name) for name in os.listdir(self.path) if name.isdecimal()]
            taken += [number for number, *_ in _lines(self.path)]
            self._numbers = itertools.count(max(taken, default=0) + 1)
            _remove_expired(self.path.parent)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def new_path(self) -> Path:
        if not self.path.is_dir():  # `git clean` may have removed it.
            self._stack.close()
            self._from_sandbox.clear()
            self._size = 0
            self.__enter__()
        return self.path / str(next(self._numbers))

    def note(self, file: Path, name: str, action: Action, *, is_yours: bool) -> None:
        """Record a step that is about to be made. Unless it deletes, `file` now holds the new version."""
        status = None if action == "deleted" else file.lstat()
        line = [int(file.name), time.time(), name, action, is_yours, status and [status.st_ino, status.st_mtime_ns]]
        self._journal.write(json.dumps(line).encode() + b"\n")

    def kept(self, file: Path, *, is_yours: bool) -> None:
        """Take note that `file` now holds an old version, and drop the oldest that are over the limits."""
        if not is_yours:
            self._from_sandbox.append((file, size := file.lstat().st_size))
            self._size += size
        while len(self._from_sandbox) > 1 and (self._size > MAX_BYTES or len(self._from_sandbox) > MAX_VERSIONS):
            oldest, size = self._from_sandbox.popleft()
            oldest.unlink(missing_ok=True)
            self._size -= size


def _can_rename(one: Path, other: Path) -> bool:
    """Two mounts of one file system have the same device. The kernel refuses to cross them before it seeks the file."""
    missing = f".fumehood-{os.urandom(6).hex()}"
    try:
        os.rename(one / missing, other / missing)
    except OSError as error:
        if error.errno == errno.EXDEV:
            return False
    return one.stat().st_dev == other.stat().st_dev


def _remove_expired(parent: Path) -> None:
    for journal in parent.glob(f"*/{_JOURNAL}"):
        with suppress(OSError), journal.open("rb") as file:
            is_old = time.time() - journal.stat().st_mtime > KEPT_DAYS * 86400
            if is_old and (os.name != "posix" or locks.try_lock(file.fileno())):
                shutil.rmtree(journal.parent)


def _lines(directory: Path) -> Iterator[tuple[int, float, str, Action, bool, list[int] | None]]:
    with (directory / _JOURNAL).open("rb") as journal:
        for line in journal:
            with suppress(ValueError, TypeError):
                number, moment, name, action, is_yours, written = json.loads(line)
                yield int(number), float(moment), str(name), action, is_yours, written


def sandboxes(home: Path, top: Path) -> list[Path]:
    """Return the directory of each sandbox that has been synced with `top`, the latest last."""
    journals = [path for parent in locations(home, top) for path in parent.glob(f"*/{_JOURNAL}")]
    return [path.parent for path in sorted(journals, key=lambda path: path.stat().st_mtime_ns)]


def versions(directories: Sequence[Path]) -> list[Version]:
    """Return the changes that were really made, oldest first."""
    found = []
    for directory in directories:
        for number, moment, name, action, is_yours, written in _lines(directory):
            file = directory / str(number)
            status = file.lstat() if os.path.lexists(file) else None
            if not (status and written and status.st_ino == written[0]) and (status or not is_yours):
                found.append(Version(directory.name, moment, name, action, is_yours, status and file, written))
    return sorted(found, key=lambda each: each.time)
