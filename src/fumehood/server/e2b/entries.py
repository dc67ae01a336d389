"""File metadata from the guest, validated and converted to E2B's formats."""

import posixpath
import stat
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from fumehood.agent_client import jobs, listing
from fumehood.agent_client.connection import protocol_error
from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded, NotFound
from fumehood.sandbox.fs.trees import Mover
from fumehood.server.e2b.bodies import timestamp
from fumehood.wire.frames import Message

MAX_LISTED, _MAX_BYTES = 20_000, 16 << 20
PREFIX = "user.e2b."

_Mode = Annotated[int, Field(ge=0, lt=1 << 16)]
_LAST_SECOND = 253_402_300_799  # The end of the year 9999.


class Entry(BaseModel):
    path: str
    mode: _Mode
    size: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    owner: str | None
    group: str | None
    target: str | None = None
    target_mode: _Mode | None = None
    attributes: dict[str, str] = {}

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.target_mode or self.mode)

    def for_envd(self) -> Fields:
        mode = self.target_mode or self.mode
        kind = "DIRECTORY" if stat.S_ISDIR(mode) else "SYMLINK" if stat.S_ISLNK(mode) else "FILE"
        fields: Fields = {"type": f"FILE_TYPE_{kind}", "permissions": stat.filemode(self.mode), "mode": mode & 0o777}
        fields |= {"owner": _text(self.owner or str(self.uid)), "group": _text(self.group or str(self.gid))}
        fields |= {"modifiedTime": _time(self.mtime_ns)}
        fields["metadata"] = {_text(name): _text(value) for name, value in self.attributes.items()}
        return (
            self._common() | fields | ({"symlinkTarget": _text(self.target), "isSymlink": True} if self.target else {})
        )

    def for_volume(self) -> Fields:
        kinds = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "symlink"}
        fields = {"type": kinds.get(stat.S_IFMT(self.mode), "unknown"), "mode": stat.S_IMODE(self.mode)}
        fields |= {name: _time(getattr(self, f"{name}_ns")) for name in ("atime", "mtime", "ctime")}
        fields |= {"uid": self.uid, "gid": self.gid} | ({"target": _text(self.target)} if self.target else {})
        return self._common() | fields

    def _common(self) -> Fields:
        return {"name": _text(posixpath.basename(self.path)), "path": _text(self.path), "size": self.size}


def _text(name: str) -> str:
    """Replace what is not valid UTF-8, which the SDKs cannot decode."""
    return name.encode(errors="replace").decode()


def _time(nanoseconds: int) -> str:
    return timestamp(min(max(0, nanoseconds), _LAST_SECOND * 10**9) / 1e9)


async def query(mover: Mover, request: Message) -> list[Message]:
    found: list[Message] = []
    lines, size = listing.Lines(found.append), 0

    def add(kind: int, data: bytes) -> None:
        nonlocal size
        lines(kind, data)
        if (size := size + len(data)) > _MAX_BYTES or len(found) > MAX_LISTED:
            raise LimitExceeded(
                f"there are more than {MAX_LISTED} files", "List a smaller directory, or use a smaller depth."
            )

    await mover.ask(request, sink=add, timeout=jobs.patience(0, MAX_LISTED))
    return found


async def list_entries(mover: Mover, path: str, depth: int, where: Message | None = None) -> list[Entry]:
    found = await query(mover, {"op": "entries", "path": path, "depth": depth, "prefix": PREFIX, **(where or {})})
    try:
        return list(map(Entry.model_validate, found))
    except ValidationError:
        raise protocol_error("a file's description is invalid") from None


async def stat_entry(mover: Mover, path: str, where: Message | None = None) -> Entry:
    if not (found := await list_entries(mover, path, 0, where)):
        raise protocol_error("the guest described no file")
    return found[0]


async def find_entry(mover: Mover, path: str, where: Message | None = None) -> Entry | None:
    try:
        return await stat_entry(mover, path, where)
    except NotFound:
        return None
