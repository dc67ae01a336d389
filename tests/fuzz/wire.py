"""What a guest sends to its host, and a tenant's client to the server."""

import asyncio
from contextlib import suppress

from fumehood.agent_client.calls import Call
from fumehood.agent_client.connection import Connection
from fumehood.config import SandboxOptions
from fumehood.model.errors import FumehoodError
from fumehood.sandbox.exec.outputs import Collection
from fumehood.wire import bundle, frames
from fumehood.wire.frames import WireError
from fumehood.wire.session import Session
from tests.fuzz import SEPARATOR, records

_MARKER = bytes(range(0x80, 0x90))
_HELLO = b'\x01\x00{"version":1,"marker":"%s","next":0}' % _MARKER.hex().encode()
_LOOP = asyncio.new_event_loop()

SEEDS = [
    records(_HELLO, b"\x05\x01" + bundle.Entry("out/a", 0o100644, 2, 0).encode() + b"hi", b'\x04\x01{"status":0}'),
    records(_HELLO, b"\x06\x01oops", b'\x04\x01{"status":-9,"cpu_time":0.5,"peak_memory_bytes":1}', b"\x09\x01"),
    records(_HELLO, b'\x04\x01{"refused":"[Errno 2] no","errno":2}', b"\x02\x00" + frames.dump_count(1)),
    records(_HELLO, b'\x03\x03{"op":"exec"}', b"\x08\x01" + frames.dump_count(0), b"\x07\x03"),
    records(_HELLO, b"\x00\x05\x00\x00", b"\x0b", _HELLO, b"\x05\x01again"),
]


def _bytes_of(record):
    """Make a frame whose kind and stream are the first two bytes. Kind 0 means raw bytes, and 11 the marker."""
    kind, stream = record[:2].ljust(2, b"\0")
    return record[1:] if kind == 0 else _MARKER if kind == 11 else frames.encode(kind, stream, record[2:])


def _events(session, pieces):
    events = []
    with suppress(WireError):
        for event in (event for piece in pieces for event in session.receive(piece)):
            session.consumed(event)
            events.append(event[:3])
    return events


def _host():
    (session := Session(_MARKER)).open({})
    return session


class _Unconnected(Connection):
    def _write(self):
        pass


async def _collect(pieces):
    connection, collection = _Unconnected(), Collection(["out"], SandboxOptions())
    connection._session = Session(_MARKER)
    with connection.open({}) as stream, suppress(FumehoodError):
        with suppress(WireError):
            for piece in pieces:
                connection._on_data(piece)
        await connection.give_up()
        assert -64 <= (await Call(stream).follow(collection)).status <= 255
    assert all(name.split("/")[0] == "out" and ".." not in name.split("/") for name in collection.files)


def check(data):
    joined = b"".join(pieces := list(map(_bytes_of, data.split(SEPARATOR))))
    fragments = [joined[at : at + 7] for at in range(0, len(joined), 7)]
    for side in (_host, Session):
        assert _events(side(), [joined]) == _events(side(), fragments), "it matters where the bytes are split"
    _LOOP.run_until_complete(_collect(pieces))
