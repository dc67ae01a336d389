"""The sandbox's copy. A file's content is learnt by fetching it, which also stages it for the host."""

import errno
import hashlib
import os
import posixpath
import stat
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree
from fumehood.agent_client.sync import Reply, Step, SyncClient
from fumehood.sandbox.fs import trees
from fumehood.sandbox.workspace.baseline import Baseline, Content, content_of
from fumehood.sandbox.workspace.history import History
from fumehood.sandbox.workspace.sync import rules
from fumehood.sandbox.workspace.sync.side import MAY_BE_OPEN, RACES, Failures, Side

_MAX_NEW_IGNORE_BYTES = 4 * rules.MAX_BYTES  # In one round.


class _Staged:
    def __init__(self, path: Path, status: FileStatus, on_finished: Callable[["_Staged"], None]) -> None:
        self.path, self.status, self.digest, self.error = path, status, hashlib.sha256(), 0
        self._on_finished = on_finished
        self._file = open(path, "xb", buffering=0)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        self.digest.update(data)
        try:
            while data and not self.error:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.error = error.errno or errno.EIO

    def finish(self, *, is_whole: bool) -> None:
        self._file.close()
        self.error = self.error or (0 if is_whole else errno.ESTALE)
        self.path.chmod(self.status.mode & 0o777)
        os.utime(self.path, ns=(self.status.mtime_ns,) * 2)
        self._on_finished(self)


class GuestSide(Side):
    """The files that it fetches may come to `max_bytes` in all, and be `max_files`."""

    client: SyncClient

    def __init__(self, baseline: Baseline, shared: rules.Rules, history: History, max_bytes: int) -> None:
        super().__init__(baseline.seen, shared)
        self._baseline, self._history, self._max_bytes = baseline, history, max_bytes
        self.max_files = len(baseline.synced) + trees.MAX_FILES
        self.staged: dict[str, Path] = {}
        self.has_moved_head = False
        self.unfetched: set[str] = set()  # These have changed, but could not be read.
        self._room = 0  # How many more paths this round may list.
        self._reported: Tree = {}
        self._spare_bytes = 0  # At least this much more fits on the host.
        self._ignore_files, self._ignore_statuses, self._ignore_room = shared.in_guest, Tree(), 0
        # git appends to a file in each of these whenever its HEAD moves.
        self._reflogs = tuple(posixpath.normpath(f"{name}/.git/logs") for name in baseline.repositories)

    async def use(self, client: SyncClient) -> None:
        """Go on with a new helper, which knows nothing of what has happened so far."""
        self.client, self.has_moved_head = client, hasattr(self, "client")
        self.rescan()
        await client.list_directories(self._reflogs, lambda *_: False, 0)

    def take_events(self) -> None:
        self.is_watched = self.client.watches_everything
        for name, (flags, status) in self.client.changes.items():
            self.has_moved_head |= name == "." or name.startswith(self._reflogs)
            self._reported.pop(name, None)
            if status:
                self._rules.note_repository(name)
            is_echo = status and not stat.S_ISDIR(status.mode) and self._is_known(name, status, had_event=True)
            if name in self.dirty or not (is_echo or trees.is_git(name)):
                self.dirty[name] = flags | self.dirty.get(name, 0) & ~MAY_BE_OPEN
                if status:
                    self._reported[name] = status
        self.client.changes.clear()

    async def _statuses(self, names: Iterable[str]) -> Tree:
        found = {name: self._reported[name] for name in names if name in self._reported}
        self._reported = {name: status for name, status in self._reported.items() if name in self.dirty}
        return found

    async def _list(self, directories: list[str]) -> tuple[Tree, Failures]:
        self._room -= len(directories)
        reply = await self.client.list_directories(directories, self._keeps, self._room)
        self._room -= sum(not stat.S_ISDIR(status.mode) for status in reply.files.values())
        return reply.files, reply.failed

    async def _read_rules(self, files: Tree) -> None:
        new = Tree()
        for name, status in files.items():
            is_read = name in self._ignore_files and self._ignore_statuses.get(name) == status
            is_copy = name not in self._ignore_files and name in self.seen and self.seen[name][0] == status
            if not is_read and not is_copy and status.size + 256 <= self._ignore_room:
                self._ignore_room -= status.size + 256
                new[name] = status
        for name, (status, _) in (await self._fetch(new))[0].items():
            self.staged[name].chmod(0o600)
            self._rules.set_in_guest(name, (staged := self.staged.pop(name)).read_bytes())
            staged.unlink()
            self._ignore_statuses[name] = status
        self._ignore_statuses = {name: self._ignore_statuses[name] for name in self._ignore_files}

    def start_observing(self) -> None:
        self._room, self._ignore_room = self.max_files, _MAX_NEW_IGNORE_BYTES

    def record(self, name: str, status: FileStatus | None, content: Content | None) -> None:
        super().record(name, status, content)
        self._rules.drop(self._ignore_files, [name])

    def _is_invisible(self, name: str, status: FileStatus) -> bool:
        return name not in self.seen and self._baseline.is_preexisting(name, status)

    async def _hash(self, files: Tree) -> tuple[Mapping[str, tuple[FileStatus, Content]], Failures]:
        files = {name: status for name, status in files.items() if not self._is_invisible(name, status)}
        fitting = self._that_fit(files)
        hashed, failed = await self._fetch(fitting)
        failed |= dict.fromkeys(files.keys() - fitting.keys(), errno.EDQUOT)
        self.unfetched -= hashed.keys()
        self.unfetched |= {name for name, number in failed.items() if number not in RACES}
        return hashed, failed

    def _that_fit(self, files: Tree) -> Tree:
        """Return the files, smallest first, that keep the host's directory within the limit."""
        on_host, fitting = self._baseline.host_seen, Tree()
        if sum(status.size for status in files.values()) > self._spare_bytes:
            # What the sandbox has deleted is about to go.
            sizes = (
                status.size for name, (status, _) in on_host.items() if stat.S_ISREG(status.mode) and name in self.seen
            )
            self._spare_bytes = self._max_bytes - sum(sizes)
        for name, status in sorted(files.items(), key=lambda each: each[1].size):
            growth = max(0, status.size - (on_host[name][0].size if name in on_host else 0))
            if not growth or growth <= self._spare_bytes:
                self._spare_bytes -= growth
                fitting[name] = status
        return fitting

    async def _fetch(self, files: Tree) -> tuple[dict[str, tuple[FileStatus, Content]], Failures]:
        hashed, failed = {}, Failures()

        def begin(name: str, status: FileStatus) -> _Staged:
            def on_finished(staged: _Staged) -> None:
                if staged.error:
                    failed[name] = staged.error
                else:
                    hashed[name] = status, content_of(status, staged.digest.hexdigest())

            if name in self.staged:
                self.staged[name].unlink()
            self.staged[name] = self._history.new_path()
            return _Staged(self.staged[name], status, on_finished)

        if files:
            failed |= (await self.client.read({name: status.size for name, status in files.items()}, begin)).failed
        for name in failed.keys() & self.staged.keys():
            self.staged.pop(name).unlink()
        return hashed, failed

    def always_keep(self, name: str) -> None:
        self._rules.conflict_copies.add(name)

    def fetch_again(self, name: str) -> None:
        """Have the next round look at a name again, and fetch it if it is a file."""
        self._written.discard(name)
        if name in self.seen and name not in self.dirty:
            self.dirty[name], self._reported[name] = 0, self.seen[name][0]

    def discard_staged(self) -> None:
        while self.staged:
            self.staged.popitem()[1].unlink(missing_ok=True)

    def was(self, name: str) -> FileStatus | None:
        return self.seen[name][0] if name in self.seen else self._baseline.preexisting.get(name)

    async def apply(self, steps: list[Step], wanted: Mapping[str, Content | None]) -> Reply:
        reply = await self.client.apply(steps)
        for step in steps:
            status = reply.files.get(step.name)
            if step.do == "remove" and step.name in reply.removed:
                self.record(step.name, None, None)
                self._baseline.preexisting.pop(step.name, None)
            elif step.do != "remove" and status:
                # If a program has written to it already, the status that is recorded must differ from its next one.
                is_ours = step.do != "write" or not step.new or status[1:3] == step.new[1:3]
                self.record(step.name, status if is_ours else step.new, wanted[step.name])
        return reply
