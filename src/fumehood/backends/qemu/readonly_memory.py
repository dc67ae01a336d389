"""Lets a clone map its template's memory without the right to change it.

QEMU before 8.2 opens a memory file for writing even to map it privately, so one that was taken over could
rewrite the template under every other clone. Instead the file is QEMU's standard input, read-only, and a
seccomp filter answers that one `open` with 0. It is QEMU's only call with O_RDWR and no O_CLOEXEC. If that
ever changes the open fails, because the path does not exist in the jail.
"""

import os
import struct

PATH = "/standard-input"

_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_NUMBER, _THIRD_ARGUMENT = 0, 32  # Offsets into struct seccomp_data.
_OPENAT = 257
_ALLOW, _RETURN_ZERO = 0x7FFF_0000, 0x0005_0000

_FILTER = (
    (_LOAD, 0, 0, _NUMBER),
    (_JUMP_IF_EQUAL, 0, 3, _OPENAT),
    (_LOAD, 0, 0, _THIRD_ARGUMENT),
    (_JUMP_IF_EQUAL, 0, 1, os.O_RDWR),
    (_RETURN, 0, 0, _RETURN_ZERO),
    (_RETURN, 0, 0, _ALLOW),
)


def open_filter() -> int:
    """A descriptor from which bubblewrap can read the filter."""
    readable, writable = os.pipe()
    os.write(writable, b"".join(struct.pack("HBBI", *instruction) for instruction in _FILTER))
    os.close(writable)
    return readable
