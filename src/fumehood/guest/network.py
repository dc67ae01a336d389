"""Network configuration inside the sandbox. Loopback is its only interface, unless it is routed or a member."""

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
    request(_RTM_NEWADDR if present else _RTM_DELADDR, _address(_LOOPBACK_INDEX, address), creates=present)


def add_address(index: int, address: str, prefix: int) -> None:
    request(_RTM_NEWADDR, _address(index, address, prefix), creates=True)


def _address(index: int, address: str, prefix: int | None = None) -> bytes:
    packed = socket.inet_pton(family := family_of(address), address)
    return struct.pack("BBBBI", family, prefix or 8 * len(packed), _IFA_F_NODAD, 0, index) + attribute(
        _IFA_LOCAL, packed
    )


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def request(kind: int, body: bytes, *, creates: bool = False) -> None:
    """Send the kernel a netlink request, and raise its error if it has one."""
    header = struct.pack("IHHII", 16 + len(body), kind, _REQUEST_AND_ACK | _CREATE * creates, 1, 0)
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
    try:
        netlink.send(header + body)
        if code := -struct.unpack_from("i", netlink.recv(1024), 16)[0]:
            raise OSError(code, os.strerror(code))
    finally:
        netlink.close()


def apply_docker_sysctls(last_group: int = 2**31 - 1) -> None:
    """Let any user listen on a privileged port and send pings, as Docker does."""
    linux.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    linux.write_file("/proc/sys/net/ipv4/ping_group_range", f"0 {last_group}")
