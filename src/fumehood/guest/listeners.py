"""Listeners on the sandbox's loopback that represent outside hosts. The host applies the policy to each connection."""

import select
from collections.abc import Callable

from fumehood.guest import network
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket

_BACKLOG = 1024
_MAX_VIRTUAL = 2048
# Host names get virtual addresses from 127.64.0.1 up.
_FIRST_VIRTUAL_ADDRESS, _VIRTUAL_ADDRESSES = 0x7F40_0001, 1 << 22

Endpoint = tuple[str, int]


class Listeners:
    """The listening sockets, by address and port. Each represents one host, except the HTTP proxy's."""

    def __init__(self, loop: Loop, on_connection: Callable[[socket.socket, str | None, int], None]) -> None:
        self._loop, self._on_connection = loop, on_connection
        self._fixed: dict[Endpoint, socket.socket] = {}
        self._virtual: dict[Endpoint, socket.socket] = {}  # The least recently used comes first.
        self._hosts: dict[socket.socket, str | None] = {}
        self._addresses: dict[str, str] = {}
        self._aliases: set[str] = set()
        self._pending: list[socket.socket] = []  # These have a connection that waits to be accepted.
        self._names_seen = 0
        self._is_accepting = False

    def set_fixed(self, wanted: dict[Endpoint, str | None]) -> list[Endpoint]:
        """Replace the fixed listeners with `wanted`. Return the endpoints that could not be bound."""
        for endpoint in self._fixed.keys() - wanted.keys():
            self._close(self._fixed.pop(endpoint))
        aliases = {address for address, _ in wanted if not address.startswith("127.") and address != "::1"}
        for address in aliases ^ self._aliases:
            try:  # noqa: SIM105
                network.set_alias(address, present=address in aliases)
            except OSError:
                pass  # Binding to the address fails too, and that is reported.
        self._aliases = aliases
        return [endpoint for endpoint, host in wanted.items() if not self._open(self._fixed, endpoint, host)]

    def listen_for(self, name: str, ports: list[int]) -> str:
        """Assign a virtual address to the host `name`, listen on its `ports`, and return the address."""
        if not (address := self._addresses.pop(name, None)):
            address = socket.inet_ntoa((_FIRST_VIRTUAL_ADDRESS + self._names_seen % _VIRTUAL_ADDRESSES).to_bytes(4))
            self._names_seen += 1
        self._addresses[name] = address
        for port in ports:
            self._open(self._virtual, (address, port), name)
        while len(self._virtual) > _MAX_VIRTUAL:
            self._close(self._virtual.pop(next(iter(self._virtual))))
        if len(self._addresses) > _MAX_VIRTUAL:
            del self._addresses[next(iter(self._addresses))]
        return address

    def close_all(self) -> None:
        self.set_fixed({})
        while self._virtual:
            self._close(self._virtual.popitem()[1])

    def set_accepting(self, is_accepting: bool) -> None:
        """Set whether to accept the next connection. Until then, connections wait in the kernel's backlog."""
        self._is_accepting = is_accepting
        while is_accepting and self._pending:
            if (listener := self._pending.pop()) in self._hosts:
                self._watch(listener)

    def _open(self, table: dict[Endpoint, socket.socket], endpoint: Endpoint, host: str | None) -> bool:
        if not (listener := table.pop(endpoint, None)):
            try:
                listener = socket.socket(network.family_of(endpoint[0]), socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.bind(endpoint)
                listener.listen(_BACKLOG)
            except OSError:
                if listener:
                    listener.close()
                return False
            self._watch(listener)
        table[endpoint], self._hosts[listener] = listener, host
        return True

    def _watch(self, listener: socket.socket) -> None:
        self._loop.watch(listener.fileno(), select.EPOLLIN, lambda: self._accept(listener))

    def _accept(self, listener: socket.socket) -> None:
        if not self._is_accepting:
            self._loop.ignore(listener.fileno())
            self._pending.append(listener)
            return
        try:
            fd, _ = listener._accept()  # type: ignore[attr-defined]
        except OSError:
            return
        self._is_accepting = False
        self._on_connection(socket.socket(fileno=fd), self._hosts[listener], listener.getsockname()[1])

    def _close(self, listener: socket.socket) -> None:
        self._loop.ignore(listener.fileno())
        del self._hosts[listener]
        listener.close()
