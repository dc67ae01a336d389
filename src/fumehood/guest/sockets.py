"""Requests that connect the sandbox's sockets to the host. The agent imports this when the first one arrives."""

import select

from fumehood.guest import network
from fumehood.guest.listeners import Listeners
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket
from fumehood.guest.relay import Relay
from fumehood.guest.reporting import RequestError
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Event, Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.private_link import PrivateLink

_RESOLVER = ("127.0.0.53", 53)
_MAX_QUERY = 1232
_LOOPBACKS = ("127.0.0.1", "::1")


class Sockets:
    def __init__(self, loop: Loop, session: Session, workload: Workload) -> None:
        self._loop, self._session, self._files = loop, session, workload.host_files
        self._workload = workload
        self._link: PrivateLink | None = None
        self._listeners = Listeners(loop, self._on_connection)
        self._relays: dict[int, Relay] = {}
        self._connecting: dict[int, socket.socket] = {}
        self._resolver: socket.socket | None = None
        self._accepting = self._queries = 0  # The streams that wait for a connection and for DNS queries.

    def serve(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "accept":
            self._accepting = stream
            self._listeners.set_accepting(True)
        elif operation == "connect":
            self._connect(stream, request["port"], (request["address"],) if "address" in request else _LOOPBACKS)
        elif operation == "queries":
            self._queries = stream
            self._watch_resolver()
        elif operation == "stand_in":
            self._session.reply(stream, {"address": self._listeners.listen_for(request["name"], request["ports"])})
        elif operation == "join":
            self._join(stream, request["address"], request["prefix"])
        else:
            self._configure(request["listen"], request["nameserver"], is_member=bool(request.get("member")))
            self._session.reply(stream, {"status": 0})

    def _join(self, stream: int, address: str, prefix: int) -> None:
        from fumehood.guest.private_link import PrivateLink

        if not self._link or self._link.address != address:
            self._leave()
            self._link = PrivateLink(self._loop, self._session, self._workload, address, prefix)
            self._files.set_address(address)
        self._session.send_message(stream, {"joined": True})
        self._link.attach(stream)

    def _leave(self) -> None:
        if link := self._link:
            self._link = None
            link.close()
            self._files.set_address(None)

    def _configure(
        self, listen: list[tuple[str, int, str | None]], nameserver: str | None, *, is_member: bool = False
    ) -> None:
        """Set the listeners. The agent is the name server of a member, and of a sandbox that has a gateway."""
        resolves = bool(listen) or is_member
        wanted = {(address, port): host for address, port, host in listen}
        for address, port in self._listeners.set_fixed(wanted):
            if wanted[address, port] is None:
                raise RequestError(f"a program has the gateway's port, {port}")
        if not listen:
            self._listeners.close_all()
        if resolves and not self._resolver:
            resolver = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            resolver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            resolver.bind(_RESOLVER)
            self._resolver = resolver
            self._watch_resolver()
        elif not resolves and self._resolver:
            self._loop.ignore(self._resolver.fileno())
            self._resolver.close()
            self._resolver = None
        self._files.set_nameserver(_RESOLVER[0] if resolves else nameserver)

    def reset_after_restore(self, *, keep_listening: bool, is_clone: bool) -> None:
        """Drop the connections that a clone inherited. With `keep_listening`, new ones wait for its own gateway."""
        for relay in list(self._relays.values()):
            relay.reset()
        for stream in list(self._connecting):
            self._stop_connecting(stream).close()
        self._accepting = self._queries = 0
        self._listeners.set_accepting(False)
        self._watch_resolver()
        if is_clone:
            self._leave()
        elif self._link:
            self._link.attach(0)
        if not keep_listening:
            self._configure([], None)

    def handle(self, event: Event) -> None:
        if relay := self._relays.get(event.stream):
            relay.handle(event)
        elif self._link and event.stream == self._link.stream:
            self._link.handle(event)
        elif event.kind == Kind.CLOSE and event.stream in self._connecting:
            self._stop_connecting(event.stream).close()
        elif event.kind == Kind.CLOSE and event.stream == self._accepting:
            self._listeners.set_accepting(False)
        elif event.kind == Kind.MESSAGE and event.stream == self._queries:
            self._session.consumed(event)
            try:
                if self._resolver:
                    self._resolver.sendto(bytes.fromhex(event.message["answer"]), tuple(event.message["from"]))
            except OSError:
                pass  # Any datagram may be lost, and the client retries.

    def resume(self) -> None:
        for relay in [relay for relay in self._relays.values() if relay.needs_pump]:
            relay.pump()
        if self._link:
            self._link.resume()

    def _watch_resolver(self) -> None:
        if self._resolver and self._queries:
            self._loop.watch(self._resolver.fileno(), select.EPOLLIN, self._on_query)
        elif self._resolver:
            self._loop.ignore(self._resolver.fileno())

    def _on_query(self) -> None:
        assert self._resolver is not None
        try:
            query, sender = self._resolver.recvfrom(_MAX_QUERY)
        except OSError:
            return
        if self._session.writable(self._queries):
            self._session.send_message(self._queries, {"query": query.hex(), "from": sender})

    def _on_connection(self, connection: socket.socket, host: str | None, port: int) -> None:
        stream, self._accepting = self._accepting, 0
        self._start_relay(stream, connection, {"host": host, "port": port})

    def _start_relay(self, stream: int, connection: socket.socket, target: Message) -> None:
        self._session.send_message(stream, {"connected": target})
        self._relays[stream] = relay = Relay(self._loop, self._session, stream, connection, self._remove_relay)
        relay.pump()

    def _remove_relay(self, relay: Relay) -> None:
        del self._relays[relay.stream]

    def _connect(self, stream: int, port: int, addresses: tuple[str, ...]) -> None:
        """Try each address in turn, since a server may listen on only IPv4 or only IPv6."""

        def on_connected() -> None:
            if self._stop_connecting(stream).getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                connection.close()
                self._connect(stream, port, addresses[1:])
            else:
                self._start_relay(stream, connection, {})

        if not addresses:
            return self._session.reply(stream, {"refused": f"nothing listens on port {port}"})
        try:
            connection = socket.socket(network.family_of(addresses[0]), socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            connection.connect((addresses[0], port))
        except BlockingIOError:
            pass
        except OSError:
            return self._connect(stream, port, addresses[1:])
        self._connecting[stream] = connection
        return self._loop.watch(connection.fileno(), select.EPOLLOUT, on_connected)

    def _stop_connecting(self, stream: int) -> socket.socket:
        connection = self._connecting.pop(stream)
        self._loop.ignore(connection.fileno())
        return connection
