"""The ports on the sandbox's loopback that stand for places outside it. The host judges all that comes to them."""

import select
from collections.abc import Callable

from fumehood.guest import network
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket

_BACKLOG = 1024
_MAX_STAND_INS = 2048
# Names get addresses from 127.64.0.1 up.
_FIRST_STAND_IN, _STAND_IN_COUNT = 0x7F40_0001, 1 << 22

Place = tuple[str, int]


class Listeners:
    """Each is known by its address and port, and stands for a host. The proxy's stands for none."""

    def __init__(self, loop: Loop, on_connection: Callable[[socket.socket, str | None, int], None]) -> None:
        self._loop, self._on_connection = loop, on_connection
        self._fixed: dict[Place, socket.socket] = {}
        self._stand_ins: dict[Place, socket.socket] = {}  # The least lately asked for is first.
        self._hosts: dict[socket.socket, str | None] = {}
        self._addresses: dict[str, str] = {}
        self._aliases: set[str] = set()
        self._called: list[socket.socket] = []  # Those with a connection that was not yet wanted.
        self._names_seen = 0
        self._is_wanted = False

    def fix(self, wanted: dict[Place, str | None]) -> list[Place]:
        """These and no others. Returns those whose ports are taken."""
        for place in self._fixed.keys() - wanted.keys():
            self._close(self._fixed.pop(place))
        aliases = {address for address, _ in wanted if not address.startswith("127.") and address != "::1"}
        for address in aliases ^ self._aliases:
            try:  # noqa: SIM105
                network.set_alias(address, present=address in aliases)
            except OSError:
                pass  # Then nothing can listen there, and that is told.
        self._aliases = aliases
        return [place for place, host in wanted.items() if not self._open(self._fixed, place, host)]

    def stand_in(self, name: str, ports: list[int]) -> str:
        if not (address := self._addresses.pop(name, None)):
            address = socket.inet_ntoa((_FIRST_STAND_IN + self._names_seen % _STAND_IN_COUNT).to_bytes(4))
            self._names_seen += 1
        self._addresses[name] = address
        for port in ports:
            self._open(self._stand_ins, (address, port), name)
        while len(self._stand_ins) > _MAX_STAND_INS:
            self._close(self._stand_ins.pop(next(iter(self._stand_ins))))
        if len(self._addresses) > _MAX_STAND_INS:
            del self._addresses[next(iter(self._addresses))]
        return address

    def close_all(self) -> None:
        self.fix({})
        while self._stand_ins:
            self._close(self._stand_ins.popitem()[1])

    def want(self, is_wanted: bool) -> None:
        """Until a connection is wanted, it waits in the kernel."""
        self._is_wanted = is_wanted
        while is_wanted and self._called:
            if (listener := self._called.pop()) in self._hosts:
                self._watch(listener)

    def _open(self, among: dict[Place, socket.socket], place: Place, host: str | None) -> bool:
        if not (listener := among.pop(place, None)):
            try:
                listener = socket.socket(network.family_of(place[0]), socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.bind(place)
                listener.listen(_BACKLOG)
            except OSError:
                if listener:
                    listener.close()
                return False
            self._watch(listener)
        among[place], self._hosts[listener] = listener, host
        return True

    def _watch(self, listener: socket.socket) -> None:
        self._loop.watch(listener.fileno(), select.EPOLLIN, lambda: self._accept(listener))

    def _accept(self, listener: socket.socket) -> None:
        if not self._is_wanted:
            self._loop.ignore(listener.fileno())
            self._called.append(listener)
            return
        try:
            fd, _ = listener._accept()  # type: ignore[attr-defined]
        except OSError:
            return
        self._is_wanted = False
        self._on_connection(socket.socket(fileno=fd), self._hosts[listener], listener.getsockname()[1])

    def _close(self, listener: socket.socket) -> None:
        self._loop.ignore(listener.fileno())
        del self._hosts[listener]
        listener.close()
