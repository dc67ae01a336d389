"""Serves a volume's files to a VM, which shares no file system with the host. It keeps no state between requests."""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.agent_client.volumes import FileRequest, Reply, status_reply
from fumehood.sandbox.volumes import directory
from fumehood.sandbox.volumes.directory import File, error
from fumehood.sandbox.volumes.space import BLOCK, Space
from fumehood.wire.volume import MAX_CONTENT, UNLINKED

_READS = ("stat", "list", "read", "space", "sync")
_DONE: Reply = {}, b""


class FileServer:
    """Without `space`, the volume is read-only."""

    def __init__(self, path: Path, space: Space | None) -> None:
        self._path, self._space = path, space

    async def answer(self, request: FileRequest, content: bytes) -> Reply:
        if request.op not in _READS and not self._space:
            raise error(errno.EROFS)
        if request.op == "space":
            used, free = await self._space.estimate() if self._space else (0, 0)
            return {"total": used + free, "free": free}, b""
        if self._space and request.op in ("write", "make", "link", "move"):
            # Every request may take a block more than its content, but one that frees space must never be refused.
            await self._space.take(len(content) + BLOCK, is_needed=request.op != "move")
        return await tasks.in_thread(self._perform, request, content)

    def _perform(self, request: FileRequest, content: bytes) -> Reply:
        try:
            if request.op == "make":
                return self._make(request, content)
            with directory.opened(self._path, request.path) as file:
                if request.inode not in (None, file.status.st_ino):
                    raise error(errno.ESTALE)
                if request.op in ("link", "move", "remove"):
                    return self._relink(request, file)
                return _use(request, file, content)
        except FileNotFoundError:
            if request.again and request.op in ("move", "remove"):
                return _DONE
            raise

    def _make(self, request: FileRequest, target: bytes) -> Reply:
        with directory.opened(self._path, _parent_of(request.path)) as parent:
            try:
                file = parent.make(request.path[-1], request.mode or 0, target)
            except FileExistsError:
                if not request.again:
                    raise
                file = parent.child(request.path[-1])
            try:
                return _change(request, file)
            except OSError:
                file.remove()
                raise

    def _relink(self, request: FileRequest, file: File) -> Reply:
        _parent_of(request.path)
        if request.op == "remove":
            self._keep(file, request.keep)
            file.remove()
            return _DONE
        with directory.opened(self._path, _parent_of(to := request.to or [])) as parent:
            if request.op == "link":
                with suppress(*[FileExistsError] * request.again):
                    file.link(parent, to[-1])
                return status_reply(file.refresh(), file.owner())
            if request.keep:
                self._keep(parent.child(to[-1]), request.keep)
            file.move(parent, to[-1])
        return _DONE

    def _keep(self, file: File, name: str | None) -> None:
        if name:
            with directory.opened(self._path, [UNLINKED]) as unlinked:
                with suppress(FileNotFoundError):  # An earlier mount, or an earlier try, may have used the name.
                    unlinked.child(name).remove()
                file.link(unlinked, name)


def _parent_of(path: list[str]) -> list[str]:
    if len(path) < 2:  # The volume's top can be neither moved nor replaced.
        raise error(errno.EBUSY)
    return path[:-1]


def _use(request: FileRequest, file: File, content: bytes) -> Reply:
    match request.op:
        case "read" if file.is_link:
            return {}, file.target()
        case "read":
            return {}, os.pread(file.open(), min(request.size or 0, MAX_CONTENT), request.offset)
        case "write":
            return {"size": os.pwrite(file.open(to_write=True), content, request.offset)}, b""
        case "sync":
            os.fsync(file.open())
            return _DONE
        case "list":
            return _list(file, request.after)
        case "change":
            if request.size is not None:
                os.ftruncate(file.open(to_write=True), request.size)
            return _change(request, file)
    return status_reply(file.status, file.owner())


def _change(request: FileRequest, file: File) -> Reply:
    if request.uid is not None or request.gid is not None:
        uid, gid = file.owner()
        file.set_owner(uid if request.uid is None else request.uid, gid if request.gid is None else request.gid)
    if request.mode is not None:
        file.set_mode(request.mode)
    if request.atime_ns is not None or request.mtime_ns is not None:
        now = file.refresh()
        atime_ns = now.st_atime_ns if request.atime_ns is None else request.atime_ns
        file.set_times(atime_ns, now.st_mtime_ns if request.mtime_ns is None else request.mtime_ns)
    return status_reply(file.refresh(), file.owner())


def _list(file: File, after: str) -> Reply:
    entries, room = [], MAX_CONTENT
    for entry in sorted((each for each in file.entries() if each.name > after), key=lambda each: each.name):
        if (room := room - len(ascii(entry.name)) * 2 - 40) < 0:
            break
        kinds = {stat.S_IFDIR: entry.is_dir, stat.S_IFREG: entry.is_file}
        kind = next((kind for kind, test in kinds.items() if test(follow_symlinks=False)), 0)  # 0 makes the guest ask.
        entries.append((entry.name, entry.inode(), kind))
    return {"entries": entries, "more": room < 0}, b""
