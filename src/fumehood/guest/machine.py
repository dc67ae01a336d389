"""The guest's kernel: readying it once after a boot, and again for each clone."""

import fcntl
import os
import resource
import socket
import struct
import time

from fumehood.guest import linux

_RNDADDENTROPY = 0x40085203
_RNDRESEEDCRNG = 0x5207
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_MAX_OPEN_FILES = 1 << 20

_SYSCTLS = {
    # As Docker sets them.
    "net/ipv4/ip_unprivileged_port_start": "0",
    "net/ipv4/ping_group_range": "0 2147483647",
    # Housekeeping that would wake every idle clone.
    "vm/compaction_proactiveness": "0",
    "vm/stat_interval": "120",
}


def log(text: str) -> None:
    """Write to the console, from which the host picks these lines by their prefix."""
    os.write(2, "".join(f"agent: {line}\n" for line in text.splitlines()).encode(errors="replace"))


class Machine:
    def __init__(self) -> None:
        linux.mount("proc", "/proc", "proc")
        linux.mount("sysfs", "/sys", "sysfs")
        linux.mount("cgroup", "/sys/fs/cgroup", "cgroup2")
        for name, value in _SYSCTLS.items():
            linux.write_file(f"/proc/sys/{name}", value)
        with socket.socket() as any_socket:
            fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        resource.setrlimit(resource.RLIMIT_NOFILE, (_MAX_OPEN_FILES, _MAX_OPEN_FILES))
        self._random = os.open("/dev/urandom", os.O_WRONLY)

    def refresh(self, entropy: bytes, time_ns: int, hostname: str) -> None:
        """Part ways with every other clone of the same snapshot."""
        fcntl.ioctl(
            self._random, _RNDADDENTROPY, bytearray(struct.pack("ii", 8 * len(entropy), len(entropy)) + entropy)
        )
        fcntl.ioctl(self._random, _RNDRESEEDCRNG)
        time.clock_settime_ns(time.CLOCK_REALTIME, time_ns)
        socket.sethostname(hostname)


def available_memory() -> int:
    with open("/proc/meminfo") as lines:
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith("MemAvailable:"))
