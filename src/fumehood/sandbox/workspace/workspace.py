"""What a sandbox has changed in its workspace, and writing that back to the host."""

import asyncio
import errno
import hashlib
import posixpath
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Literal

from fumehood._util import tasks
from fumehood.model import checks
from fumehood.model.values import Change, Diff
from fumehood.sandbox.fs import trees
from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.sandbox.fs.trees import Mover, Tree
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.workspace import patches
from fumehood.sandbox.workspace.baseline import Baseline, Content, content_of, digest_of
from fumehood.wire import bundle

MAX_BYTES = 1 << 30


class Workspace:
    """Only files that differ leave the sandbox, and never one that is ignored or under `.git`."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._turn = asyncio.Lock()

    @property
    def _baseline(self) -> Baseline:
        assert self._controller.baseline is not None
        return self._controller.baseline

    async def diff(self, *, max_bytes: int | None = None, max_files: int | None = None) -> Diff:
        """What `apply` would do now."""
        async with self._compared(max_bytes, max_files) as comparison:
            return await tasks.in_thread(comparison.describe)

    async def apply(self, *, max_bytes: int | None = None, max_files: int | None = None) -> Diff:
        """Write the changes to the host. A file that has changed there too is left alone, and is in `conflicts`."""
        async with self._compared(max_bytes, max_files) as comparison:
            return await tasks.in_thread(comparison.apply)

    @asynccontextmanager
    async def _compared(self, max_bytes: int | None, max_files: int | None) -> AsyncIterator["_Comparison"]:
        most_bytes = checks.limit("max_bytes", max_bytes, MAX_BYTES)
        most_files = checks.limit("max_files", max_files, len(self._baseline.agreed) + trees.MAX_FILES)
        async with self._turn, self._controller.use() as guest, self._controller.temporary_directory() as staging:
            mover = Mover(guest, self._controller.settings)
            tree = await self._baseline.scan(mover, most_files)
            with trees.explaining_errors(self._baseline.source), SafeDirectory(self._baseline.source) as host:
                comparison = _Comparison(self._baseline, host, staging)
                await comparison.fetch(mover, tree, most_bytes)
                yield comparison


class _Comparison:
    def __init__(self, baseline: Baseline, host: SafeDirectory, staging: Path) -> None:
        self._baseline, self._host, self._staging = baseline, host, staging
        self._guest: dict[str, Content] = {}
        self._fetched: dict[str, Path] = {}

    async def fetch(self, mover: Mover, tree: Tree, max_bytes: int) -> None:
        agreed, seen, wanted = self._baseline.agreed, self._baseline.seen, {}
        for name, status in tree.items():
            if self._baseline.is_untouched_stranger(name, status):
                continue
            if not stat.S_ISREG(status.mode):
                self._guest[name] = content_of(status)
            elif name in agreed and seen.get(name) == (status, agreed[name]):
                self._guest[name] = agreed[name]
            else:
                wanted[name] = status

        def begin(entry: bundle.Entry) -> Callable[[bytes], None]:
            path, digest = self._staging / str(len(self._fetched)), hashlib.sha256()
            self._fetched[entry.name] = path
            file = unfinished.enter_context(path.open("xb"))

            def write(piece: bytes) -> None:
                file.write(piece)
                digest.update(piece)
                if not piece:
                    unfinished.close()
                    self._guest[entry.name] = content_of(tree[entry.name], digest.hexdigest())
                    seen[entry.name] = tree[entry.name], self._guest[entry.name]

            return write

        with ExitStack() as unfinished:
            await mover.get(self._baseline.target, wanted, max_bytes, begin)

    def _on_the_host(self, name: str) -> Content | None:
        if (status := self._host.status(name)) is None:
            return None
        return content_of(status, digest_of(self._host.read(name)) if stat.S_ISREG(status.mode) else "")

    def _changes(self) -> list[Change]:
        agreed, changes = self._baseline.agreed, []
        for name in sorted(agreed.keys() | self._guest.keys()):
            before, after = agreed.get(name), self._guest.get(name)
            if before != after:
                here = self._on_the_host(name)
                conflict = here != after and (here != before or self._is_blocked(name))
                changes.append(Change(path=name, kind=_kind(before, after), conflict=conflict))
        return changes

    def _is_blocked(self, name: str) -> bool:
        """Whether the host has put a file or a link where a directory above `name` was, or is to be."""
        while name := posixpath.dirname(name):
            status = self._host.status(name)
            if status and not stat.S_ISDIR(status.mode) and self._on_the_host(name) != self._baseline.agreed.get(name):
                return True
        return False

    def describe(self) -> Diff:
        changes = self._changes()
        return self._diff(changes, self._patch(changes))

    def _patch(self, changes: list[Change]) -> str:
        """Against what the host has now."""

        def old(name: str) -> BinaryIO | str | None:
            status = self._host.status(name)
            return status and (self._host.read(name) if stat.S_ISREG(status.mode) else status.target)

        def new(name: str) -> BinaryIO | str | None:
            content = self._guest.get(name)
            return self._fetched[name].open("rb") if name in self._fetched else (content and content.identity) or None

        return patches.joined([change.path for change in changes], old, new)

    def _diff(self, changes: list[Change], patch: str) -> Diff:
        """A directory that came or went with what is in it goes without saying."""
        parents = {posixpath.dirname(change.path) for change in changes}
        told = (each for each in changes if each.path not in parents or each.kind == "modified" or each.conflict)
        return Diff(changes=tuple(told), patch=patch)

    def apply(self) -> Diff:
        changes = self._changes()
        patch, conflicts = self._patch(changes), {change.path for change in changes if change.conflict}
        clear = [change.path for change in changes if not change.conflict]
        for step, names in ((self._take_away, reversed(clear)), (self._put_in, clear)):
            for name in names:
                if name not in conflicts and not step(name):
                    conflicts.add(name)
        changes = [Change(path=each.path, kind=each.kind, conflict=each.path in conflicts) for each in changes]
        return self._diff(changes, patch)

    def _take_away(self, name: str) -> bool:
        before, after = self._baseline.agreed.get(name), self._guest.get(name)
        if before is None or (after and (before.kind == stat.S_IFDIR) == (after.kind == stat.S_IFDIR)):
            return True
        here = self._on_the_host(name)
        if here == before:
            try:
                self._host.remove(name, is_directory=before.kind == stat.S_IFDIR)
            except OSError as error:
                if error.errno != errno.ENOTEMPTY:
                    raise
                if after:
                    return False  # Otherwise it stays, for the host's own files or ignored ones.
        elif here != after:
            return False
        del self._baseline.agreed[name]
        return True

    def _put_in(self, name: str) -> bool:
        if (after := self._guest.get(name)) is None:
            return True
        if (here := self._on_the_host(name)) != after:
            if here != self._baseline.agreed.get(name):  # It has changed in this very moment.
                return False
            with suppress(NotADirectoryError):
                self._write(name, after)
                here = after
        if here == after:
            self._baseline.agreed[name] = after
        return here == after

    def _write(self, name: str, content: Content) -> None:
        if content.kind == stat.S_IFDIR:
            self._host.make_directory(name)
        elif content.kind == stat.S_IFLNK:
            self._host.make_link(name, content.identity)
        else:
            write = self._host.make_file(name, content.mode, self._baseline.seen[name][0].mtime_ns)
            with self._fetched[name].open("rb") as file:
                while piece := file.read(1 << 20):
                    write(piece)
            write(b"")


def _kind(before: Content | None, after: Content | None) -> Literal["added", "modified", "deleted"]:
    return "added" if before is None else "deleted" if after is None else "modified"
