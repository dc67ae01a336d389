"""The in-process agent's files, in memory. Links are stored but never followed, and there are no permissions."""

import errno
import os
import posixpath
import stat
import time
from collections.abc import Iterable
from typing import NamedTuple

from fumehood.model import globs
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Message

_DIRECTORY, _FILE = stat.S_IFDIR | 0o755, stat.S_IFREG | 0o644


class _File(NamedTuple):
    mode: int
    content: bytes = b""
    mtime_ns: int = 0
    ctime_ns: int = 0


def _error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


class FileSystem:
    def __init__(self, workdir: str) -> None:
        self._files = {"/": _File(_DIRECTORY)}
        for path in ("/tmp", workdir):
            self.create(path, mode=_DIRECTORY)

    def resolve(self, request: Message, name: str) -> str:
        return posixpath.normpath(posixpath.join(request["cwd"], name.lstrip("/") if request.get("confined") else name))

    def create(self, path: str, content: bytes = b"", mode: int = _FILE, mtime_ns: int = 0) -> None:
        if (old := self._files.get(path)) and stat.S_ISDIR(old.mode) != stat.S_ISDIR(mode):
            raise _error(errno.EISDIR if stat.S_ISDIR(old.mode) else errno.ENOTDIR, path)
        if not stat.S_ISDIR(self._files.get(parent := posixpath.dirname(path), _File(0)).mode):
            self.create(parent, mode=_DIRECTORY)
        mode = mode if stat.S_IFMT(mode) else stat.S_IFREG | mode
        self._files[path] = _File(mode, content, mtime_ns or time.time_ns(), time.time_ns())

    def _get(self, path: str) -> _File:
        if path not in self._files:
            raise _error(errno.ENOENT, path)
        return self._files[path]

    def _walk(self, top: str) -> dict[str, str]:
        """Return the paths of `top` and everything below it, by their names relative to it."""
        self._get(top)
        below = sorted(path for path in self._files if path == top or path.startswith(top.rstrip("/") + "/"))
        return {posixpath.relpath(path, top): path for path in below}

    def serve(self, request: Message, stdin: bytearray) -> bytes:
        """Carry out a file operation, and return its output."""
        op, path = request["op"], self.resolve(request, request.get("path", "."))
        if op in ("stat", "list", "scan", "get", "layer", "collect"):
            found = self._select(request, path, stdin).items()
            return b"".join(map(self._describe if op in ("stat", "list", "scan") else self._pack, found))
        if op == "read":
            if stat.S_ISDIR(self._get(path).mode):
                raise _error(errno.EISDIR, path)
            return self._files[path].content
        if op == "write":
            old = self._files.get(path, _File(_FILE))
            content = (old.content if request["append"] else b"") + stdin
            self.create(path, bytes(content), stat.S_IMODE(old.mode) if request["mode"] is None else request["mode"])
        elif op == "put":
            while entry := bundle.take_entry(stdin):
                self.create(self.resolve(request, entry.name), bytes(stdin[: entry.size]), entry.mode, entry.mtime_ns)
                del stdin[: entry.size]
        elif op == "mkdir":
            self.create(path, mode=_DIRECTORY)
        elif op == "move":
            for name, old_path in self._walk(path).items():
                mode, content, mtime_ns, _ = self._files.pop(old_path)
                self.create(self.resolve(request, posixpath.join(request["target"], name)), content, mode, mtime_ns)
        elif op == "remove":
            if len(below := self._walk(path)) > 1 and not request["recursive"]:
                raise _error(errno.ENOTEMPTY, path)
            self._remove(below.values())
        elif op == "empty":
            self._remove(each for top in request["paths"] for each in self._files if each.startswith(f"{top}/"))
        elif op != "mount" or request["targets"]:
            raise OSError(errno.ENOSYS, f"the in-process backend does not support {op!r}")
        return b""

    def _remove(self, paths: Iterable[str]) -> None:
        for path in set(paths) - {"/"}:
            del self._files[path]

    def _select(self, request: Message, top: str, stdin: bytearray) -> dict[str, str]:
        op = request["op"]
        if op == "collect":
            named = {**self._walk(top), **{path: path for path in self._files}}
            wanted = (name for name in named if any(globs.matches(each, name) for each in request["patterns"]))
            files = (name for name in wanted if stat.S_ISREG(self._files[named[name]].mode))
            return {name: named[name] for name in files if name not in request["except"]}
        if request.get("named") or (op == "get" and not request.get("whole")):
            paths = {name: posixpath.normpath(f"{top}/{name}") for name in os.fsdecode(bytes(stdin)).split("\0")}
            return {name: path for name, path in paths.items() if name and path in self._files}
        below = self._walk(top)
        return {
            name: below[name] for name in below if name == "." or (op != "stat" and (op != "list" or "/" not in name))
        }

    def _describe(self, named: tuple[str, str]) -> bytes:
        mode, content, *times = self._files[named[1]]
        target = os.fsdecode(content) if stat.S_ISLNK(mode) else None
        return frames.dump_message({"file": [named[0], mode, len(content), *times, 0, 0, target]}) + b"\n"

    def _pack(self, named: tuple[str, str]) -> bytes:
        mode, content, mtime_ns, _ = self._files[named[1]]
        return bundle.Entry(named[0], mode, len(content), mtime_ns).encode() + content
