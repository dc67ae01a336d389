"""A sandbox's network, which is its loopback interface."""

import fcntl
import socket
import struct

from fumehood.guest import linux

_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1


def raise_loopback() -> None:
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def allow_what_docker_does(last_group: int = 2**31 - 1) -> None:
    """Any user may listen on a low port, and ping."""
    linux.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    linux.write_file("/proc/sys/net/ipv4/ping_group_range", f"0 {last_group}")
