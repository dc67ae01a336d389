"""What the two sides of a synced workspace have in common: a picture of a tree, which events keep up to date."""

import errno
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree
from fumehood.sandbox.workspace.baseline import Content, content_of
from fumehood.sandbox.workspace.sync.merge import parents
from fumehood.sandbox.workspace.sync.rules import Rules

# These are the flags of guest/directory_watch.py, which a client that is not on Linux cannot import.
MAY_BE_OPEN, IS_NEW_DIRECTORY = 1, 2

Failures = dict[str, int]  # Each name's errno.
# These mean only that the file changed meanwhile, so an event for it follows.
RACES = (errno.ESTALE, errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Observed(NamedTuple):
    changed: set[str]  # The names whose content is no longer what it was.
    failed: Failures


class Side(ABC):
    """`seen` has each path's last status and content. `dirty` has the flags of the names that have had events."""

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

    async def _before_descending(self, found: Tree) -> None:  # noqa: B027
        """Take note of a level of the tree, before it is decided which of its names are synced."""

    def _is_known(self, name: str, status: FileStatus, *, had_event: bool) -> bool:
        """Two writes within one tick of the clock can leave the same status, so an event outweighs it."""
        return name in self.seen and self.seen[name][0] == status and (name in self._written or not had_event)

    def _keeps(self, name: str, status: FileStatus) -> bool:
        is_plain = stat.S_IFMT(status.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        return is_plain and (name in self.seen or self._rules.keeps(name, status))

    async def observe(self, dirty: Mapping[str, int]) -> Observed:
        """Bring `seen` up to date for these names, and for everything below those that are new directories."""
        events = [name for name in dirty if name != "." and _parent(name) in self._directories]
        found, listed, failed = await self._walk(await self._statuses(events), dirty)
        emptied = {name for name in events if name in self._directories and not _is_directory(found.get(name))}
        gone = {name for name in events if name not in found}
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
        if unknown:
            hashed, unreadable = await self._hash(unknown)
            updates |= hashed
            failed |= unreadable
            self._written -= unknown.keys()
        changed = {name for name in gone if self.seen.pop(name, None)}
        self._written -= gone
        for name, update in updates.items():
            if self.content(name) != update[1] and not self._is_invisible(name, update[0]):
                changed.add(name)
            if name in changed or name in self.seen:
                self.seen[name] = update
        return Observed(changed, failed)

    def _is_invisible(self, name: str, status: FileStatus) -> bool:
        return False

    async def _walk(self, level: Tree, dirty: Mapping[str, int]) -> tuple[Tree, set[str], Failures]:
        """Return the paths that are synced, the directories that were listed for them, and what could not be."""
        found, listed, failed, pending = Tree(), set[str](), Failures(), ["."] if "." in dirty else []
        # A name below a directory that is about to be listed, or is no longer one, says nothing by itself.
        replaced = {name for name in dirty if dirty[name] & IS_NEW_DIRECTORY or not _is_directory(level.get(name))}
        level = {name: each for name, each in level.items() if not pending and replaced.isdisjoint(parents(name))}
        while level or pending:
            await self._before_descending(level)
            for name, status in level.items():
                if self._keeps(name, status):
                    found[name] = status
                    is_new = _parent(name) in listed or dirty[name] & IS_NEW_DIRECTORY or name not in self._directories
                    if stat.S_ISDIR(status.mode) and is_new:
                        pending.append(name)
            level, unlisted = await self._list(pending) if pending else ({}, {})
            failed |= unlisted
            self._directories.update(pending)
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


def _is_directory(status: FileStatus | None) -> bool:
    return bool(status and stat.S_ISDIR(status.mode))


def _is_missing(name: str, found: Tree, tops: set[str], failed: Failures) -> bool:
    """Return whether a name would have been found if it were there. A directory that failed is not taken as empty."""
    if name in found:
        return False
    above = [*parents(name), "."]
    return not tops.isdisjoint(above) and failed.keys().isdisjoint(above)
