"""The host's directory. Nothing here follows a link, and whatever is replaced or deleted goes into the history."""

import asyncio
import errno
import hashlib
import os
import re
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import FileStatus, is_safe
from fumehood.agent_client.sinks import Tree
from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.sandbox.workspace.baseline import Baseline, Content, content_of, digest_of
from fumehood.sandbox.workspace.history import History
from fumehood.sandbox.workspace.sync import rules
from fumehood.sandbox.workspace.sync.side import Failures, Side
from fumehood.wire.session import LARGE_CHUNK

if TYPE_CHECKING:
    from fumehood.guest.directory_watch import DirectoryWatch

# Another machine can change these file systems, and the kernel then sends no event.
_SHARED = re.compile(r"nfs.*|cifs|smb.*|9p|virtiofs|fuse\..*|ceph|lustre|vboxsf|fakeowner")
# A file this young may change again with no change of status, on the coarsest file systems.
_RACY_NS = 2 * 10**9


class HostSide(Side):
    _is_host = True

    def __init__(self, baseline: Baseline, shared: rules.Rules, history: History, stack: ExitStack) -> None:
        super().__init__(baseline.host_seen, shared)
        self._top, self._history, self._ignore_files = baseline.source, history, shared.on_host
        self._directory = stack.enter_context(SafeDirectory(baseline.source))
        self._racy = {
            name for name, (status, _) in self.seen.items() if baseline.read_at_ns - status.ctime_ns < _RACY_NS
        }
        self._from_sandbox: set[str] = set()  # These hold what the sandbox wrote, rather than a person's work.
        self._watch = _open_watch(baseline.source, stack)
        self.is_watched = bool(self._watch)

    def on_events(self, wake: Callable[[], None], stack: ExitStack) -> None:
        def on_readable() -> None:
            self.take_events()
            wake()

        if self._watch:
            loop = asyncio.get_running_loop()
            loop.add_reader(self._watch.fd, on_readable)
            stack.callback(loop.remove_reader, self._watch.fd)

    def take_events(self) -> None:
        if self._watch:
            self._watch.read(self.dirty)

    async def _statuses(self, names: Iterable[str]) -> Tree:
        return {name: status for name in names if is_safe(name) and (status := self._directory.status(name))}

    async def _list(self, directories: list[str]) -> tuple[Tree, Failures]:
        return await tasks.in_thread(self._list_now, directories)

    def _list_now(self, directories: list[str]) -> tuple[Tree, Failures]:
        found, failed = Tree(), Failures()
        for name in directories:
            try:
                with self._directory.directory(name) as handle:
                    self._add_watch(name, handle)
                    prefix, fd = "" if name == "." else f"{name}/", handle if isinstance(handle, int) else None
                    for child in filter(lambda child: is_safe(prefix + child), os.listdir(handle)):
                        with suppress(FileNotFoundError):
                            path = child if fd is not None else os.path.join(str(handle), child)
                            found[prefix + child] = FileStatus.of(path, dir_fd=fd)
            except OSError as error:
                failed[name] = error.errno or errno.EIO
        return found, failed

    def _add_watch(self, name: str, handle: int | str) -> None:
        try:
            if self._watch and self.is_watched:
                self._watch.add(name, f"/proc/self/fd/{handle}")
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.ENOMEM):
                raise
            self.is_watched = False
            cause = f"{self._top} has more directories than this user may watch, so each command now scans it"
            progress.log.warning("%s. Raise the sysctl fs.inotify.max_user_watches, or ignore more.", cause)

    async def _read_rules(self, files: Tree) -> None:
        for name, status in files.items():
            with suppress(OSError), self._directory.read(name) as file:
                is_from_sandbox = name in self._from_sandbox and self.seen[name][0] == status
                data = file.read(rules.MAX_BYTES + 1 if is_from_sandbox else -1)
                self._rules.set_on_host(name, data, is_from_sandbox=is_from_sandbox)

    def _is_known(self, name: str, status: FileStatus, *, had_event: bool) -> bool:
        return super()._is_known(name, status, had_event=had_event or name in self._racy)

    async def _hash(self, files: Tree) -> tuple[Mapping[str, tuple[FileStatus, Content]], Failures]:
        is_small = sum(status.size + 4096 for status in files.values()) < 1 << 16  # Then a thread would take longer.
        return self._hash_now(files) if is_small else await tasks.in_thread(self._hash_now, files)

    def _hash_now(self, files: Tree) -> tuple[Mapping[str, tuple[FileStatus, Content]], Failures]:
        hashed, failed = {}, Failures()
        for name, status in files.items():
            (self._racy.add if time.time_ns() - status.ctime_ns < _RACY_NS else self._racy.discard)(name)
            try:
                hashed[name] = status, content_of(status, self._digest(name, status.size))
            except OSError as error:
                failed[name] = error.errno or errno.EIO
                continue
            if hashed[name][1] != self.content(name):
                self._from_sandbox.discard(name)
        return hashed, failed

    def _pieces(self, name: str, size: int) -> Iterator[bytes]:
        """Yield no more than `size` bytes, so that a file which keeps growing can be synced too."""
        with self._directory.read(name) as file:
            while size and (piece := file.read(min(size, LARGE_CHUNK))):
                size -= len(piece)
                yield piece

    def _digest(self, name: str, size: int) -> str:
        digest = hashlib.sha256()
        for piece in self._pieces(name, size):
            digest.update(piece)
        return digest.hexdigest()

    def read(self, name: str) -> Iterator[bytes]:
        """Yield a file as it was last seen. If it has changed since, its last piece is held back."""
        status, content = self.seen[name]
        left, digest = status.size, hashlib.sha256()
        with suppress(OSError):
            for piece in self._pieces(name, left):
                left -= len(piece)
                digest.update(piece)
                if left or digest.hexdigest() == content.identity:
                    yield piece

    def remove(self, name: str) -> None:
        if self.seen[name][1].kind == stat.S_IFDIR:
            self._directory.remove(name, is_directory=True)
        else:
            self._check_unchanged(name)
            self._history.note(
                old := self._history.new_path(), name, "deleted", is_yours=name not in self._from_sandbox
            )
            self._directory.move_out(name, old)
            self._keep_or_undo(name, old, lambda: self._directory.move_in(old, name))
        self.record(name, None, None)
        self._from_sandbox.discard(name)

    def put(self, name: str, content: Content, staged: Path | None) -> None:
        """Give a name its new content. A regular file's is `staged` in the history's directory."""
        if content.kind == stat.S_IFDIR:
            self._directory.create_directory(name)
            return self.record(name, self._directory.status(name), content)
        if staged is None:
            (staged := self._history.new_path()).symlink_to(content.identity)
        new, inode = FileStatus.of(staged), staged.lstat().st_ino
        try:
            if name in self.seen:
                self._check_unchanged(name)
                self._history.note(staged, name, "replaced", is_yours=name not in self._from_sandbox)
                self._directory.exchange(staged, name)
                self._keep_or_undo(name, staged, lambda: self._directory.exchange(staged, name))
            else:
                self._history.note(staged, name, "created", is_yours=False)
                self._directory.move_in(staged, name)
        except OSError:
            if os.path.lexists(staged) and staged.lstat().st_ino == inode:  # Otherwise it is the person's file.
                staged.unlink()
            raise
        now = self._directory.status(name)
        self.record(name, now if now and now[:3] == new[:3] else new, content)
        self._from_sandbox.add(name)
        return None

    def _check_unchanged(self, name: str) -> None:
        if self._directory.status(name) != self.seen[name][0]:
            raise OSError(errno.ESTALE, "it has changed")

    def _keep_or_undo(self, name: str, old: Path, undo: Callable[[], None]) -> None:
        """Put back a file that has just been moved into the history, if a person changed it or is about to."""
        status = FileStatus.of(old)
        is_file = stat.S_ISREG(status.mode)
        is_open = is_file and _is_open_for_writing(old)
        if is_open or content_of(status, digest_of(old.open("rb")) if is_file else "") != self.seen[name][1]:
            undo()
            raise OSError(errno.ETXTBSY if is_open else errno.ESTALE, "it has changed")
        self._history.kept(old, is_yours=name not in self._from_sandbox)


def _is_open_for_writing(path: Path) -> bool:
    """Linux grants a read lease only on a file that no process has open for writing."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # The default signal for a broken lease would be fatal.
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def _open_watch(top: Path, stack: ExitStack) -> "DirectoryWatch | None":
    if sys.platform != "linux" or _SHARED.fullmatch(_file_system(top)):
        return None
    from fumehood.guest import directory_watch, linux

    try:
        stack.callback(os.close, fd := linux.inotify())
    except OSError as error:
        progress.log.warning("%s cannot be watched, so each command scans it: %s", top, error)
        return None
    return directory_watch.DirectoryWatch(fd)


def _file_system(path: Path) -> str:
    device = os.stat(path).st_dev
    mounts = Path("/proc/self/mountinfo").read_text(errors="replace")
    found = re.search(rf"(?m)^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - (\S+)", mounts)
    return found[1] if found else ""
