"""The agent's file operations."""

import io
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from fumehood.agent_client import calls, messages, sinks
from fumehood.agent_client.calls import STDOUT, Chunks, Sink, discard, transfer_timeout
from fumehood.agent_client.connection import Connection
from fumehood.agent_client.messages import FileChange, FileEntry, FileStatus, ProcessEntry, protocol_error
from fumehood.agent_client.sinks import Begin, Lines, Listing, Tree, Unbundler, Wanted
from fumehood.model.errors import FumehoodError, LimitExceeded
from fumehood.wire.frames import Message

T = TypeVar("T")

MAX_ENTRIES, _MAX_ENTRY_BYTES = 20_000, 16 << 20

_SILENT = ("remove", "move", "empty", "sync", "step_unmount")


def once(data: bytes) -> Chunks:
    return calls.Whole(data)


@dataclass(frozen=True)
class FileClient:
    """Works on files as `user`. Relative paths start at `cwd`, and if it `is_confined`, that is their root too."""

    connection: Connection
    user: str = "0"
    cwd: str = "/"
    is_confined: bool = False
    is_other_user: bool = False  # As `Command.other_user`.

    def request(self, op: str, fields: Mapping[str, Any]) -> Message:
        other = {"other_user": True} if self.is_other_user else {}
        return {"op": op, "user": self.user, "cwd": self.cwd, "confined": self.is_confined, **other, **fields}

    async def _call(
        self, op: str, stdin: Chunks | None = None, sink: Sink = discard, timeout: float | None = None, **more: Any
    ) -> None:
        request, is_silent = self.request(op, more), op in _SILENT
        is_bundle = op in ("put", "untar")
        await calls.transfer(self.connection, request, stdin, sink, timeout, is_silent=is_silent, is_bundle=is_bundle)

    async def _stream(self, op: str, sink: Sink, **fields: Any) -> int:
        """Run for as long as `sink` takes, and return the exit status of the guest's helper."""
        return (await calls.perform(self.connection, self.request(op, fields), None, sink, None)).status

    async def _describe(
        self, op: str, max_files: int, wanted: Wanted | None = None, names: Iterable[str] = (), **fields: Any
    ) -> Tree:
        listing = Listing(max_files, wanted)
        await self._call(op, _names(names), listing, transfer_timeout(0, max_files), **fields)
        return listing.files

    async def _lines(self, op: str, **fields: Any) -> list[Message]:
        def add(message: Message) -> None:
            found.append(message)
            if lines.size > _MAX_ENTRY_BYTES or len(found) > MAX_ENTRIES:
                raise LimitExceeded(f"there are more than {MAX_ENTRIES} files", "List less, or less deeply.")

        found: list[Message] = []
        await self._call(op, None, lines := Lines(add), transfer_timeout(0, MAX_ENTRIES), **fields)
        return found

    async def read(self, path: str, max_bytes: int) -> bytes:
        def add(kind: int, data: bytes) -> None:
            if kind == STDOUT:
                content.write(data)
                sinks.check_size(content.tell(), max_bytes)

        content = io.BytesIO()  # Its `getvalue` makes no copy.
        await self._call("read", None, add, transfer_timeout(max_bytes), path=path)
        return content.getvalue()

    async def read_into(self, path: str, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Read a file of any size, as fast as `write` takes it."""
        if await self._stream("read", lambda kind, data: write(data) if kind == STDOUT else None, path=path):
            raise FumehoodError("the guest's file helper was killed", "Raise memory_mib.")

    async def write(
        self,
        path: str,
        content: Chunks,
        *,
        mode: int | None = None,
        append: bool = False,
        prefix: str | None = None,
        attributes: Mapping[str, str] | None = None,
    ) -> None:
        """Write a file. With a `prefix`, `attributes` replace its extended attributes that start with that."""
        await self._call("write", content, path=path, mode=mode, append=append, prefix=prefix, attributes=attributes)

    async def stat(self, path: str, *, follow: bool = False) -> FileStatus:
        if not (status := (await self._describe("stat", 1, path=path, follow=follow)).get(".")):
            raise protocol_error("it described no file")
        return status

    async def probe(self, top: str, names: Tree | list[str]) -> Tree:
        """Describe those of `names` that exist below `top`."""
        return await self._describe("scan", len(names), None, names, path=top, named=True)

    async def list_directory(self, path: str, max_files: int) -> Tree:
        return await self._describe("list", max_files, path=path)

    async def scan(self, top: str, max_files: int, wanted: Wanted | None = None, pruned: Iterable[str] = ()) -> Tree:
        """Describe `top`, as ".", and everything below it. Directories with a `pruned` name are not entered."""
        return await self._describe("scan", max_files, wanted, path=top, pruned=list(pruned))

    async def entries(self, path: str, depth: int, prefix: str) -> list[FileEntry]:
        """Describe `path` at a depth of 0, or else what is below it, with the attributes that start with `prefix`."""
        found = await self._lines("entries", path=path, depth=depth, prefix=prefix)
        return messages.decode(found, list[FileEntry], "a file's description")

    async def home(self) -> str | None:
        return await self._query("home", "home", str)

    async def used_bytes(self) -> int | None:
        return await self._query("space", "used_bytes", int)

    async def _query(self, op: str, key: str, kind: type[T]) -> T | None:
        found = await self._lines(op)
        return value if found and type(value := found[0].get(key)) is kind else None

    async def mkdir(self, path: str) -> None:
        await self._call("mkdir", path=path)

    async def move(self, path: str, target: str) -> None:
        await self._call("move", path=path, target=target)

    async def remove(self, path: str, *, recursive: bool = False) -> None:
        await self._call("remove", path=path, recursive=recursive)

    async def change(self, path: str, **values: int) -> None:
        """Set any of `uid`, `gid` and `mode`."""
        fields: dict[str, Any] = {name: values[name] for name in values.keys() & {"uid", "gid", "mode"}}
        await self._call("change", path=path, **fields)

    async def empty(self, directories: list[str], kept: Iterable[str] = ()) -> None:
        await self._call("empty", paths=directories, **_except(kept))

    async def sync(self) -> None:
        await self._call("sync")

    async def take(self, path: str) -> None:
        """Make this client's user the owner of a file."""
        await self._call("take", path=path)

    async def mount(self, slots: Mapping[str, int], sealed: list[str], writable: list[str]) -> None:
        """Mount a numbered directory of the mounts' disk at each target, and make the `sealed` ones read-only."""
        await self._call("mount", targets=list(slots), slots=list(slots.values()), sealed=sealed, writable=writable)

    async def pin(self, directory: str) -> None:
        """Make a directory a mount point, so that it cannot be moved or removed."""
        await self._call("mount", targets=[], slots=[], sealed=[], pinned=[directory])

    async def mount_volume(self, target: str, *, read_only: bool, replace: bool) -> None:
        """Mount a file system with FUSE, whose requests wait for `volumes.serve`."""
        await self._call("mount_volume", target=target, read_only=read_only, replace=replace)

    async def mount_tmpfs(self, target: str, options: Mapping[str, str], *, read_only: bool, may_exec: bool) -> None:
        await self._call("mount_tmpfs", target=target, options=options, read_only=read_only, exec=may_exec)

    async def unmount(self, targets: list[str]) -> None:
        await self._call("unmount", targets=targets)

    async def mount_for_step(
        self, number: int, target: str, archive: Chunks, *, read_only: bool, in_memory: bool, size: int
    ) -> None:
        """Mount the entry `top` of a tar file for a build's step. `size` limits one that is `in_memory`."""
        fields = {"number": number, "target": target, "read_only": read_only, "in_memory": in_memory, "size": size}
        await calls.transfer(self.connection, self.request("step_mount", fields), archive, is_bundle=True)

    async def save_step_mount(self, target: str, sink: Sink, max_bytes: int) -> None:
        """Fetch what is at `target`, as a tar file that `mount_for_step` takes."""
        await self._call("step_save", None, sink, transfer_timeout(max_bytes), target=target)

    async def unmount_for_step(self, number: int) -> None:
        await self._call("step_unmount", number=number)

    async def watch(self, path: str, on_change: Callable[[FileChange], None], *, recursive: bool) -> int:
        """Report changes until this is cancelled or `path` is removed. Returns the status of the guest's helper."""
        lines = Lines(lambda message: on_change(messages.decode(message, FileChange, "a file's event")))
        return await self._stream("watch", lines, path=path, recursive=recursive)

    async def put(self, bundle: Chunks, *, exact: bool = False, owners: bool = False, standby: bool = False) -> None:
        """Unpack a bundle. `exact` keeps modes and times, and `standby` keeps a template's Python waiting."""
        await self._call("put", bundle, exact=exact, owners=owners, standby=standby)

    async def get(self, top: str, tree: Tree, max_bytes: int, begin: Begin, *, sparse: bool = False) -> None:
        """Fetch the files that `tree` names below `top`. With `sparse`, a piece of one may be a `Hole`."""
        sinks.check_size(sum(status.size for status in tree.values()), max_bytes)
        if tree:
            unbundler = Unbundler(sinks.only(set(tree), max_bytes, begin), sparse=sparse)
            timeout = transfer_timeout(max_bytes, len(tree))
            await self._call("get", _names(tree), unbundler, timeout, path=top, sparse=sparse)
            unbundler.end()

    async def collect(self, patterns: list[str], skipped: list[str], sink: Sink, timeout: float, *, kill: bool) -> None:
        """Fetch a bundle of the files that match. With `kill`, every process in the sandbox is killed first."""
        await self._call("collect", None, sink, timeout, patterns=patterns, kill_all=kill, **_except(skipped))

    async def export_tree(self, top: str, sink: Sink, max_bytes: int, *, kill: bool) -> None:
        """Fetch a bundle of a whole directory. With `kill`, every process in the sandbox is killed first."""
        await self._call("get", None, sink, transfer_timeout(max_bytes), path=top, whole=True, kill_all=kill)

    async def export(self, what: Literal["layer", "changes", "disk"], sink: Sink, max_bytes: int) -> None:
        """Fetch the changes to the image as a bundle (`layer`) or as tar (`changes`), or an attached ext4 `disk`."""
        await self._call(what, None, sink, transfer_timeout(max_bytes))

    async def export_upper(self, left_out: Iterable[str], sink: Sink, max_bytes: int, *, kill: bool) -> None:
        """Fetch all changes to the image as an OCI layer. With `kill`, every process in the sandbox is killed first."""
        await self._call("upper", None, sink, transfer_timeout(max_bytes), kill_all=kill, **_except(left_out))

    async def diff(self, left_out: Iterable[str]) -> list[FileChange]:
        found = await self._lines("diff", kill_all=False, **_except(left_out))
        return messages.decode(found, list[FileChange], "a file's change")

    async def top(self) -> list[ProcessEntry]:
        return messages.decode(await self._lines("top"), list[ProcessEntry], "a process's description")

    async def tar(self, path: str, name: str, sink: Sink, *, unmounted: bool = False) -> None:
        """Fetch `path` as a tar archive in which it is `name`. With `unmounted`, fetch what the mounts hide."""
        if await self._stream("tar", sink, path=path, name=name, unmounted=unmounted):
            raise FumehoodError("the guest's file helper was killed", "Raise memory_mib.")

    async def untar(self, path: str, archive: Chunks, *, as_user: bool = False, keeps_types: bool = False) -> None:
        """Unpack a tar archive. `as_user` ignores its owners, and `keeps_types` lets no file replace a directory."""
        await self._call("untar", archive, path=path, as_user=as_user, keeps_types=keeps_types)

    async def import_upper(self, layer: Chunks, left_out: Iterable[str]) -> None:
        """Apply what `export_upper` fetched."""
        await self._call("untar", layer, path="/", is_layer=True, **_except(left_out))


def _except(paths: Iterable[str]) -> dict[str, Any]:
    return {"except": list(paths)}


def _names(names: Iterable[str]) -> Chunks:
    return once(b"\0".join(map(os.fsencode, names)))
