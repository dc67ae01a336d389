"""Lets a clone map its template's memory file without write access to it.

QEMU before 8.2 opens a memory file for writing even to map it privately, so a compromised QEMU could rewrite the
template under every other clone. Instead, the file is QEMU's read-only standard input, and a seccomp filter answers
that one `open` with descriptor 0. It is QEMU's only call with O_RDWR and no O_CLOEXEC. If that ever changes, the open
fails, because the path does not exist in the jail.
"""

import os

from fumehood.guest import seccomp

PATH = "/standard-input"


def open_filter() -> int:
    """Return a descriptor from which bubblewrap can read the filter."""
    readable, writable = os.pipe()
    os.write(writable, seccomp.open_as_stdin_filter(os.O_RDWR))
    os.close(writable)
    return readable
