"""SFTP over the sandbox's file operations.

An open file is a temporary file on the host, since SFTP reads and writes at any offset. It is fetched as it is
opened, and replaces the sandbox's file when it is closed, so a transfer that is cut leaves the old file whole.
"""

import errno
import os
import posixpath
import stat
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import asyncssh
from asyncssh import SFTPAttrs, SFTPName

from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import check_size
from fumehood.model.errors import FumehoodError, NotFound
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.fs import stdin, trees
from fumehood.sandbox.lifecycle.controller import Controller


@dataclass
class _OpenFile:
    path: str
    content: IO[bytes]
    is_changed: bool = False
    appends: bool = False
    attributes: list[SFTPAttrs] = field(default_factory=list)  # To set once it has been written.
    mode: int | None = None


def _attributes(status: FileStatus) -> SFTPAttrs:
    seconds = min(max(status.mtime_ns // 10**9, 0), (1 << 32) - 1)
    return SFTPAttrs(
        size=status.size, uid=status.uid, gid=status.gid, permissions=status.mode, atime=seconds, mtime=seconds
    )


class SftpServer(asyncssh.SFTPServer):
    """Every method that the base class would serve from the host's own files is replaced or refused."""

    def __init__(self, channel: Any, controller: Controller, user: str | None, workdir: str) -> None:
        super().__init__(channel)
        self._controller, self._user, self._workdir = controller, user or controller.options.user, workdir

    def _path(self, path: bytes) -> str:
        return posixpath.normpath(posixpath.join(self._workdir, os.fsdecode(path)))

    @asynccontextmanager
    async def _files(self) -> AsyncIterator[FileClient]:
        try:
            async with self._controller.use() as guest:
                yield guest.files(self._user, "/")
        except NotFound as error:
            raise asyncssh.SFTPNoSuchFile(error.cause) from None
        except FumehoodError as error:
            raise asyncssh.SFTPFailure(error.cause) from None

    async def _run(self, *argv: str) -> bytes:
        """Run a program for what the agent has no request for."""
        request = self._controller.request(program.from_command(argv), {"user": self._user, "timeout": 600})
        async with self._files():
            result = await runner.execute(self._controller.use(), request)
        if not result.ok:
            raise asyncssh.SFTPFailure(result.stderr.strip()[:500])
        return result.stdout_bytes

    async def open(self, path: bytes, pflags: int, attrs: SFTPAttrs) -> _OpenFile:
        file = _OpenFile(self._path(path), tempfile.TemporaryFile(), appends=bool(pflags & asyncssh.FXF_APPEND))  # noqa: SIM115

        async def add(data: bytes) -> None:
            check_size(file.content.tell() + len(data), trees.MAX_BYTES)
            file.content.write(data)

        async with self._files() as files:
            exists = bool(await files.probe(file.path, ["."]))
            if exists and pflags & asyncssh.FXF_EXCL:
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
            if not exists and pflags & asyncssh.FXF_CREAT:
                await files.stat(posixpath.dirname(file.path), follow=True)
                file.mode = None if attrs.permissions is None else attrs.permissions & 0o755
            elif not (exists and pflags & asyncssh.FXF_TRUNC):
                await files.read_into(file.path, add)
                return file
        file.is_changed = True
        return file

    def read(self, file_obj: Any, offset: int, size: int) -> bytes:
        file_obj.content.seek(offset)
        return bytes(file_obj.content.read(size))

    def write(self, file_obj: Any, offset: int, data: bytes) -> int:
        file_obj.is_changed = True
        file_obj.content.seek(*((0, os.SEEK_END) if file_obj.appends else (offset,)))
        return int(file_obj.content.write(data))

    async def close(self, file_obj: Any) -> None:
        """asyncssh also closes the files of a session that was cut, and those must not be saved."""
        with file_obj.content:
            if not self.channel.is_closing() and not self._has_ended():
                await self.fsync(file_obj)

    def _has_ended(self) -> bool:
        return bool(self.channel._recv_state != "open")  # The client has sent its end of file.

    async def fsync(self, file_obj: Any) -> None:
        if file_obj.is_changed:
            file_obj.content.seek(0)
            async with self._files() as files:
                await files.write(file_obj.path, stdin.chunks(file_obj.content), mode=file_obj.mode)
            file_obj.is_changed = False
        while file_obj.attributes:
            await self.setstat(os.fsencode(file_obj.path), file_obj.attributes.pop(0))

    async def fstat(self, file_obj: Any) -> SFTPAttrs:
        if not file_obj.is_changed:
            return await self.stat(os.fsencode(file_obj.path))
        return SFTPAttrs(
            size=file_obj.content.seek(0, os.SEEK_END), permissions=stat.S_IFREG | (file_obj.mode or 0o644)
        )

    def fsetstat(self, file_obj: Any, attrs: SFTPAttrs) -> None:
        if attrs.size is not None:
            file_obj.content.truncate(attrs.size)
            file_obj.is_changed, attrs.size = True, None
        file_obj.attributes.append(attrs)

    async def setstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        if attrs.size is not None:
            await self._run("truncate", "-s", str(attrs.size), self._path(path))
        if attrs.uid is not None:
            await self._run("chown", f"{attrs.uid}:{attrs.gid}", self._path(path))
        if attrs.permissions is not None:
            await self._run("chmod", f"{stat.S_IMODE(attrs.permissions):o}", self._path(path))
        if attrs.mtime is not None:
            await self._run("touch", "-c", "-d", f"@{attrs.mtime}", self._path(path))

    async def stat(self, path: bytes) -> SFTPAttrs:
        async with self._files() as files:
            return _attributes(await files.stat(self._path(path), follow=True))

    async def lstat(self, path: bytes) -> SFTPAttrs:
        async with self._files() as files:
            return _attributes(await files.stat(self._path(path)))

    async def scandir(self, path: bytes) -> AsyncIterator["SFTPName[bytes]"]:
        async with self._files() as files:
            found = await files.list_directory(self._path(path), trees.MAX_FILES)
        for name, status in found.items():
            yield SFTPName(os.fsencode(name), attrs=_attributes(status))

    def format_user(self, uid: int | None) -> str:
        return str(uid)  # The base class would look the number up on the host.

    def format_group(self, gid: int | None) -> str:
        return str(gid)

    async def realpath(self, path: bytes) -> bytes:
        return os.fsencode(self._path(path))

    async def readlink(self, path: bytes) -> bytes:
        async with self._files() as files:
            if (target := (await files.stat(self._path(path))).target) is None:
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        return os.fsencode(target)

    async def mkdir(self, path: bytes, attrs: SFTPAttrs) -> None:
        async with self._files() as files:
            if await files.probe(self._path(path), ["."]):
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
            await files.mkdir(self._path(path))

    async def remove(self, path: bytes) -> None:
        async with self._files() as files:
            await files.remove(self._path(path))

    rmdir = remove

    async def posix_rename(self, oldpath: bytes, newpath: bytes) -> None:
        async with self._files() as files:
            await files.move(self._path(oldpath), self._path(newpath))

    async def rename(self, oldpath: bytes, newpath: bytes) -> None:
        async with self._files() as files:
            if await files.probe(self._path(newpath), ["."]):
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
        await self.posix_rename(oldpath, newpath)

    async def symlink(self, oldpath: bytes, newpath: bytes) -> None:
        await self._run("ln", "-s", "--", os.fsdecode(oldpath), self._path(newpath))

    async def link(self, oldpath: bytes, newpath: bytes) -> None:
        await self._run("ln", self._path(oldpath), self._path(newpath))

    def exit(self) -> None:
        """asyncssh sends no exit status, and without one scp fails after it has copied everything."""
        self.channel.exit(0)

    def _refuse(self, *_: Any) -> Any:
        raise asyncssh.SFTPOpUnsupported("a sandbox does not support this")

    map_path = open56 = lsetstat = statvfs = fstatvfs = lock = unlock = _refuse  # type: ignore[assignment]
