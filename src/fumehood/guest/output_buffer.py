"""The shared memory in which a Python program's output waits. `buffered_stdout.c` is the program's side."""

import fcntl
import os
import sys

from fumehood.guest import syscalls

TYPE_CHECKING = False
if TYPE_CHECKING:
    import mmap

_HEADER, _CAPACITY = 16, 256 << 10
_F_ADD_SEALS, _FIXED_SIZE = 1033, 0b111


class OutputBuffer:
    def __init__(self) -> None:
        self.fd = os.memfd_create("output", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        os.ftruncate(self.fd, _HEADER + _CAPACITY)
        fcntl.fcntl(self.fd, _F_ADD_SEALS, _FIXED_SIZE)  # Reading a mapping of a truncated file would kill the agent.
        self._memory: mmap.mmap | None = None
        self._read = 0

    @property
    def is_used(self) -> bool:
        """Whether the program has started to use it, as of the last `check`."""
        return self._memory is not None

    def check(self) -> None:
        """Call this after reading the pipe. The program announces its first use by writing there."""
        if self._memory is None and any(os.pread(self.fd, 8, 8)):
            import mmap

            self._memory = mmap.mmap(self.fd, 0, prot=mmap.PROT_READ)

    def unread(self) -> int:
        if self._memory is None:
            return 0
        with memoryview(self._memory) as view:
            written = view.cast("Q")[0]  # One load, so that the count is never half updated.
        syscalls.order_loads()
        return min((written - self._read) % (sys.maxsize + 1), _CAPACITY)

    def read(self, size: int) -> bytes:
        """Return up to `size` bytes, which must not be more than `unread` has returned."""
        assert self._memory is not None
        start = _HEADER + self._read % _CAPACITY
        self._read += len(data := self._memory[start : start + size])
        return data

    def close(self) -> None:
        if self._memory:
            self._memory.close()
        os.close(self.fd)
