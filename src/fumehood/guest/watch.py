"""The `watch` request, which reports changes under a directory as JSON lines until its process is killed.

A watch that is `held` keeps its events until a line of input asks for them, so none is lost with a host that dies.
"""

import os
import select
import struct
from collections.abc import Callable

from fumehood.guest import linux, paths, replacement, transfer
from fumehood.guest.paths import write_all
from fumehood.guest.users import User
from fumehood.wire.frames import Message

_MODIFY, _ATTRIB, _MOVED_FROM, _MOVED_TO, _CREATE, _DELETE, _DELETE_SELF = 0x2, 0x4, 0x40, 0x80, 0x100, 0x200, 0x400
_OVERFLOW, _IGNORED, _IS_DIRECTORY = 0x4000, 0x8000, 0x4000_0000
_KINDS = {_CREATE | _MOVED_TO: "created", _MODIFY | _ATTRIB: "modified", _DELETE | _MOVED_FROM: "deleted"}
_EVENT_MASK = sum(_KINDS) | _DELETE_SELF
_EVENT = struct.Struct("iIII")
_MAX_HELD = 10_000
_MAX_READS = 100  # Enough to empty the kernel's queue. A program that never stops writing must not prevent an answer.


class _Watch:
    def __init__(self, top: str, recursive: bool, report: Callable[[str, str, str], None]) -> None:
        self._top, self._recursive, self._report = top, recursive, report
        self.fd = linux.inotify()
        self._root = linux.inotify_watch(self.fd, top, _EVENT_MASK)
        self._names = {self._root: "."}
        self._is_file = os.path.isfile(top)
        self._renamed = 0, ""  # The cookie and the name of the last temporary file that was renamed.
        if recursive:
            self._add_tree(".", report=False)

    def _add_tree(self, name: str, *, report: bool) -> None:
        """Watch a directory tree. With `report`, report the files that were created before the watch began."""
        top = os.path.join(self._top, name)
        try:
            self._names[linux.inotify_watch(self.fd, top, _EVENT_MASK)] = name
            children = sorted(name for name in os.listdir(top) if not replacement.is_temporary(name))
        except (FileNotFoundError, NotADirectoryError):
            return
        for child in (os.path.normpath(f"{name}/{child}") for child in children):
            if report:
                self._report("created", child, "")
            if paths.is_directory(os.path.join(self._top, child)):
                self._add_tree(child, report=report)

    @property
    def exists(self) -> bool:
        return self._root in self._names

    def read(self) -> None:
        data, at = os.read(self.fd, 1 << 16), 0
        while at < len(data):
            watch, mask, cookie, size = _EVENT.unpack_from(data, at)
            at += _EVENT.size + size
            self._on_event(watch, mask, cookie, os.fsdecode(data[at - size : at].rstrip(b"\0")))

    def _follow_replacement(self) -> bool:
        """If another file now has the watched file's name, watch that one instead."""
        try:
            root = linux.inotify_watch(self.fd, self._top, _EVENT_MASK)
        except OSError:
            return False
        old, self._root, self._names = self._root, root, {root: "."}
        return root != old

    def _on_event(self, watch: int, mask: int, cookie: int, child: str) -> None:
        """Report an event. A write that goes through a temporary file looks as if it had been made in place."""
        if mask & _OVERFLOW:
            self._report("overflow", ".", "")
        elif replacement.is_temporary(child):
            if mask & _MOVED_FROM:
                self._renamed = cookie, child
        elif mask & _MOVED_TO and self._renamed[1] and cookie == self._renamed[0] and watch in self._names:
            name = os.path.normpath(f"{self._names[watch]}/{child}")
            if self._renamed[1].startswith(replacement.CREATING):
                self._report("created", name, "written")
            self._report("modified", name, "")
        elif self._is_file and watch == self._root and not mask & _MODIFY and self._follow_replacement():
            self._report("modified", ".", "")
        elif mask & _IGNORED:
            self._names.pop(watch, None)
        elif watch in self._names and (child or watch == self._root):
            name = os.path.normpath(f"{self._names[watch]}/{child}")
            kind = next((kind for bits, kind in _KINDS.items() if mask & bits), "deleted")
            self._report(kind, name, "moved" if mask & _MOVED_FROM else "attributes" if mask & _ATTRIB else "")
            if self._recursive and mask & _IS_DIRECTORY and kind == "created":
                self._add_tree(name, report=True)
            elif mask & _IS_DIRECTORY and mask & _MOVED_FROM:
                self._names = {key: each for key, each in self._names.items() if not f"{each}/".startswith(f"{name}/")}


def _report(kind: str, name: str, how: str = "") -> None:
    transfer.write_line({"kind": kind, "name": name, "how": how})


def _hold(top: str, recursive: bool) -> None:
    """Answer each line of input with that line, the events since the last answer, and `ready`."""
    events: list[tuple[str, str, str]] = []

    def add(kind: str, name: str, how: str) -> None:
        if len(events) < _MAX_HELD and events[-1:] != [(kind, name, how)]:
            events.append((kind, name, how) if len(events) < _MAX_HELD - 1 else ("overflow", ".", ""))

    watching, questions = _Watch(top, recursive, add), b""
    _report("ready", ".", "held")
    while True:
        if 0 not in select.select([0, watching.fd], [], [])[0]:
            watching.read()
            continue
        for _ in range(_MAX_READS):  # An answer has all that happened before its question.
            if not select.select([watching.fd], [], [], 0)[0]:
                break
            watching.read()
        if not (data := os.read(0, 4096)):
            return
        *asked, questions = (questions + data).split(b"\n")
        if asked:
            write_all(1, asked[-1] + b"\n")
            for event in (*events, ("ready", ".", "held")):
                _report(*event)
            events.clear()
            if not watching.exists:
                return


def watch(request: Message, user: User) -> None:
    if request.get("held"):
        _hold(request["path"], request["recursive"])
        return
    watching = _Watch(request["path"], request["recursive"], _report)
    _report("ready", ".")
    while watching.exists:
        watching.read()
