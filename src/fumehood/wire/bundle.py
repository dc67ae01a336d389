"""Bundles: a minimal archive format in which each file is a header, a name and the content or link target."""

import struct
from collections import namedtuple

HEADER = struct.Struct("!HIQqII")
# If the host asks for `sparse` files, a regular file may have this type instead, which a bundle has no other use for.
# Its content is then in runs. Each starts with its length, which is negative for zeros that are left out.
SPARSE_TYPE, RUN = 0o060000, struct.Struct("!q")
_MAX_TIME = (1 << 63) - 1


def clamp_time(nanoseconds: int) -> int:
    """A file system can hold times outside the years 1678 to 2262, which do not fit in 64 bits."""
    return max(-_MAX_TIME, min(nanoseconds, _MAX_TIME))


class Entry(namedtuple("Entry", "name mode size mtime_ns uid gid", defaults=(0, 0, 0))):
    __slots__ = ()
    name: str
    mode: int
    size: int
    mtime_ns: int
    uid: int
    gid: int

    def encode(self) -> bytes:
        name = self.name.encode("utf-8", "surrogateescape")
        return HEADER.pack(len(name), self.mode, self.size, clamp_time(self.mtime_ns), self.uid, self.gid) + name


def take_entry(buffer: bytearray) -> Entry | None:
    """Remove the next header and name from the front of `buffer`. Return None if they are incomplete."""
    if len(buffer) < HEADER.size:
        return None
    fields = HEADER.unpack_from(buffer)
    end = HEADER.size + fields[0]
    if len(buffer) < end:
        return None
    name = buffer[HEADER.size : end].decode("utf-8", "surrogateescape")
    del buffer[:end]
    return Entry._make((name, *fields[1:]))
