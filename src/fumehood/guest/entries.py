"""What a helper process does to describe files as `ls -l` would, with names for their owners and with attributes."""

import os
import stat
from collections.abc import Iterator

from fumehood.guest import transfer, users
from fumehood.guest.users import User
from fumehood.wire import frames
from fumehood.wire.frames import Message


def describe(request: Message, user: User) -> None:
    """`path` itself at a `depth` of 0, or else what is below it."""
    owners, groups = users.names("/etc/passwd"), users.names("/etc/group")
    top, depth = request["path"], request["depth"]
    for path in _below(top, depth) if depth else [top]:
        try:
            status = os.lstat(path)
        except FileNotFoundError:
            if depth:
                continue
            raise
        entry: Message = {name: getattr(status, f"st_{name}") for name in ("mode", "size", "uid", "gid", "mtime_ns")}
        entry |= {"path": path, "atime_ns": status.st_atime_ns, "ctime_ns": status.st_ctime_ns}
        entry |= {"owner": owners.get(str(status.st_uid)), "group": groups.get(str(status.st_gid))}
        if stat.S_ISLNK(status.st_mode):
            is_whole = os.path.exists(path)
            entry["target"] = os.path.realpath(path) if is_whole else os.readlink(path)
            entry["target_mode"] = os.stat(path).st_mode if is_whole else None
        if prefix := request.get("prefix"):
            entry["attributes"] = {
                name.removeprefix(prefix): os.fsdecode(os.getxattr(path, name)) for name in attributes(path, prefix)
            }
        _tell(entry)


def _below(top: str, depth: int) -> Iterator[str]:
    for name in sorted(os.listdir(top)):
        yield (path := os.path.join(top, name))
        if depth > 1 and os.path.isdir(path) and not os.path.islink(path):
            yield from _below(path, depth - 1)


def attributes(file: str | int, prefix: str) -> list[str]:
    try:
        return [name for name in os.listxattr(file) if name.startswith(prefix)]
    except OSError:  # Not every file system has them.
        return []


def change(request: Message, user: User) -> None:
    """Whichever of `uid`, `gid` and `mode` it has."""
    os.chown(request["path"], request.get("uid", -1), request.get("gid", -1))
    if "mode" in request:
        os.chmod(request["path"], request["mode"])


def home(request: Message, user: User) -> None:
    _tell({"home": user.home})


def space(request: Message, user: User) -> None:
    status = os.statvfs("/")
    _tell({"used_bytes": (status.f_blocks - status.f_bfree) * status.f_frsize})


def _tell(message: Message) -> None:
    transfer.write_out(frames.dump_message(message) + b"\n")
