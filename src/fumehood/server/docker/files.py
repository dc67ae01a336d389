"""A container's files, whether it is running or not: archives in and out, its changes, and a commit."""

import posixpath
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from fumehood.agent_client.calls import STDOUT
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus
from fumehood.backends.host.resources import temporary_directory
from fumehood.images import image
from fumehood.images.files import archives, compression
from fumehood.images.files.tree import CHUNK_SIZE, Content
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, InvalidInput, LimitExceeded, NotFound
from fumehood.server.docker.binds import SyncedBinds
from fumehood.server.docker.container import Container
from fumehood.server.docker.errors import no_such
from fumehood.server.docker.filters import format_time
from fumehood.server.docker.sandboxes import LAYER, ContainerSandboxes
from fumehood.server.docker.supervisor import Supervisor
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.uploads import Upload, save_upload
from fumehood.storage.store import Store

# Go's bits for a file's type and for its special modes.
_TYPE_BITS = {stat.S_IFDIR: 1 << 31, stat.S_IFLNK: 1 << 27, stat.S_IFIFO: 1 << 25, stat.S_IFSOCK: 1 << 24}
_TYPE_BITS |= {stat.S_IFBLK: 1 << 26, stat.S_IFCHR: 1 << 26 | 1 << 21}
_MODE_BITS = {stat.S_ISUID: 1 << 23, stat.S_ISGID: 1 << 22, stat.S_ISVTX: 1 << 20}
_CHANGES = ("modified", "created", "deleted")  # In the order of Docker's numbers.
_FROM_THE_SANDBOX = ("etc/mtab", "etc", "tmp", "workspace", "proc", "sys", "dev")  # It makes or touches these itself.
_MAX_LINKS = 40


class FileService:
    def __init__(self, store: Store, supervisor: Supervisor, sandboxes: ContainerSandboxes) -> None:
        self._store, self._supervisor, self._sandboxes = store, supervisor, sandboxes

    @asynccontextmanager
    async def _sandbox(self, container: Container, *, to_write: bool = False) -> AsyncIterator[SandboxRecord]:
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(container.lock)
            if container.is_removed:
                raise no_such("container", container.id)
            if to_write:
                await stack.enter_async_context(container.writing)
            if not container.is_running:
                await (self._supervisor.settle if to_write else self._supervisor.wait_until_saved)(container)
            if not (sandbox := container.sandbox):
                sandbox = await stack.enter_async_context(self._sandboxes.for_files(container, to_write=to_write))
            elif container.status == "paused":
                raise Conflict(f"Container {container.id} is paused", "Unpause it first.")
            elif not to_write:  # A slow reader must not hold up a stop.
                await stack.aclose()
                stack.enter_context(container.using_files())
            yield sandbox

    @asynccontextmanager
    async def open(self, container: Container, *, to_write: bool = False) -> AsyncIterator[FileClient]:
        async with (
            self._sandbox(container, to_write=to_write) as sandbox,
            sandbox.attachment(SyncedBinds).synced(sandbox.controller) as guest,
        ):
            yield guest.agent.files()

    async def put(self, container: Container, path: str, upload: Upload, *, as_user: bool, keeps_types: bool) -> None:
        """Unpack an archive, which may be compressed. Nothing is changed until all of it has arrived."""
        path, most = absolute(path), self._sandboxes.plan(container, {}).options.disk_mib << 20
        chunks = upload(most)
        async with temporary_directory(self._store) as directory:
            with self._store.explaining_errors():
                await save_upload(chunks, spool := directory / "upload")
            async with self.open(container, to_write=True) as files:
                if not stat.S_ISDIR((await _status(container, files, path, follow=True)).mode):
                    raise InvalidInput("extraction point is not a directory")
                is_other = as_user and container.config.user not in ("", "root")
                client = FileClient(files.connection, container.config.user) if is_other else files
                plain = archives.streamed(_decompressed(spool, 2 * most))
                await client.untar(path, plain, as_user=as_user, keeps_types=keeps_types)

    async def diff(self, container: Container) -> list[Fields]:
        async with self.open(container) as files:
            changes = await files.diff(each.target for each in container.mounts)
        found = {each.name: each.kind for each in changes if each.kind in _CHANGES}
        for name in _FROM_THE_SANDBOX:
            if found.get(name) != "deleted" and not any(each.startswith(f"{name}/") for each in found):
                found.pop(name, None)
        return [{"Path": f"/{name}", "Kind": _CHANGES.index(found[name])} for name in sorted(found)]

    @asynccontextmanager
    async def layers(self, container: Container) -> AsyncIterator[tuple[image.StoredImage, Path | None]]:
        """Yield a container's image, and a layer with its changes if it has any. Both stay until the block ends."""
        async with temporary_directory(self._store) as directory:
            async with container.lock:
                await self._supervisor.wait_until_saved(container)
                entry = self._sandboxes.entry(container)
                for name in entry.record["sizes"].keys() - ({LAYER} if container.sandbox else set()):
                    (directory / name).hardlink_to(entry.path / name)
                has_sandbox = bool(container.sandbox)
            if has_sandbox:
                async with self._sandbox(container) as sandbox:
                    await self._sandboxes.export(container, sandbox, directory / LAYER, kill=False)
            base = image.from_record(entry.record["name"], directory / image.DISK, entry.record)
            yield base, directory / LAYER if (directory / LAYER).exists() else None


def absolute(path: str) -> str:
    """Return a path in a container. One that must be a directory keeps its last slash or dot."""
    if not path or "\0" in path:
        raise InvalidInput("bad parameter: path cannot be empty, or have a NUL")
    return "/" + path.lstrip("/")


async def _status(container: Container, files: FileClient, path: str, *, follow: bool = False) -> FileStatus:
    try:
        return await files.stat(path, follow=follow)
    except NotFound:
        raise NotFound(f"Could not find the file {path[:300]} in container {container.name}") from None


async def describe(container: Container, files: FileClient, path: str) -> Fields:
    """Describe a file as the header of an archive does. A link's target is where it leads in the end."""
    status = last = await _status(container, files, path)
    mode = status.mode & 0o777 | _TYPE_BITS.get(stat.S_IFMT(status.mode), 0)
    mode |= sum(bit for own, bit in _MODE_BITS.items() if status.mode & own)
    target = path
    for _ in range(_MAX_LINKS if status.target else 0):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(target), last.target or ""))
        try:
            if not (last := await files.stat(target)).target:
                break
        except NotFound:
            break
    fields = {"name": _name_of(path), "size": status.size, "mode": mode, "linkTarget": target if status.target else ""}
    return fields | {"mtime": format_time(min(max(status.mtime_ns, 1), 1 << 62))}


def _name_of(path: str) -> str:
    return posixpath.basename(path.rstrip("/")) or "/"


async def send(files: FileClient, path: str, write: Callable[[bytes], Awaitable[None]]) -> None:
    name = _name_of(path)
    await files.tar(
        path, "." if name in ("/", "..") else name, lambda kind, data: write(data) if kind == STDOUT else None
    )


def _decompressed(path: Path, max_bytes: int) -> Iterator[bytes]:
    with compression.decompressed(Content.of(path).chunks(), "the archive") as stream:
        while data := stream.read(CHUNK_SIZE):
            if (max_bytes := max_bytes - len(data)) < 0:
                raise LimitExceeded("the archive unpacks to more than the container's disk can hold", "Send less.")
            yield data
