"""Requests for details as `ls -l` and `ps` show them: owner names, link targets, extended attributes and processes."""

import os
import stat
from collections.abc import Iterator

from fumehood.guest import paths, process_list, transfer, users
from fumehood.guest.users import User
from fumehood.wire.frames import Message


def describe(request: Message, user: User) -> None:
    """Describe `path` itself if `depth` is 0, and otherwise its descendants down to that depth."""
    owners, groups = users.names("/etc/passwd"), users.names("/etc/group")
    top, depth = request["path"], request["depth"]
    for path in _descendants(top, depth) if depth else [top]:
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
            target_exists = os.path.exists(path)
            entry["target"] = os.path.realpath(path) if target_exists else os.readlink(path)
            entry["target_mode"] = os.stat(path).st_mode if target_exists else None
        if prefix := request.get("prefix"):
            names = paths.xattr_names(path, prefix)
            entry["attributes"] = {name.removeprefix(prefix): os.fsdecode(os.getxattr(path, name)) for name in names}
        transfer.write_line(entry)


def _descendants(top: str, depth: int) -> Iterator[str]:
    for name in sorted(os.listdir(top)):
        yield (path := os.path.join(top, name))
        if depth > 1 and paths.is_directory(path):
            yield from _descendants(path, depth - 1)


def change(request: Message, user: User) -> None:
    """Apply whichever of `uid`, `gid` and `mode` the request has."""
    os.chown(request["path"], request.get("uid", -1), request.get("gid", -1))
    if "mode" in request:
        os.chmod(request["path"], request["mode"])


def home(request: Message, user: User) -> None:
    transfer.write_line({"home": user.home})


def space(request: Message, user: User) -> None:
    status = os.statvfs("/")
    transfer.write_line({"used_bytes": (status.f_blocks - status.f_bfree) * status.f_frsize})


def top(request: Message, user: User) -> None:
    """Write a line for each of the workload's processes, apart from its init and this one."""
    owners = users.names("/etc/passwd")
    for pid in sorted(set(process_list.all_pids()) - {1, os.getpid()}):
        status, command, fields = (users.read_optional(f"/proc/{pid}/{name}") for name in ("status", "cmdline", "stat"))
        if command and b"\nUid:" in status and len(numbers := fields.rpartition(b")")[2].split()) > 12:
            uid = status.partition(b"\nUid:")[2].split()[0].decode()
            line = {"user": owners.get(uid, uid), "pid": pid, "parent": int(numbers[1])}
            line["cpu_time"] = (int(numbers[11]) + int(numbers[12])) / os.sysconf("SC_CLK_TCK")
            line["command"] = command[:1000].rstrip(b"\0").replace(b"\0", b" ").decode(errors="replace")
            transfer.write_line(line)
