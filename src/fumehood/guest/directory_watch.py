"""Collects the names that change in a set of directories, through inotify. A synced workspace has one on each side."""

import os
import struct

from fumehood.guest import linux

# What is known about a changed name: a program may still be writing it, or it is a directory with unknown content.
MAY_BE_OPEN, IS_NEW_DIRECTORY = 1, 2

_MODIFY, _ATTRIB, _CLOSE_WRITE, _MOVED_FROM, _MOVED_TO, _CREATE, _DELETE = 0x2, 0x4, 0x8, 0x40, 0x80, 0x100, 0x200
_MOVE_SELF, _OVERFLOW, _IGNORED, _ONLY_DIRECTORY, _IS_DIRECTORY = 0x800, 0x4000, 0x8000, 0x100_0000, 0x4000_0000
_MASK = _MODIFY | _ATTRIB | _CLOSE_WRITE | _MOVED_FROM | _MOVED_TO | _CREATE | _DELETE | _MOVE_SELF | _ONLY_DIRECTORY
_EVENT = struct.Struct("iIII")


class DirectoryWatch:
    """The kernel queues an event before the call that caused it returns, so `read` misses no finished change."""

    def __init__(self, fd: int) -> None:
        os.set_blocking(fd, False)
        self.fd = fd
        self._names: dict[int, str] = {}

    def add(self, name: str, path: str) -> None:
        """Watch one directory. Its changes are reported below `name`, which is "." for the top."""
        self._names[linux.inotify_watch(self.fd, path, _MASK)] = name

    def read(self, changes: dict[str, int]) -> None:
        """Add each changed name and its flags to `changes`. If events were lost, "." counts as a new directory."""
        while True:
            try:
                data, at = os.read(self.fd, 1 << 16), 0
            except BlockingIOError:
                return
            while at < len(data):
                watch, mask, _, size = _EVENT.unpack_from(data, at)
                at += _EVENT.size + size
                self._on_event(changes, watch, mask, os.fsdecode(data[at - size : at].rstrip(b"\0")))

    def _on_event(self, changes: dict[str, int], watch: int, mask: int, child: str) -> None:
        parent = self._names.pop(watch, None) if mask & _IGNORED else self._names.get(watch)
        if mask & _OVERFLOW or (parent == "." and mask & (_IGNORED | _MOVE_SELF)):
            changes["."] = IS_NEW_DIRECTORY
        if parent is None or not child:
            return
        name = child if parent == "." else f"{parent}/{child}"
        flags = changes.get(name, 0) & IS_NEW_DIRECTORY
        if not mask & _IS_DIRECTORY:
            flags |= MAY_BE_OPEN if mask & (_MODIFY | _CREATE) else 0
        elif mask & (_CREATE | _MOVED_TO):
            flags = IS_NEW_DIRECTORY
        elif mask & _MOVED_FROM:
            self._forget(name)
        changes[name] = flags

    def _forget(self, top: str) -> None:
        for watch, name in list(self._names.items()):
            if name == top or name.startswith(f"{top}/"):
                del self._names[watch]
                linux.inotify_unwatch(self.fd, watch)
