"""The file requests that an agent makes for a volume that it has mounted with FUSE."""

import os
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from fumehood.agent_client import messages
from fumehood.agent_client.connection import Connection
from fumehood.model.errors import ProtocolError
from fumehood.wire import volume
from fumehood.wire.frames import Kind, Message, WireError

_Size = Annotated[int, Meta(ge=0, lt=(1 << 63) - volume.MAX_CONTENT)]
_Id = Annotated[int, Meta(ge=0, lt=(1 << 32) - 1)]


class FileRequest(Struct):
    """`inode` is the file that the path is expected to name, and `again` says that this may have been done already."""

    op: Literal["stat", "list", "read", "space", "write", "change", "make", "link", "move", "remove", "sync"]
    path: list[str]
    to: list[str] | None = None
    inode: int | None = None
    keep: str | None = None
    after: str = ""
    offset: _Size = 0
    size: _Size | None = None
    mode: Annotated[int, Meta(ge=0, lt=1 << 16)] | None = None
    uid: _Id | None = None
    gid: _Id | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    again: bool = False

    def __post_init__(self) -> None:
        for path in (self.path, self.to, self.keep is not None and [volume.UNLINKED, self.keep]):
            if isinstance(path, list) and not _is_in_volume(path):
                raise ValueError


Reply = tuple[Message, bytes]


def _is_in_volume(path: list[str]) -> bool:
    has_top = path[:1] == [volume.TREE] or (len(path) == 2 and path[0] == volume.UNLINKED)
    return has_top and all(name != "." and "/" not in name and messages.is_safe(name) for name in path)


def status_reply(status: os.stat_result, owner: tuple[int, int]) -> Reply:
    fields = {
        name: getattr(status, f"st_{name}") for name in ("mode", "size", "blocks", "atime_ns", "mtime_ns", "ctime_ns")
    }
    return fields | {"inode": status.st_ino, "links": status.st_nlink, "uid": owner[0], "gid": owner[1]}, b""


async def serve(connection: Connection, target: str, answer: Callable[[FileRequest, bytes], Awaitable[Reply]]) -> None:
    """Answer the requests for the volume at `target`, one at a time, until the agent closes the stream."""
    with connection.open({"op": "volume", "target": target}) as stream:
        while (event := await stream.receive()).kind == Kind.DATA:
            try:
                message, content = volume.unpack(event.payload)
                request = messages.decode(message, FileRequest, "a volume's request")
            except (WireError, ProtocolError):
                raise connection.fail(messages.protocol_error("a volume's request is malformed")) from None
            try:
                reply = await answer(request, content)
            except OSError as error:
                reply = {"errno": error.errno}, b""
            await connection.wait_writable(stream.id)
            with connection.sending() as session:
                session.send(Kind.DATA, stream.id, volume.pack(*reply))
