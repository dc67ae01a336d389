"""The network interface of a private network. The agent holds its other end, and reads and writes whole IP packets."""

import ctypes
import fcntl
import os
import select
import stat
import struct

from fumehood.guest import network
from fumehood.guest.minimal_imports import socket
from fumehood.guest.network import attribute

_TUN, _TUN_DEVICE = "/dev/net/tun", os.makedev(10, 200)
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x4004_54CA, 0x1, 0x1000
_IFF_UP, _IFF_NOARP = 0x1, 0x80
_RTM_NEWLINK, _RTM_DELLINK, _RTM_SETLINK = 16, 17, 19
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINKINFO = 1, 3, 4, 18
_INFO_KIND, _INFO_DATA, _VETH_PEER = 1, 2, 1
_SIOCETHTOOL, _SET_TX_CHECKSUM = 0x8946, 0x17
_ETH_P_IP = 0x0800
_MAC, _PEER = b"\x02fumeh", "agent0"
# Each packet costs the same however large it is. A packet socket's buffer is small, and must still hold many of them.
_TUN_MTU, _VETH_MTU = 65520, 16000
_BUFFER, _MAX_SOCKETS, _MAX_PACKET = 8 << 20, 32, 65535
_SOL_PACKET, _PACKET_FANOUT, _BY_CONNECTION = 263, 18, 0


def _link(index: int = 0, flags: int = 0) -> bytes:
    return struct.pack("BxHiII", socket.AF_UNSPEC, 0, index, flags, flags)


def _mtu(size: int) -> bytes:
    return attribute(_IFLA_MTU, struct.pack("I", size))


def _name(name: str) -> bytes:
    return attribute(_IFLA_IFNAME, name.encode() + b"\0")


class Interface:
    fd: int
    index: int

    def read(self) -> bytes:
        """Return the next packet, or raise `OSError` if there is none."""
        return os.read(self.fd, _MAX_PACKET)

    def write(self, packet: bytes) -> None:
        os.write(self.fd, packet)

    def close(self) -> None:
        os.close(self.fd)


class Tun(Interface):
    """For a sandbox that has a kernel of its own."""

    def __init__(self, name: str) -> None:
        if not os.path.exists(_TUN):  # Opening it loads the module.
            os.makedirs(os.path.dirname(_TUN), exist_ok=True)
            os.mknod(_TUN, stat.S_IFCHR | 0o600, _TUN_DEVICE)
        self.fd = os.open(_TUN, os.O_RDWR | os.O_NONBLOCK)
        try:
            fcntl.ioctl(self.fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
            self.index = socket.if_nametoindex(name)
            network.request(_RTM_SETLINK, _link(self.index, _IFF_UP))
        except OSError:
            self.close()
            raise
        try:  # noqa: SIM105
            network.request(_RTM_SETLINK, _link(self.index) + _mtu(_TUN_MTU))
        except OSError:
            pass  # An old gVisor cannot change it, and is only slower.


class Veth(Interface):
    """For the host's kernel, whose tun device may be missing or only for root. Any user's namespace can have this."""

    def __init__(self, name: str) -> None:
        peer = attribute(_VETH_PEER, _link() + _name(_PEER) + _mtu(_VETH_MTU))
        kind = attribute(_IFLA_LINKINFO, attribute(_INFO_KIND, b"veth") + attribute(_INFO_DATA, peer))
        own = _name(name) + _mtu(_VETH_MTU) + attribute(_IFLA_ADDRESS, _MAC)
        network.request(_RTM_NEWLINK, _link() + own + kind, creates=True)
        self.index = socket.if_nametoindex(name)
        # Otherwise the kernel would leave the checksums, and the splitting of large packets, to the interface.
        setting = (ctypes.c_uint32 * 2)(_SET_TX_CHECKSUM, 0)
        any_socket = socket.socket()
        fcntl.ioctl(any_socket, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), ctypes.addressof(setting)))
        any_socket.close()
        for index in (socket.if_nametoindex(_PEER), self.index):
            network.request(_RTM_SETLINK, _link(index, _IFF_UP | _IFF_NOARP))
        self._sockets: list[socket.socket] = []
        self._poller, self._ready = select.epoll(), list[tuple[int, int]]()
        self.fd, room = self._poller.fileno(), 0
        # The host limits each socket's buffer. With only one, a burst of connections would lose most of its packets.
        while room < _BUFFER and len(self._sockets) < _MAX_SOCKETS:
            self._sockets.append(each := socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER // 2)  # The kernel doubles it.
            each.bind((_PEER, _ETH_P_IP))
            each.setsockopt(_SOL_PACKET, _PACKET_FANOUT, _BY_CONNECTION)
            self._poller.register(each.fileno(), select.EPOLLIN)
            room += each.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def read(self) -> bytes:
        self._ready = self._ready or self._poller.poll(0)
        if not self._ready:
            raise BlockingIOError
        return os.read(self._ready.pop()[0], _MAX_PACKET)

    def write(self, packet: bytes) -> None:
        self._sockets[0].sendto(packet, (_PEER, _ETH_P_IP, 0, 0, _MAC))

    def close(self) -> None:
        self._poller.close()
        for each in self._sockets:
            each.close()
        network.request(_RTM_DELLINK, _link(self.index))
