"""Saves a clone's memory as a copy of the file that it was restored from, plus the pages that it has written since.

QEMU could only dump all of the memory. The host's kernel knows which pages are private to the clone, so the cost
depends on the memory in use and not on the guest's size.
"""

import mmap
import os
import re
from pathlib import Path

from fumehood.images import scratch

_CHUNK = 1 << 20
_PRESENT, _SWAPPED, _FROM_A_FILE = 0x80, 0x40, 0x20  # In the last byte of a pagemap entry.
_IS_PRIVATE = bytes(bool(flags & (_PRESENT | _SWAPPED)) and not flags & _FROM_A_FILE for flags in range(256))


def save(pid: int, address: int, size: int, base: Path | None, target: Path) -> None:
    """Write the guest's memory to `target`. The guest must be paused."""
    if base:
        scratch.copy(base, target)
    with (
        open(f"/proc/{pid}/pagemap", "rb") as pagemap,
        open(f"/proc/{pid}/mem", "rb", buffering=0) as memory,
        open(os.open(target, os.O_WRONLY | os.O_CREAT, 0o600), "wb", buffering=0) as file,
    ):
        file.truncate(size)
        pagemap.seek(address // mmap.PAGESIZE * 8)
        private = pagemap.read(size // mmap.PAGESIZE * 8)[7::8].translate(_IS_PRIVATE)
        # A process that has just died reads as having no pages, and the result would be the base's memory.
        if len(private) != size // mmap.PAGESIZE or not any(private):
            raise ProcessLookupError
        for run in re.finditer(rb"\x01+", private):
            at, end = run.start() * mmap.PAGESIZE, run.end() * mmap.PAGESIZE
            while at < end:
                if not (data := os.pread(memory.fileno(), min(_CHUNK, end - at), address + at)):
                    raise ProcessLookupError
                at += os.pwrite(file.fileno(), data, at)
