"""A list of system calls that is built in Python, and made by `spawn.c`.

Forking the agent is the dearest part of a command under gVisor and under emulation. `posix_spawn` avoids that, but
cannot enter namespaces or drop privileges, and Python code cannot run in a child that shares its memory. So the agent
describes each step as a system call, and the child only works through the list.
"""

import ctypes
import os
import struct

from fumehood.guest import linux

# The numbers on x86-64 and on arm64.
NUMBERS = {
    "write": (1, 64),
    "rt_sigaction": (13, 134),
    "rt_sigprocmask": (14, 135),
    "getpid": (39, 172),
    "execve": (59, 221),
    "kill": (62, 129),
    "chdir": (80, 49),
    "fchown": (93, 55),
    "setuid": (105, 146),
    "setgid": (106, 144),
    "setsid": (112, 157),
    "setgroups": (116, 159),
    "capset": (126, 91),
    "setpriority": (141, 140),
    "prctl": (157, 167),
    "setrlimit": (160, 164),
    "mount": (165, 40),
    "sched_setaffinity": (203, 122),
    "openat": (257, 56),
    "symlinkat": (266, 36),
    "faccessat": (269, 48),
    "unshare": (272, 97),
    "dup3": (292, 24),
    "setns": (308, 268),
    "close_range": (436, 436),
}
AT_FDCWD = -100

_MAY_FAIL, _TAKES_LAST_RESULT = 1, 2
_CALL = struct.Struct("7q")
_NO_ARGUMENTS = (0,) * 5
_STACK_SIZE = 4096
_MAX_CALLS = 512  # This applies only to a list that uses `last_result`.

_library = ctypes.CDLL(os.path.join(os.path.dirname(__file__), "spawn.so"))
_Stack = ctypes.c_char * _STACK_SIZE


def order_loads() -> None:
    """Keep later reads of shared memory from passing earlier ones."""
    if linux.IS_ARM64:
        _library.order_loads()


class Syscalls:
    """An argument is a number, or bytes or a ctypes object whose address is to be passed."""

    def __init__(self) -> None:
        self._calls: list[bytes] = []
        self._required: dict[int, str] = {}
        self._results = bytearray()
        self._kept: list[object] = []  # The calls point into these.

    def __len__(self) -> int:
        return len(self._calls)

    def add(self, name: str, *arguments: object, may_fail: bool = False, takes_last_result: bool = False) -> None:
        """Append a call. Unless it `may_fail`, no later call is made if it fails."""
        words = [each if isinstance(each, int) else self.address_of(each) for each in arguments]
        if not may_fail:
            self._required[len(self._calls)] = name
        flags = _MAY_FAIL * may_fail | _TAKES_LAST_RESULT * takes_last_result
        self._calls.append(_CALL.pack(NUMBERS[name][linux.IS_ARM64], flags, *words, *_NO_ARGUMENTS[len(words) :]))

    def extend(self, other: "Syscalls") -> None:
        """Append calls that were built once, for every command."""
        self._required |= {len(self._calls) + index: name for index, name in other._required.items()}
        self._calls += other._calls
        self._kept.append(other)

    def address_of(self, data: object) -> int:
        self._kept.append(data)
        return linux.address_of(data)

    def last_result(self) -> int:
        """Return the address at which the last call's result will be, as a C `int`."""
        return self._results_address() + 4 * (len(self) - 1)

    def write_file(self, path: str, text: str) -> None:
        """Write to an existing file, which then stays open until the process executes a program."""
        self.add("openat", AT_FDCWD, path.encode(), os.O_WRONLY | os.O_CLOEXEC)
        self.add("write", 0, data := text.encode(), len(data), takes_last_result=True)

    def set_rlimit(self, limit: int, soft: int, hard: int) -> None:
        self.add("setrlimit", limit, struct.pack("2q", soft, hard))

    def run(self) -> list[int]:
        """Make the calls in this process, and return their results."""
        _library.run(self._pack())
        return self.check(self._results)

    def start(self, clone_flags: int) -> int:
        """Make the calls in a new process, and return its pid. This object must live until that has exited."""
        stack_top = self.address_of(_Stack()) + _STACK_SIZE
        return linux.clone(_library.run_in_child, stack_top, clone_flags, self._pack())

    def check(self, reported: bytes | bytearray) -> list[int]:
        """Parse the results, in which an error is a negated errno. Raises the error that stopped the list, if any."""
        results = list(struct.unpack_from(f"{len(self)}i", reported))
        for index, name in self._required.items():
            if results[index] < 0:
                raise OSError(-results[index], os.strerror(-results[index]), name)
        return results

    def _results_address(self) -> int:
        self._results = self._results or bytearray(4 * max(len(self), _MAX_CALLS))
        return self.address_of(ctypes.c_char.from_buffer(self._results))

    def _pack(self) -> bytes:
        calls, results = self.address_of(b"".join(self._calls)), self._results_address()
        if len(self._results) < 4 * len(self):
            raise ValueError("there are too many calls")
        self._kept.append(packed := struct.pack("3q", len(self), calls, results))
        return packed
