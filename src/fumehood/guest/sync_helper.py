"""The `workspace` request: a helper that lives as long as a workspace is synced, and does what the host asks of it.

It decides nothing, and watches only the directories that the host has listed. It reads its events only when the host
sends a batch, so the agent can tell from the same descriptor whether anything has changed since the last one.
"""

import errno
import os
import select
import stat
from collections.abc import Callable, Iterator

from fumehood.guest import files, inline, paths, replacement, writing
from fumehood.guest.child import EXTRA
from fumehood.guest.directory_watch import DirectoryWatch
from fumehood.guest.users import User
from fumehood.wire import frames
from fumehood.wire.bundle import clamp_time
from fumehood.wire.frames import Message
from fumehood.wire.session import LARGE_CHUNK

_MAX_LINE = 64 << 10


class _Helper:
    def __init__(self, top: str, user: User) -> None:
        self._top, self._user = top, user
        self._watch = DirectoryWatch(EXTRA)
        self._changes: dict[str, int] = {}
        self._input, self._output = open(0, "rb"), open(1, "wb", buffering=LARGE_CHUNK)  # noqa: SIM115
        self._steps: dict[str, Callable[[str, Message], None]] = {
            "list": self._list,
            "read": self._read,
            "write": self._write,
            "mkdir": self._make_directory,
            "link": self._link,
            "remove": self._remove,
            "move": self._move,
        }

    def serve(self) -> None:
        while True:
            if 0 not in select.select([0, EXTRA], [], [])[0]:
                self._send({"pending": True})
                self._output.flush()
                select.select([0], [], [])
            self._watch.read(self._changes)
            while (step := frames.load_message(self._input.readline(_MAX_LINE), _MAX_LINE))["do"] != "end":
                try:
                    self._steps[step["do"]](step["name"], step)
                except OSError as error:
                    self._send({"failed": step["name"], "errno": error.errno})
            self._report_changes()

    def _send(self, message: Message) -> None:
        self._output.write(frames.dump_message(message) + b"\n")

    def _path(self, name: str) -> str:
        return self._top if name == "." else f"{self._top}/{name}"

    def _status(self, name: str) -> os.stat_result | None:
        try:
            return os.lstat(self._path(name))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _describe(self, name: str) -> None:
        try:
            status = os.lstat(path := self._path(name))
            self._output.write(
                inline.describe(name, status, os.readlink(path) if stat.S_ISLNK(status.st_mode) else None)
            )
        except OSError:  # It has gone, and an event will say so.
            pass

    def _report_changes(self) -> None:
        self._watch.read(self._changes)
        self._send({"changes": True})
        for name, flags in self._changes.items():
            if not replacement.is_temporary(name.rpartition("/")[2]):
                self._send({"changed": name, "flags": flags})
                self._describe(name)
        self._changes.clear()
        self._send({"end": True})
        self._output.flush()

    def _list(self, name: str, step: Message) -> None:
        if name == ".":
            paths.make_directories(self._top, self._user)
        try:
            self._watch.add(name, self._path(name))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.ENOMEM):
                raise
            self._send({"unwatched": True})
        for child in os.listdir(self._path(name)):
            self._describe(child if name == "." else f"{name}/{child}")

    def _read(self, name: str, step: Message) -> None:
        """Send a file's status, that many bytes, and then a byte that says whether they were all there."""
        with open(os.open(self._path(name), os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb", buffering=0) as file:
            if not stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
                raise OSError(errno.ESTALE, "it has changed")
            left, is_whole = min(status.st_size, step["most"]), True  # If it has grown, an event follows.
            times = clamp_time(status.st_mtime_ns), status.st_ctime_ns
            self._send({"file": [name, status.st_mode, left, *times, *status[4:6], None]})
            while left:
                if not (data := file.read(size := min(left, LARGE_CHUNK))):
                    data, is_whole = bytes(size), False
                left -= self._output.write(data)
            self._output.write(b"+" if is_whole else b"-")

    def _check(self, name: str, step: Message) -> None:
        """Refuse to change a file that is no longer as the host last saw it."""
        status = self._status(name)
        found = status and [status.st_mode, status.st_size, clamp_time(status.st_mtime_ns), status.st_ctime_ns]
        if status and stat.S_ISDIR(status.st_mode):
            is_same = step["do"] == "mkdir" or bool(step["was"] and stat.S_ISDIR(step["was"][0]))
        else:
            is_same = found == step["was"] and not (status and name in self._changes)
        if not is_same:
            raise OSError(errno.ESTALE, "it has changed")

    def _content(self, size: int) -> Iterator[bytes]:
        while size:
            size -= len(data := self._input.read(min(size, LARGE_CHUNK)))
            if not data:
                raise EOFError
            yield data
        if self._input.read(1) != b"+":
            raise OSError(errno.ESTALE, "it changed on the host")

    def _write(self, name: str, step: Message) -> None:
        content, opened = self._content(step["size"]), list[int]()

        def checked() -> Iterator[bytes]:
            for piece in content:  # noqa: UP028  # `yield from` would close it after a failure, with its bytes unread.
                yield piece
            os.utime(opened[0], ns=(step["mtime_ns"],) * 2)
            self._check(name, step)

        try:
            owner, mode = self._user.owner, step["mode"]
            if not writing.replace(self._path(name), checked(), owner, mode, inherits=False, amend=opened.append):
                raise OSError(errno.EACCES if self._status(os.path.dirname(name) or ".") else errno.ENOENT, name)
        finally:
            for _ in content:
                pass
        self._describe(name)

    def _make_directory(self, name: str, step: Message) -> None:
        self._check(name, step)
        if not self._status(name):
            os.mkdir(self._path(name))
            os.chown(self._path(name), *self._user.owner)
        self._describe(name)

    def _link(self, name: str, step: Message) -> None:
        self._check(name, step)
        if step["was"]:
            os.unlink(self._path(name))
        os.symlink(step["target"], self._path(name))
        os.lchown(self._path(name), *self._user.owner)
        self._describe(name)

    def _remove(self, name: str, step: Message) -> None:
        self._check(name, step)
        (os.rmdir if stat.S_ISDIR(step["was"][0]) else os.unlink)(self._path(name))
        self._send({"removed": name})

    def _move(self, name: str, step: Message) -> None:
        if self._status(step["target"]):
            raise OSError(errno.EEXIST, step["target"])
        files.move({"path": self._path(name), "target": self._path(step["target"])}, self._user)
        self._send({"removed": name})


def serve(request: Message, user: User) -> None:
    _Helper(request["path"], user).serve()
