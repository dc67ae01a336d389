"""Joins the interface of a private network to a stream. The host decides where each packet goes."""

import select

from fumehood.guest import interfaces, network
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket
from fumehood.guest.reporting import RequestError
from fumehood.guest.workload import Workload
from fumehood.wire import packets
from fumehood.wire.frames import Kind
from fumehood.wire.session import Event, Session


class PrivateLink:
    """The interface outlives a stream, so connections go on once a restarted server has opened another."""

    def __init__(self, loop: Loop, session: Session, workload: Workload, address: str, prefix: int) -> None:
        self._loop, self._session = loop, session
        self.address, self.stream = address, 0
        self._splitter, self._unsent = packets.Splitter(), b""
        name = "eth1" if any(each == "eth0" for _, each in socket.if_nameindex()) else "eth0"
        try:
            self._interface = interfaces.Tun(name) if workload.has_tun else interfaces.Veth(name)
            network.add_address(self._interface.index, address, prefix)
        except OSError as error:
            driver = "tun" if workload.has_tun else "veth"
            raise RequestError(f"a private network needs the kernel's {driver} driver: {error.strerror}") from None

    def attach(self, stream: int) -> None:
        """Carry packets on this stream or, if it is 0, on none."""
        self.stream, self._splitter, self._unsent = stream, packets.Splitter(), b""
        self.resume()

    def close(self) -> None:
        self._loop.ignore(self._interface.fd)
        self._interface.close()

    def handle(self, event: Event) -> None:
        if event.kind == Kind.CLOSE:
            self.attach(0)
        elif event.kind == Kind.DATA:
            self._session.consumed(event)
            for packet in self._splitter.feed(bytes(event.payload)):
                try:  # noqa: SIM105
                    self._interface.write(packet)
                except OSError:
                    pass  # Any packet may be lost, and TCP sends it again.

    def resume(self) -> None:
        """Send what the host has room for. The rest waits in the kernel, which drops what it cannot hold."""
        while self._session.writable(self.stream):
            room = self._session.room(self.stream)
            if not (data := self._read(room)):
                return self._loop.watch(self._interface.fd, select.EPOLLIN, self.resume)
            self._session.send(Kind.DATA, self.stream, data[:room])
            self._unsent = data[room:]
        return self._loop.ignore(self._interface.fd)

    def _read(self, wanted: int) -> bytes:
        parts, size = [self._unsent], len(self._unsent)
        while size < wanted:
            try:
                packet = self._interface.read()
            except OSError:
                break
            if packets.is_whole(packet):
                parts.append(packet)
                size += len(packet)
        return b"".join(parts)
