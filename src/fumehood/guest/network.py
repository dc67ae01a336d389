"""A sandbox's network, which is its loopback interface."""

import fcntl
import struct

from fumehood.guest import linux
from fumehood.guest.lean import socket

_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1


def raise_loopback() -> None:
    any_socket = socket.socket()
    fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    any_socket.close()


def allow_what_docker_does(last_group: int = 2**31 - 1) -> None:
    """Any user may listen on a low port, and ping."""
    linux.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    linux.write_file("/proc/sys/net/ipv4/ping_group_range", f"0 {last_group}")
