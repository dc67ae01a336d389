"""An agent that has been taken over costs the host bounded time and memory, and gives a typed error."""

import asyncio
import socket
import time
import tracemalloc
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import pytest

import fumehood
from fumehood import config
from fumehood._util import tasks
from fumehood.agent_client import calls
from fumehood.backends import in_process
from fumehood.backends.context import Context
from fumehood.backends.host.logs import Logs
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import attach
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Kind, encode
from fumehood.wire.session import CHUNK, Session


@pytest.fixture(autouse=True)
def _short_grace(monkeypatch):
    monkeypatch.setattr(calls, "KILL_GRACE", 1)


class HostileMachine:
    """A machine whose agent answers the host's requests with `replies`: for each, what to send given its stream."""

    unenforced = ()

    def __init__(self, replies, greets):
        self.logs = Logs()
        self.dials = asyncio.Queue()
        self._replies, self._greets = iter(replies), greets

    async def start(self):
        pass

    def usage(self):
        return fumehood.Usage()

    def memory_kills(self):
        return 0

    async def check_node(self):
        pass

    async def dial(self):
        host_end, guest_end = socket.socketpair()
        guest_end.setblocking(False)
        self.dials.put_nowait(guest_end)
        return host_end

    async def serve(self):
        session = Session()
        while True:
            with await self.dials.get() as pipe, suppress(OSError):
                await self._talk(pipe, session)

    async def _talk(self, pipe, session):
        loop = asyncio.get_running_loop()
        while data := await loop.sock_recv(pipe, CHUNK):
            for event in session.receive(data):
                if event.kind == Kind.HELLO and self._greets:
                    session.link.greet({})
                    await loop.sock_sendall(pipe, session.link.outgoing.take())
                elif event.kind in (Kind.HELLO, Kind.OPEN):
                    for piece in next(self._replies, hang_up)(event.stream):
                        await loop.sock_sendall(pipe, piece)
                        await asyncio.sleep(0)


def run_against(*replies, greets=True, boot_timeout=25, **arguments):
    loaded = config.load({"boot_timeout": boot_timeout, "max_output_bytes": 1 << 20, "max_collect_files": 3})
    plan = Plan.choose(Context(loaded.host, backends=in_process.declarations(None)), loaded.options)
    machine = HostileMachine(replies, greets)
    spec = SimpleNamespace(
        image=SimpleNamespace(name="impostor", env={}, user="0", workdir="/workspace", configuration=None)
    )

    async def main():
        request = ExecRequest(program.from_command("true"), plan.options, {"timeout": 25, **arguments})
        async with (
            asyncio.timeout(30),
            tasks.background(machine.serve()),
            attach(nullcontext(machine), plan, spec) as guest,
        ):
            return await runner.run(guest, request)

    tracemalloc.start()
    try:
        return asyncio.run(main())
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        while not machine.dials.empty():
            machine.dials.get_nowait().close()
        assert peak < 24 << 20


def hang_up(_stream):
    raise ConnectionResetError


def silence(_stream):
    return []


def for_ever(piece):
    return lambda stream: iter(lambda: piece(stream), None)


def message(payload):
    return lambda stream: [encode(Kind.MESSAGE, stream, payload)]


SUCCESS = message(b'{"status": 0}')
VIOLATIONS = {
    "garbage": for_ever(lambda _: b"\xde\xad\xbe\xef" * 1024),
    "text": for_ever(lambda _: b"Welcome to Linux\r\n"),
    "zeros": for_ever(lambda _: bytes(4096)),
    "huge frame": for_ever(lambda _: b"\x05\0\0\0\x01\xff\xff\xff\xff" + bytes(CHUNK)),
    "huge message": message(b"[" + b"[]," * 100_000 + b"[]]"),
    "deep message": message(b"[" * 100_000),
    "not an object": message(b"[]"),
    "not text": message(b"\xff"),
    "status too large": message(b'{"status": 256}'),
    "status not a number": message(b'{"status": "0"}'),
    "no status": lambda stream: [encode(Kind.CLOSE, stream)],
    "a stream of its own": lambda _: [encode(Kind.OPEN, 2, b"{}")],
    "too much credit": lambda stream: [encode(Kind.CREDIT, stream, frames.dump_count(1 << 60))],
    "a false acknowledgement": lambda _: [encode(Kind.ACK, 0, frames.dump_count(99))],
    "no flow control": lambda stream: [encode(Kind.DATA, stream, bytes(4 << 20))],
}


@pytest.mark.parametrize("reply", VIOLATIONS.values(), ids=VIOLATIONS)
def test_a_violation_is_a_protocol_error(reply):
    with pytest.raises(fumehood.ProtocolError, match="the guest broke the protocol"):
        run_against(reply)


def test_garbage_instead_of_a_hello_is_a_protocol_error():
    with pytest.raises(fumehood.ProtocolError):
        run_against(VIOLATIONS["garbage"], greets=False)


def test_a_missing_hello_fails_the_boot():
    with pytest.raises(fumehood.BootFailed, match="no answer in 1 s"):
        run_against(silence, greets=False, boot_timeout=1)


def test_an_agent_that_keeps_disconnecting_is_given_up():
    with pytest.raises(fumehood.SandboxGone, match="keeps hanging up"):
        run_against(greets=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "reply",
    [
        silence,
        for_ever(lambda stream: encode(Kind.DATA, stream, bytes(CHUNK))),
        for_ever(lambda stream: encode(200, stream) * 100),
        for_ever(lambda stream: encode(Kind.MESSAGE, stream, b"{}")),
        lambda stream: [encode(Kind.DATA, stream, bytes(CHUNK))[:-5]],
    ],
    ids=["silence", "output", "unknown frames", "chatter", "half a frame"],
)
def test_a_reply_that_never_ends_is_a_timeout(reply):
    result = run_against(reply, stdin=bytes(1 << 20), timeout=1)
    assert result.timed_out
    assert len(result.stdout_bytes) <= 1 << 20


def files(*entries):
    def reply(stream):
        data = b"".join(bundle.Entry(name, 0o644, size).encode() + bytes(min(size, 1)) for name, size in entries)
        return [encode(Kind.DATA, stream, data), *SUCCESS(stream)]

    return reply


@pytest.mark.parametrize("name", ["../x", "out/../../x", "/etc/passwd", ".bashrc", "out//x", "out/./x", "out/a\0", ""])
def test_a_file_that_was_not_requested_is_rejected(name):
    with pytest.raises(fumehood.ProtocolError, match="not asked for"):
        run_against(SUCCESS, files((name, 1)), collect=["out/**"])


def test_a_complete_bundle_is_accepted_and_a_truncated_one_is_not():
    assert run_against(SUCCESS, files(("out/a", 1)), collect=["out/**"]).files == {"out/a": b"\0"}
    with pytest.raises(fumehood.ProtocolError, match="in the middle"):
        run_against(SUCCESS, files(("out/a", 9)), collect=["out/**"])


@pytest.mark.parametrize(
    "entries",
    [[("a", 1 << 62)], [(name, 0) for name in "abcd"], [("a/" * 999 + "a", 0)]],
    ids=["bytes", "files", "directories"],
)
def test_an_oversized_collection_is_rejected_before_it_arrives(entries):
    with pytest.raises(fumehood.LimitExceeded, match="raise max_collect"):
        run_against(SUCCESS, files(*entries), collect=["*"])


@pytest.mark.slow
def test_a_stalled_transfer_times_out(monkeypatch):
    monkeypatch.setattr(calls, "_STALL", 0.5)
    with pytest.raises(fumehood.SandboxGone, match="stopped answering") as raised:
        run_against(SUCCESS, silence, collect=["*"])
    assert raised.value.result.ok


@pytest.mark.slow
def test_a_guest_that_is_busy_creating_many_files_has_not_stalled(monkeypatch):
    def slowly(stream):
        done_at = time.monotonic() + 1.5
        while time.monotonic() < done_at:
            yield b""
        yield from SUCCESS(stream)

    monkeypatch.setattr(calls, "_STALL", 0.5)
    assert run_against(slowly, SUCCESS, files={str(number): "x" * 200 for number in range(1300)}).ok


@pytest.mark.slow
def test_a_trickling_transfer_times_out(monkeypatch):
    monkeypatch.setattr(calls, "transfer_timeout", lambda *_: 1)
    with pytest.raises(fumehood.SandboxGone, match="stopped answering"):
        run_against(SUCCESS, for_ever(lambda stream: encode(Kind.DATA, stream)), collect=["*"])


def test_terminal_escapes_are_removed_from_the_agents_errors():
    with pytest.raises(fumehood.FumehoodError) as raised:
        run_against(message(b'{"refused": "\\u001b]0;title\\u0007"}'))
    assert "title" in str(raised.value)
    assert "\x1b" not in str(raised.value)
