"""Looks up files in the guest, and describes them in E2B's formats."""

import posixpath
import stat

from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileEntry, protocol_error
from fumehood.model.encoding import Fields
from fumehood.model.errors import NotFound
from fumehood.server.e2b.bodies import timestamp

# A file's metadata is stored in the extended attributes whose names start with this.
PREFIX = "user.e2b."

_LAST_SECOND = 253_402_300_799  # The end of the year 9999.


async def describe(files: FileClient, path: str) -> FileEntry:
    if not (found := await files.entries(path, 0, PREFIX)):
        raise protocol_error("the guest described no file")
    return found[0]


async def find(files: FileClient, path: str) -> FileEntry | None:
    try:
        return await describe(files, path)
    except NotFound:
        return None


def for_envd(entry: FileEntry) -> Fields:
    mode = entry.target_mode or entry.mode
    kind = "DIRECTORY" if stat.S_ISDIR(mode) else "SYMLINK" if stat.S_ISLNK(mode) else "FILE"
    fields: Fields = {"type": f"FILE_TYPE_{kind}", "permissions": stat.filemode(entry.mode), "mode": mode & 0o777}
    fields |= {"owner": as_unicode(entry.owner or str(entry.uid)), "group": as_unicode(entry.group or str(entry.gid))}
    fields["modifiedTime"] = _time(entry.mtime_ns)
    fields["metadata"] = {as_unicode(name): as_unicode(value) for name, value in entry.attributes.items()}
    fields |= {"name": as_unicode(posixpath.basename(entry.path)), "path": as_unicode(entry.path), "size": entry.size}
    return fields | ({"symlinkTarget": as_unicode(entry.target), "isSymlink": True} if entry.target else {})


def for_volume(entry: FileEntry) -> Fields:
    kinds = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "symlink"}
    fields = {"type": kinds.get(stat.S_IFMT(entry.mode), "unknown"), "mode": stat.S_IMODE(entry.mode)}
    fields |= {name: _time(getattr(entry, f"{name}_ns")) for name in ("atime", "mtime", "ctime")}
    fields |= {"uid": entry.uid, "gid": entry.gid} | ({"target": entry.target} if entry.target else {})
    return {"name": posixpath.basename(entry.path), "path": entry.path, "size": entry.size} | fields


def as_unicode(name: str) -> str:
    """Replace what is not valid UTF-8, which envd's messages cannot hold: the SDKs parse them as protobuf."""
    return name.encode(errors="replace").decode()


def _time(nanoseconds: int) -> str:
    return timestamp(min(max(0, nanoseconds), _LAST_SECOND * 10**9) / 1e9)
