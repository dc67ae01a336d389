"""Small file requests that the agent serves itself, if their paths are plain. Each answers as its helper would."""

import os
import stat
from collections.abc import Callable

from fumehood.guest import plain_paths
from fumehood.guest.paths import admit_to_workspace
from fumehood.guest.plain_paths import MAX_BYTES, NeedsHelper, Root
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire import bundle, frames
from fumehood.wire.bundle import clamp_time
from fumehood.wire.frames import Message

_MAX_FILES = 100


def is_ordinary(request: Message) -> bool:
    return not any(map(request.get, ("confined", "prefix", "exact")))


def may_serve(request: Message) -> bool:
    """Return whether to wait for the request's input, whose `size` the host gives if it is all on its way."""
    size = request.get("size", None if request["op"] in _READ_INPUT else 0)
    return request["op"] in _TASKS and is_ordinary(request) and type(size) is int and size <= MAX_BYTES


def serve(workload: Workload, request: Message, data: bytes) -> bytes:
    """Return the request's output. If this raises `NeedsHelper`, a helper can safely start over."""
    if request.get("kill_all"):
        workload.kill_all()
    user = enter(workload, request)
    try:
        return _TASKS[request["op"]](workload.root, request, user, data)
    except FileNotFoundError:
        if "path" not in request:
            raise NeedsHelper from None
        raise plain_paths.not_found(request["path"]) from None


def enter(workload: Workload, request: Message) -> User:
    """Look up the request's user, and create its working directory if that is missing."""
    root = workload.root
    user = workload.user(request["user"], root.read_optional)
    fd = root.open_directory(plain_paths.split(request["cwd"]), user)
    try:
        admit_to_workspace(fd, request, user)
    finally:
        os.close(fd)
    return user


def _read(root: Root, request: Message, user: User, data: bytes) -> bytes:
    with root.file(request["path"], request["cwd"]) as file:
        return file.read()


def _write(root: Root, request: Message, user: User, data: bytes) -> bytes:
    with root.file(request["path"], request["cwd"], user) as file:
        if request["append"]:
            file.write(data, user, request["mode"], append=True)
        else:
            file.replace(data, user, request["mode"])
    return b""


def _put(root: Root, request: Message, user: User, data: bytes) -> bytes:
    buffer = bytearray(data)
    files: list[tuple[bundle.Entry, bytes]] = []
    while entry := bundle.take_entry(buffer):
        is_regular = stat.S_IFMT(entry.mode) in (0, stat.S_IFREG)
        if not is_regular or len(buffer) < entry.size or len(files) == _MAX_FILES:
            raise NeedsHelper
        files.append((entry, bytes(buffer[: entry.size])))
        del buffer[: entry.size]
    for entry, content in files:
        try:
            with root.file(entry.name, request["cwd"], user) as file:
                file.replace(content, user, entry.mode & 0o777, take=True)
        except OSError:
            raise NeedsHelper from None
    return b""


def _collect(root: Root, request: Message, user: User, data: bytes) -> bytes:
    output = b""
    for name in sorted(set(map(os.path.normpath, request["patterns"])) - set(request["except"])):
        if set(name) & set("*?[") or len(request["patterns"]) > _MAX_FILES:
            raise NeedsHelper
        try:
            with root.file(name, request["cwd"]) as file:
                mode, content = file.status().st_mode, file.read()
        except FileNotFoundError:
            continue
        output += bundle.Entry(name, mode, len(content)).encode() + content
        if len(output) > MAX_BYTES:
            raise NeedsHelper
    return output


def _stat(root: Root, request: Message, user: User, data: bytes) -> bytes:
    with root.file(request["path"], request["cwd"]) as file:
        return _describe(root, file.directory, file.name, ".", follow=request.get("follow", True))


def _probe(root: Root, request: Message, user: User, data: bytes) -> bytes:
    if not request.get("named") or data != b".":
        raise NeedsHelper
    try:
        return _stat(root, request, user, data)
    except FileNotFoundError:
        return b""


def _list(root: Root, request: Message, user: User, data: bytes) -> bytes:
    with root.file(request["path"] + "/", request["cwd"]) as directory:
        fd = root.open_in(directory.directory, ".", os.O_RDONLY)
        try:
            with os.scandir(fd) as entries:
                names = [entry.name for _, entry in zip(range(_MAX_FILES), entries, strict=False)]
            if len(names) == _MAX_FILES:
                raise NeedsHelper
            return b"".join(_describe(root, fd, name, name, follow=False) for name in sorted(names))
        except OSError:
            raise NeedsHelper from None
        finally:
            os.close(fd)


def _describe(root: Root, directory: int, name: str, shown_name: str, *, follow: bool) -> bytes:
    status = root.status_in(directory, name)
    if (is_link := stat.S_ISLNK(status.st_mode)) and follow:
        raise NeedsHelper
    return describe(shown_name, status, os.readlink(name, dir_fd=directory) if is_link else None)


def describe(name: str, status: os.stat_result, target: str | None) -> bytes:
    times = clamp_time(status.st_mtime_ns), status.st_ctime_ns
    fields = (status.st_mode, status.st_size, *times, status.st_uid, status.st_gid)
    return frames.dump_message({"file": [name, *fields, target]}) + b"\n"


def _mkdir(root: Root, request: Message, user: User, data: bytes) -> bytes:
    os.close(root.open_directory(plain_paths.split(request["path"], request["cwd"]), user))
    return b""


def _remove(root: Root, request: Message, user: User, data: bytes) -> bytes:
    with root.file(request["path"], request["cwd"]) as file:
        file.remove()
    return b""


_TASKS: dict[str, Callable[[Root, Message, User, bytes], bytes]] = {
    "read": _read,
    "write": _write,
    "put": _put,
    "collect": _collect,
    "stat": _stat,
    "scan": _probe,
    "list": _list,
    "mkdir": _mkdir,
    "remove": _remove,
}
_READ_INPUT = ("write", "put", "scan")
