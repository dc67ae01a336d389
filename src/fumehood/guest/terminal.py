"""A pseudo-terminal in the workload's /dev/pts. The agent holds its master."""

import fcntl
import os
import struct

_TIOCSCTTY, _TIOCSWINSZ, _TIOCGPTN, _TIOCSPTLCK = 0x540E, 0x5414, 0x8004_5430, 0x4004_5431


class Terminal:
    """A pseudo-terminal. Both ends are opened at once, since gVisor reports EOF while the slave is not open."""

    def __init__(self, workload_root: str, size: list[int]) -> None:
        flags = os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK
        self.master = os.open(f"{workload_root}/dev/pts/ptmx", flags)
        try:
            fcntl.ioctl(self.master, _TIOCSPTLCK, bytes(4))
            (number,) = struct.unpack("I", fcntl.ioctl(self.master, _TIOCGPTN, bytes(4)))
            self.resize(size)
            self.child_end = os.open(f"{workload_root}/dev/pts/{number}", flags)
        except OSError:
            os.close(self.master)
            raise

    def resize(self, size: list[int]) -> None:
        fcntl.ioctl(self.master, _TIOCSWINSZ, struct.pack("4H", *size, 0, 0))


def take_control() -> None:
    """Make standard input the controlling terminal of this process, which must be a session leader."""
    os.set_blocking(0, True)
    fcntl.ioctl(0, _TIOCSCTTY, 0)
