"""A live sandbox's files, exactly as its commands see them."""

import os
import posixpath
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fumehood._util import tasks
from fumehood.agent_client import jobs, listing
from fumehood.agent_client.connection import protocol_error
from fumehood.agent_client.listing import Status
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.values import FileInfo, Stdin, Transfer, kind_of
from fumehood.sandbox.fs import inputs, stdin, trees
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.watch import Watch
from fumehood.wire.frames import Kind

GuestPath = str | os.PathLike[str]
HostPath = str | os.PathLike[str]


class Files:
    """A relative path starts at the sandbox's working directory. What is made belongs to the sandbox's user."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    @asynccontextmanager
    async def _mover(self, path: GuestPath) -> AsyncIterator[tuple[trees.Mover, str]]:
        relative = inputs.guest_path(path, "a path in the sandbox", normalize=False)
        async with self._controller.use() as guest:
            yield trees.Mover(guest, self._controller.settings), posixpath.join(guest.image.workdir, relative)

    async def read(self, path: GuestPath, *, max_bytes: int | None = None) -> bytes:
        """A file's content. `max_bytes` is the sandbox's `max_collect_bytes` unless it is given."""
        most = checks.limit("max_bytes", max_bytes, self._controller.settings.max_collect_bytes)
        content = bytearray()

        def add(kind: int, data: bytes) -> None:
            if kind == Kind.DATA:
                content.extend(data)
                listing.check_size(len(content), most)

        async with self._mover(path) as (mover, path):
            await mover.ask({"op": "read", "path": path}, sink=add, timeout=jobs.patience(most, 0))
        return bytes(content)

    async def read_text(self, path: GuestPath, *, max_bytes: int | None = None) -> str:
        """A file as UTF-8 text, with U+FFFD for bytes that are not."""
        return (await self.read(path, max_bytes=max_bytes)).decode(errors="replace")

    async def write(self, path: GuestPath, content: Stdin, *, mode: int | None = None, append: bool = False) -> None:
        """Write bytes, text or all of an open file, making the directories above it if need be."""
        if mode is not None and (type(mode) is not int or not 0 <= mode <= 0o7777):
            raise InvalidInput(f"mode cannot be {mode!r:.80}", "Give permission bits, such as 0o755.")
        chunks = stdin.chunks(content, "the content")
        async with self._mover(path) as (mover, path):
            await mover.ask({"op": "write", "path": path, "mode": mode, "append": bool(append)}, stdin=chunks)

    async def stat(self, path: GuestPath, *, follow_links: bool = False) -> FileInfo:
        async with self._mover(path) as (mover, path):
            found = await mover.describe({"op": "stat", "path": path, "follow": bool(follow_links)}, 1)
        if "." not in found:
            raise protocol_error("it described no file")
        return _info(path, ".", found["."])

    async def exists(self, path: GuestPath) -> bool:
        async with self._mover(path) as (mover, path):
            return bool(await mover.describe({"op": "scan", "path": path, "named": True}, 1, names=["."]))

    async def list(
        self, path: GuestPath = ".", *, recursive: bool = False, max_files: int | None = None
    ) -> list[FileInfo]:
        """What is in a directory, in order of name."""
        most = checks.limit("max_files", max_files, trees.MAX_FILES)
        async with self._mover(path) as (mover, path):
            found = await mover.describe({"op": "scan" if recursive else "list", "path": path}, most)
        return [_info(path, name, status) for name, status in found.items() if name != "."]

    async def mkdir(self, path: GuestPath) -> None:
        """Make a directory and those above it. It may exist already."""
        async with self._mover(path) as (mover, path):
            await mover.ask({"op": "mkdir", "path": path})

    async def move(self, source: GuestPath, target: GuestPath) -> None:
        """Give a file or a directory the name `target`, in place of any file that has it."""
        async with self._mover(source) as (mover, source), self._mover(target) as (_, target):
            await mover.ask({"op": "move", "path": source, "target": target})

    async def remove(self, path: GuestPath, *, recursive: bool = False) -> None:
        """Remove a file, a link or an empty directory, or with `recursive` any directory."""
        async with self._mover(path) as (mover, path):
            await mover.ask({"op": "remove", "path": path, "recursive": bool(recursive)})

    async def upload(self, source: HostPath, target: GuestPath = ".") -> Transfer:
        """Copy a host directory's contents into `target`, or a file to it, with modes, times and links."""
        top = checks.checked("source", checks.host_path, source)
        tree = await tasks.in_thread(trees.scan_host, top)
        async with self._mover(target) as (mover, target):
            if not stat.S_ISDIR(tree["."].mode):
                there = await mover.describe({"op": "scan", "path": target, "named": True}, 1, names=["."])
                if target.endswith("/") or (there and stat.S_ISDIR(there["."].mode)):
                    target = posixpath.join(target, top.name)
            return await mover.send(top, tree, target)

    async def download(
        self,
        source: GuestPath,
        target: HostPath,
        *,
        git: bool = False,
        max_bytes: int | None = None,
        max_files: int | None = None,
    ) -> Transfer:
        """Copy a directory's contents into `target` on the host, or a file to it, with modes, times and links.

        `.git` paths come only with `git`, since git on the host would run what the sandbox put there.
        """
        most_bytes = checks.limit("max_bytes", max_bytes, trees.MAX_BYTES)
        most_files = checks.limit("max_files", max_files, trees.MAX_FILES)
        async with self._mover(source) as (mover, source):
            local = checks.checked("target", checks.host_path, target)
            return await mover.fetch(source, local, most_bytes, most_files, git=bool(git))

    def watch(self, path: GuestPath = ".", *, recursive: bool = True) -> Watch:
        """Changes to a file or under a directory. Await it, or enter it as a context, to start watching."""
        return Watch(self._controller, inputs.guest_path(path, "a path to watch"), bool(recursive))


def _info(top: str, name: str, status: Status) -> FileInfo:
    return FileInfo(
        path=posixpath.normpath(f"{top}/{name}"),
        kind=kind_of(status.mode),
        size=status.size,
        mode=stat.S_IMODE(status.mode),
        mtime_ns=status.mtime_ns,
        uid=status.uid,
        gid=status.gid,
        target=status.target,
    )
