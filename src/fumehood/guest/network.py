"""Network configuration inside the sandbox. Except in routed mode, loopback is the only interface."""

import fcntl
import os
import struct

from fumehood.guest import linux
from fumehood.guest.minimal_imports import socket

_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_RTM_NEWADDR, _RTM_DELADDR = 20, 21
_REQUEST_AND_ACK, _CREATE = 0x5, 0x400
_IFA_LOCAL, _IFA_F_NODAD = 2, 2
_LOOPBACK_INDEX = 1


def bring_up_loopback() -> None:
    any_socket = socket.socket()
    fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    any_socket.close()


def family_of(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def set_alias(address: str, *, present: bool) -> None:
    """Add an address to the loopback interface, or remove it."""
    packed = socket.inet_pton(family := family_of(address), address)
    body = struct.pack("BBBBI", family, 8 * len(packed), _IFA_F_NODAD, 0, _LOOPBACK_INDEX)
    body += struct.pack("HH", 4 + len(packed), _IFA_LOCAL) + packed
    kind, flags = (_RTM_NEWADDR, _CREATE) if present else (_RTM_DELADDR, 0)
    header = struct.pack("IHHII", 16 + len(body), kind, _REQUEST_AND_ACK | flags, 1, 0)
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
    try:
        netlink.send(header + body)
        if code := -struct.unpack_from("i", netlink.recv(1024), 16)[0]:
            raise OSError(code, os.strerror(code), address)
    finally:
        netlink.close()


def apply_docker_sysctls(last_group: int = 2**31 - 1) -> None:
    """Let any user listen on a privileged port and send pings, as Docker does."""
    linux.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    linux.write_file("/proc/sys/net/ipv4/ping_group_range", f"0 {last_group}")
