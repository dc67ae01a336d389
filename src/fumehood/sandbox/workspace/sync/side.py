"""What the two sides of a synced workspace have in common: a picture of a tree, which events keep up to date."""

import errno
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree
from fumehood.sandbox.workspace.baseline import Content, content_of
from fumehood.sandbox.workspace.sync.merge import parents
from fumehood.sandbox.workspace.sync.rules import Rules, is_ignore_file

# These are the flags of guest/directory_watch.py, which a client that is not on Linux cannot import.
MAY_BE_OPEN, IS_NEW_DIRECTORY = 1, 2

Failures = dict[str, int]  # Each name's errno.
# These mean only that the file changed meanwhile, so an event for it follows.
RACES = (errno.ESTALE, errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Side(ABC):
    """`seen` has each path's last status and content. `dirty` has the flags of the names that have had events."""

    _is_host = False
    _ignore_files: dict[str, Any]  # This side's table in `Rules`.

    def __init__(self, seen: dict[str, tuple[FileStatus, Content]], rules: Rules) -> None:
        self.seen, self._rules = seen, rules
        self.dirty: dict[str, int] = {".": IS_NEW_DIRECTORY}
        self.is_watched = True  # Otherwise only listing everything finds the changes.
        self._directories = {"."}  # Only their children are synced.
        # These files have a modification time from the other side, so that any later write changes their status.
        self._written: set[str] = set()

    def content(self, name: str) -> Content | None:
        return self.seen[name][1] if name in self.seen else None

    def rescan(self) -> None:
        self.dirty["."] = IS_NEW_DIRECTORY

    @abstractmethod
    def take_events(self) -> None:
        """Add the events that have arrived to `dirty`."""

    @abstractmethod
    async def _statuses(self, names: Iterable[str]) -> Tree:
        """Describe those of the dirty `names` that exist."""

    @abstractmethod
    async def _list(self, directories: list[str]) -> tuple[Tree, Failures]:
        """Watch directories, and describe their children."""

    @abstractmethod
    async def _hash(self, files: Tree) -> tuple[Mapping[str, tuple[FileStatus, Content]], Failures]:
        """Read regular files, and return the status and content that each had then."""

    @abstractmethod
    async def _read_rules(self, files: Tree) -> None:
        """Read those of these ignore files that have changed."""

    def _is_known(self, name: str, status: FileStatus, *, had_event: bool) -> bool:
        """Two writes within one tick of the clock can leave the same status, so an event outweighs it."""
        return name in self.seen and self.seen[name][0] == status and (name in self._written or not had_event)

    def _keeps(self, name: str, status: FileStatus) -> bool:
        is_plain = stat.S_IFMT(status.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        # A rule may match a directory and not a file of the same name.
        is_synced = name in self.seen and _is_directory(self.seen[name][0]) == _is_directory(status)
        return is_plain and (is_synced or self._rules.keeps(name, status, is_on_host=self._is_host))

    async def observe(self, dirty: Mapping[str, int], changed: set[str]) -> Failures:
        """Bring `seen` up to date for these names and below any new directory, and add what differs to `changed`."""
        events = [name for name in dirty if name != "." and _parent(name) in self._directories]
        self._drop_rules(statuses := await self._statuses(events), set(), events)
        found, listed, failed = await self._walk(statuses, dirty)
        emptied = {name for name in events if name in self._directories and not _is_directory(found.get(name))}
        gone = {name for name in events if name not in found and failed.keys().isdisjoint(parents(name))}
        if tops := listed | emptied:
            gone |= {
                name for name in {*self.seen, *self._directories} - {"."} if _is_missing(name, found, tops, failed)
            }
            self._directories -= {name for name in self._directories & found.keys() if not _is_directory(found[name])}
            self._directories -= gone
        updates = {name: (each, content_of(each)) for name, each in found.items() if not stat.S_ISREG(each.mode)}
        files = {name: status for name, status in found.items() if name not in updates}
        unknown = {
            name: each for name, each in files.items() if not self._is_known(name, each, had_event=name in dirty)
        }
        changed |= {name for name in gone if self.seen.pop(name, None)}
        if unknown:
            hashed, unreadable = await self._hash(unknown)
            updates |= hashed
            failed |= unreadable
            self._written -= unknown.keys()
        self._written -= gone
        for name, update in updates.items():
            if not self._is_invisible(name, update[0]):
                changed.update([name] * (self.content(name) != update[1]))
                self.seen[name] = update
        return failed

    def _drop_rules(self, found: Tree, listed: set[str], events: Iterable[str]) -> None:
        expected = [*filter(is_ignore_file, events), *(name for name in self._ignore_files if _parent(name) in listed)]
        self._rules.drop(self._ignore_files, (name for name in expected if not _has_rules(name, found.get(name))))

    def _is_invisible(self, name: str, status: FileStatus) -> bool:
        return False

    async def _walk(self, level: Tree, dirty: Mapping[str, int]) -> tuple[Tree, set[str], Failures]:
        """Return the paths that are synced, the directories that were listed for them, and what could not be."""
        found, listed, failed, pending = Tree(), set[str](), Failures(), ["."] if "." in dirty else []
        # A name below a directory that is about to be listed, or is no longer one, says nothing by itself.
        replaced = {name for name in dirty if dirty[name] & IS_NEW_DIRECTORY or not _is_directory(level.get(name))}
        level = {name: each for name, each in level.items() if not pending and replaced.isdisjoint(parents(name))}
        while level or pending:
            # Tools put an ignore file in the directories that they make, such as `.venv`, so those come first.
            await self._read_rules({name: each for name, each in level.items() if _has_rules(name, each)})
            for name, status in level.items():
                if self._keeps(name, status):
                    found[name] = status
                    is_new = _parent(name) in listed or dirty[name] & IS_NEW_DIRECTORY or name not in self._directories
                    if stat.S_ISDIR(status.mode) and is_new:
                        pending.append(name)
            level, unlisted = await self._list(pending) if pending else ({}, {})
            failed |= unlisted
            self._directories = self._directories - unlisted.keys() | {"."} if unlisted else self._directories
            self._directories.update(set(pending) - unlisted.keys())
            self._drop_rules(level, set(pending), ())
            listed.update(pending)
            pending = []
        return found, listed, failed

    def record(self, name: str, status: FileStatus | None, content: Content | None) -> None:
        """Take note of a change that the synchronizer has made on this side."""
        if status and content:
            self.seen[name] = status, content
            self._written.add(name)
        else:
            self.seen.pop(name, None)
            self._written.discard(name)


def _parent(name: str) -> str:
    return name.rpartition("/")[0] or "."


def _has_rules(name: str, status: FileStatus | None) -> bool:
    return bool(status and is_ignore_file(name) and stat.S_ISREG(status.mode))


def _is_directory(status: FileStatus | None) -> bool:
    return bool(status and stat.S_ISDIR(status.mode))


def _is_missing(name: str, found: Tree, tops: set[str], failed: Failures) -> bool:
    """Return whether a name would have been found if it were there. A directory that failed is not taken as empty."""
    if name in found:
        return False
    above = [*parents(name), "."]
    return not tops.isdisjoint(above) and failed.keys().isdisjoint(above)
