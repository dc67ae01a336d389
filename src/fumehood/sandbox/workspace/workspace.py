"""`Workspace`, and writing a copy's changes back to the host."""

import asyncio
import errno
import hashlib
import io
import os
import posixpath
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.sinks import Tree
from fumehood.config import SandboxOptions
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.values import Change, Diff, SyncReport
from fumehood.sandbox.fs import trees
from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.workspace import patches
from fumehood.sandbox.workspace.baseline import Baseline, Content, content_of, digest_of, kind_of_change
from fumehood.sandbox.workspace.patches import Blob
from fumehood.wire import bundle

if TYPE_CHECKING:
    from fumehood.sandbox.workspace.sync.synchronizer import Synchronizer

MAX_BYTES = 1 << 30


class _Controller(Protocol):
    baseline: Baseline | None
    options: SandboxOptions
    synchronizer: "Synchronizer | None"

    def use(self) -> AbstractAsyncContextManager[Guest]: ...

    def temporary_directory(self) -> AbstractAsyncContextManager[Path]: ...


class Workspace:
    """A sandbox's copy of a host directory. Only changed files come back, and none that is ignored or in `.git`."""

    def __init__(self, controller: _Controller) -> None:
        self._controller = controller
        self._lock = asyncio.Lock()

    @property
    def _baseline(self) -> Baseline:
        assert self._controller.baseline is not None
        return self._controller.baseline

    async def diff(self, *, max_bytes: int | None = None, max_files: int | None = None) -> Diff:
        """Return the changes that `apply` would make now."""
        async with self._compare(max_bytes, max_files) as comparison:
            return await tasks.in_thread(comparison.describe)

    async def apply(self, *, max_bytes: int | None = None, max_files: int | None = None) -> Diff:
        """Write the changes to the host. A file that changed there too is left alone, and listed in `conflicts`."""
        async with self._compare(max_bytes, max_files) as comparison:
            return await tasks.in_thread(comparison.apply)

    async def sync(self, *, max_files: int | None = None) -> SyncReport:
        """Bring a synced workspace in step now, and return what has moved since the last such call.

        Every command does the same by itself. `max_files` raises the limit on the workspace's files from now on.
        """
        if not (synchronizer := self._controller.synchronizer):
            raise InvalidInput("this workspace is a copy", "Use apply(), or make the sandbox with sync=True.")
        most = None if max_files is None else checks.checked("max_files", checks.file_count, max_files)
        async with self._controller.use() as guest:
            return await synchronizer.sync(guest, most)

    async def fetch_commits(self, branch: str, *, force: bool = False, max_bytes: int | None = None) -> str:
        """Make the sandbox's HEAD a branch of the host's repository, and return that commit's id.

        An existing branch only moves forward, unless `force` is set. The host's files, index and HEAD stay as they are.
        """
        from fumehood.sandbox.workspace import commits

        most, baseline = checks.limit("max_bytes", max_bytes, commits.MAX_BYTES), self._baseline
        async with self._controller.use() as guest, self._controller.temporary_directory() as directory:
            await commits.save(guest, self._controller.options, baseline, directory, most)
            return await tasks.in_thread(lambda: commits.fetch(directory, baseline.repositories, branch, force=force))

    @asynccontextmanager
    async def _compare(self, max_bytes: int | None, max_files: int | None) -> AsyncIterator["_Comparison"]:
        if self._controller.synchronizer:
            raise InvalidInput("this workspace is synced, so its changes are already on the host", "Use git diff.")
        most_bytes = checks.limit("max_bytes", max_bytes, MAX_BYTES)
        most_files = checks.limit("max_files", max_files, len(self._baseline.synced) + trees.MAX_FILES)
        async with self._lock, self._controller.use() as guest, self._controller.temporary_directory() as staging:
            client = guest.files(self._controller.options.user)
            tree = await self._baseline.scan(client, most_files)
            with trees.explaining_errors(self._baseline.source), SafeDirectory(self._baseline.source) as host:
                comparison = _Comparison(self._baseline, host, staging)
                await comparison.fetch(client, tree, most_bytes)
                yield comparison


class _Comparison:
    def __init__(self, baseline: Baseline, host: SafeDirectory, staging: Path) -> None:
        self._baseline, self._host, self._staging = baseline, host, staging
        self._guest: dict[str, Content] = {}
        self._fetched: dict[str, Path] = {}

    async def fetch(self, client: FileClient, tree: Tree, max_bytes: int) -> None:
        synced, seen, wanted = self._baseline.synced, self._baseline.seen, {}
        for name, status in tree.items():
            if self._baseline.is_preexisting(name, status):
                continue
            if not stat.S_ISREG(status.mode):
                self._guest[name] = content_of(status)
            elif name in synced and seen.get(name) == (status, synced[name]):
                self._guest[name] = synced[name]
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
            await client.get(self._baseline.target, wanted, max_bytes, begin)

    def _host_content(self, name: str) -> Content | None:
        if (status := self._host.status(name)) is None:
            return None
        return content_of(status, digest_of(self._host.read(name)) if stat.S_ISREG(status.mode) else "")

    def _changes(self) -> list[Change]:
        synced, changes = self._baseline.synced, []
        for name in sorted(synced.keys() | self._guest.keys()):
            before, after = synced.get(name), self._guest.get(name)
            if before != after:
                here = self._host_content(name)
                conflict = here != after and (here != before or self._is_blocked(name))
                changes.append(Change(path=name, kind=kind_of_change(before, after), conflict=conflict))
        return changes

    def _is_blocked(self, name: str) -> bool:
        """Return whether the host has put a file or a link where a directory above `name` was, or is to be."""
        while name := posixpath.dirname(name):
            status = self._host.status(name)
            if status and not stat.S_ISDIR(status.mode) and self._host_content(name) != self._baseline.synced.get(name):
                return True
        return False

    def describe(self) -> Diff:
        changes = self._changes()
        return self._diff(changes, self._patch(changes))

    def _patch(self, changes: list[Change]) -> str:
        """Make a diff against what the host has now."""

        def link(target: str) -> Blob:
            return Blob(stat.S_IFLNK, io.BytesIO(os.fsencode(target)))

        def old(name: str) -> Blob | None:
            if (status := self._host.status(name)) and stat.S_ISREG(status.mode):
                return Blob(status.mode, self._host.read(name))
            return link(status.target) if status and status.target else None

        def new(name: str) -> Blob | None:
            if (content := self._guest.get(name)) and name in self._fetched:
                return Blob(content.mode, self._fetched[name].open("rb"))
            return link(content.identity) if content and content.kind == stat.S_IFLNK else None

        return patches.unified_diff([change.path for change in changes], old, new)

    def _diff(self, changes: list[Change], patch: str) -> Diff:
        """Leave out a directory that was added or deleted along with its contents."""
        parents = {posixpath.dirname(change.path) for change in changes}
        shown = (each for each in changes if each.path not in parents or each.kind == "modified" or each.conflict)
        return Diff(changes=tuple(shown), patch=patch)

    def apply(self) -> Diff:
        changes = self._changes()
        patch, conflicts = self._patch(changes), {change.path for change in changes if change.conflict}
        clear = [change.path for change in changes if not change.conflict]
        for step, names in ((self._remove, reversed(clear)), (self._add, clear)):
            for name in names:
                if name not in conflicts and not step(name):
                    conflicts.add(name)
        changes = [Change(path=each.path, kind=each.kind, conflict=each.path in conflicts) for each in changes]
        return self._diff(changes, patch)

    def _remove(self, name: str) -> bool:
        before, after = self._baseline.synced.get(name), self._guest.get(name)
        if before is None or (after and (before.kind == stat.S_IFDIR) == (after.kind == stat.S_IFDIR)):
            return True
        here = self._host_content(name)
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
        del self._baseline.synced[name]
        return True

    def _add(self, name: str) -> bool:
        if (after := self._guest.get(name)) is None:
            return True
        if (here := self._host_content(name)) != after:
            if here != self._baseline.synced.get(name):  # It changed after the comparison.
                return False
            with suppress(NotADirectoryError):
                self._write(name, after)
                here = after
        if here == after:
            self._baseline.synced[name] = after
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
