"""`Files`: a sandbox's files, exactly as its commands see them."""

import os
import posixpath
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.values import FileInfo, Stdin, Transfer, kind_of
from fumehood.sandbox.fs import inputs, stdin, trees
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.watch import Watch

GuestPath = str | os.PathLike[str]
HostPath = str | os.PathLike[str]


@asynccontextmanager
async def resolve(controller: Controller, path: GuestPath) -> AsyncIterator[tuple[FileClient, str]]:
    """Yield a client for the sandbox's user, and `path` made absolute."""
    relative = inputs.guest_path(path, "a path in the sandbox", normalize=False)
    async with controller.synced() as guest:
        yield guest.files(controller.options.user), posixpath.join(guest.image.workdir, relative)


class Files:
    """A sandbox's files. A relative path starts at its working directory, and new files belong to its user."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    async def read(self, path: GuestPath, *, max_bytes: int | None = None) -> bytes:
        """Read a file. `max_bytes` defaults to the sandbox's `max_collect_bytes`."""
        most = checks.limit("max_bytes", max_bytes, self._controller.options.max_collect_bytes)
        async with resolve(self._controller, path) as (client, path):
            return await client.read(path, most)

    async def read_text(self, path: GuestPath, *, max_bytes: int | None = None) -> str:
        """Read a file as UTF-8 text. Bytes that are not valid become U+FFFD."""
        return (await self.read(path, max_bytes=max_bytes)).decode(errors="replace")

    async def write(self, path: GuestPath, content: Stdin, *, mode: int | None = None, append: bool = False) -> None:
        """Write bytes, text or all of an open file. Missing parent directories are created."""
        if mode is not None and (type(mode) is not int or not 0 <= mode <= 0o7777):
            raise InvalidInput(f"mode cannot be {mode!r:.80}", "Give permission bits, such as 0o755.")
        chunks = stdin.chunks(content, "the content")
        async with resolve(self._controller, path) as (client, path):
            await client.write(path, chunks, mode=mode, append=bool(append))

    async def stat(self, path: GuestPath, *, follow_links: bool = False) -> FileInfo:
        """Describe a file. Raises `NotFound` if there is none."""
        async with resolve(self._controller, path) as (client, path):
            return _info(path, ".", await client.stat(path, follow=bool(follow_links)))

    async def exists(self, path: GuestPath) -> bool:
        """Return whether there is a file, a directory or a link at `path`."""
        async with resolve(self._controller, path) as (client, path):
            return bool(await client.probe(path, ["."]))

    async def list(
        self, path: GuestPath = ".", *, recursive: bool = False, max_files: int | None = None
    ) -> list[FileInfo]:
        """List a directory, sorted by name."""
        most = checks.limit("max_files", max_files, trees.MAX_FILES)
        async with resolve(self._controller, path) as (client, path):
            found = await (client.scan(path, most) if recursive else client.list_directory(path, most))
        return [_info(path, name, status) for name, status in found.items() if name != "."]

    async def mkdir(self, path: GuestPath) -> None:
        """Create a directory and its parents. It may exist already."""
        async with resolve(self._controller, path) as (client, path):
            await client.mkdir(path)

    async def move(self, source: GuestPath, target: GuestPath) -> None:
        """Rename a file or a directory to `target`, replacing any file there."""
        async with (
            resolve(self._controller, source) as (client, source),
            resolve(self._controller, target) as (_, target),
        ):
            await client.move(source, target)

    async def remove(self, path: GuestPath, *, recursive: bool = False) -> None:
        """Remove a file, a link or an empty directory. With `recursive`, remove any directory."""
        async with resolve(self._controller, path) as (client, path):
            await client.remove(path, recursive=bool(recursive))

    async def upload(self, source: HostPath, target: GuestPath = ".") -> Transfer:
        """Copy a host directory's contents into `target`, or a file to it, keeping modes, times and links."""
        top = checks.checked("source", checks.host_path, source)
        tree = await tasks.in_thread(trees.scan_host, top)
        async with resolve(self._controller, target) as (client, target):
            if not stat.S_ISDIR(tree["."].mode):
                there = await client.probe(target, ["."])
                if target.endswith("/") or (there and stat.S_ISDIR(there["."].mode)):
                    target = posixpath.join(target, top.name)
            return await trees.upload(client, top, tree, target)

    async def download(
        self,
        source: GuestPath,
        target: HostPath,
        *,
        git: bool = False,
        max_bytes: int | None = None,
        max_files: int | None = None,
    ) -> Transfer:
        """Copy a directory's contents into `target` on the host, or a file to it, keeping modes, times and links.

        `.git` is copied only with `git=True`, since git on the host would run whatever the sandbox put there.
        """
        most_bytes = checks.limit("max_bytes", max_bytes, trees.MAX_BYTES)
        most_files = checks.limit("max_files", max_files, trees.MAX_FILES)
        async with resolve(self._controller, source) as (client, source):
            local = checks.checked("target", checks.host_path, target)
            return await trees.download(client, source, local, most_bytes, most_files, git=bool(git))

    def watch(self, path: GuestPath = ".", *, recursive: bool = True) -> Watch:
        """Watch a file or a directory for changes. With asyncio, await or enter the result to start watching."""
        return Watch(self._controller, inputs.guest_path(path, "a path to watch"), bool(recursive))


def _info(top: str, name: str, status: FileStatus) -> FileInfo:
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
