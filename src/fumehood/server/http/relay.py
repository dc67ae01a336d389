"""The agent protocol over a WebSocket. The server acts as the client's agent, and relays each stream to the real one.

Binary messages carry the protocol's frames. Text messages carry the sandbox's status and the server's errors.
"""

import asyncio
import json
from collections import deque
from contextlib import ExitStack, suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import platforms, progress, tasks
from fumehood.agent_client import calls, forwarding
from fumehood.agent_client.connection import Stream
from fumehood.agent_client.forwarding import ClientRequest
from fumehood.agent_client.messages import KILLED, Exit
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, InvalidInput, LimitExceeded, ProtocolError, SandboxGone
from fumehood.sandbox.audit_events import ProgramAudit
from fumehood.sandbox.lifecycle.attach import LocalGuest, LocalMeter
from fumehood.server.http import replay, responses
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.agent import AgentService
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Redact
from fumehood.wire.frames import Kind, Message, WireError
from fumehood.wire.link import weight
from fumehood.wire.session import Event, Session

MAX_STREAMS, MAX_REQUEST_BYTES = 512, 4 << 20
# Parsed JSON takes many times its size.
_PARSED_FACTOR = 16

_CHUNK, _MAX_UNSENT = 1 << 20, 64
_MAX_DRAINED, _DRAIN_TIMEOUT = 2 << 20, 2.0
_LINGER = 5.0
_PROTOCOL_ERROR = 1002


class Relay:
    def __init__(
        self, agent: AgentService, caller: Caller, sandbox: SandboxRecord, socket: WebSocket, redact: Redact
    ) -> None:
        self.agent, self.caller, self.sandbox, self._socket, self._redact = agent, caller, sandbox, socket, redact
        self.session = Session(longest_request=MAX_REQUEST_BYTES)
        self._streams: dict[int, _RelayedStream] = {}
        self._unsent: deque[bytes | str | None] = deque()
        self._has_unsent, self._sent, self._received = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._busy = ExitStack()

    async def serve(self) -> None:
        controller = self.sandbox.controller
        self.agent.admit_client(self.caller, self.sandbox)
        image = {name: getattr(controller.image, name) for name in ("name", "id", "user", "workdir", "oci", "mains")}
        options = {name: getattr(controller.options, name) for name in encoding.SHARED_OPTIONS}
        backend = {"features": sorted(controller.backend.features), "unenforced": controller.backend.unenforced}
        backend["architecture"] = platforms.host().machine
        named = {"hostname": controller.options.hostname}  # Not among the options, which an old client takes whole.
        with self.sandbox.watched(self._on_change), self._busy, suppress(WebSocketDisconnect):
            self.send_status(
                {"sandbox": self.sandbox.describe(), "image": image, "options": options, **backend} | named
            )
            await self._socket.accept()
            async with tasks.BackgroundTasks() as self._background:
                try:
                    await tasks.until_one_ends(self._read(), self._write())
                except WireError as error:
                    with suppress(OSError, RuntimeError):  # This includes the timeout.
                        async with asyncio.timeout(_LINGER):
                            await self._socket.close(_PROTOCOL_ERROR, ascii(str(error))[1:-1][:120])

    def _on_change(self) -> None:
        error = responses.error_fields(self._redact, gone) if (gone := self.sandbox.gone) else {}
        self.send_status({"sandbox": self.sandbox.describe(), **error})
        if gone:
            self._unsent.append(None)

    def send_status(self, fields: encoding.Fields) -> None:
        self._queue_frames()
        self._unsent.append(encoding.dumps(fields))
        self.flush()

    def flush(self) -> None:
        self._has_unsent.set()

    def _queue_frames(self) -> None:
        outgoing = self.session.link.outgoing.take()
        self._unsent.extend(outgoing[at : at + _CHUNK] for at in range(0, len(outgoing), _CHUNK))

    async def _write(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent.clear()
            self._queue_frames()
            while self._unsent:
                if (message := self._unsent.popleft()) is None:
                    return await self._socket.close()
                kind = "text" if isinstance(message, str) else "bytes"
                await self._socket.send({"type": "websocket.send", kind: message})
            self._sent.set()

    async def _read(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            if message.get("text") is not None:
                self._on_text(message["text"])
            for event in self.session.receive(message.get("bytes") or b""):
                self._on_event(event)
            self.flush()
            self._received.set()
            while len(self._unsent) > _MAX_UNSENT:  # Stop reading from a client that does not read.
                self._sent.clear()
                await self._sent.wait()

    def _on_text(self, text: str) -> None:
        with suppress(ValueError, RecursionError, LookupError, TypeError, SandboxGone):
            is_busy = json.loads(text)["busy"]
            self._busy.close()
            if is_busy:
                self._busy.enter_context(self.sandbox.controller.busy())

    def _on_event(self, event: Event) -> None:
        if event.kind == Kind.HELLO:
            if self.session.link.greeted:
                raise WireError("the client sent a second hello")
            self.session.link.greet({})
        elif event.kind != Kind.OPEN:
            if relayed := self._streams.get(event.stream):
                relayed.take(event)
        elif event.stream in self._streams or len(self._streams) >= MAX_STREAMS:
            self.fail(event.stream, LimitExceeded(f"a client has at most {MAX_STREAMS} calls open", "Make fewer."))
        else:
            relayed = self._streams[event.stream] = _RelayedStream(self, event.stream, event.message)
            relayed.hold(event)
            relayed.task = self._background.start(relayed.serve())
            relayed.task.add_done_callback(lambda _: self.caller.release(self._streams.pop(event.stream).held))

    def fail(self, stream: int, error: FumehoodError) -> None:
        self.agent.record_failure(error)
        self.send_status({"stream": stream, **responses.error_fields(self._redact, error)})
        self.session.close(stream)

    async def wait_writable(self, stream: int) -> None:
        while not self.session.writable(stream) and self.session.is_open(stream):
            self._received.clear()
            await self._received.wait()


class _RelayedStream:
    """One of the client's streams, which is relayed to a stream of the agent."""

    task: asyncio.Task[None]
    held = 0  # The bytes of memory that the tenant is charged for this stream.

    def __init__(self, relay: Relay, stream_id: int, request: Message) -> None:
        self._relay, self._id, self._request = relay, stream_id, ClientRequest(request)
        self._input: asyncio.Queue[Event] = asyncio.Queue()  # Flow control bounds both queues.
        self._messages: asyncio.Queue[Event] = asyncio.Queue()
        self._is_closed = self._is_killed = self._was_blocked = self._is_blocked = False
        self._sent_output = replay.SentOutput()
        self._unsent: deque[Event] = deque()  # What has come from the agent, on this stream or on an earlier one.

    def hold(self, event: Event) -> None:
        self.held += (size := _cost(event))
        self._relay.caller.hold(size)

    def _consumed(self, event: Event) -> None:
        self.held -= (size := _cost(event))
        self._relay.caller.release(size)
        self._relay.session.consumed(event)

    def take(self, event: Event) -> None:
        self.hold(event)
        (self._messages if event.kind == Kind.MESSAGE else self._input).put_nowait(event)
        if event.kind == Kind.CLOSE:
            self._is_closed = True
            if self._request.is_connection:  # Its last bytes may still be on their way.
                asyncio.get_running_loop().call_later(_LINGER, self.task.cancel)
            else:
                self.task.cancel()

    async def serve(self) -> None:
        relay = self._relay
        try:
            async with relay.sandbox.use() as guest:
                audit = relay.agent.authorize(relay.caller, relay.sandbox, guest, self._request)
            with audit:
                await (self._forward_resumably if self._request.outlives_client else self._forward)(guest, audit)
        except SandboxGone as error:
            relay.fail(self._id, relay.sandbox.explain(error))
        except FumehoodError as error:
            relay.fail(self._id, error)
        except WireError:
            relay.caller.abort(InvalidInput("the client does not acknowledge what it is sent"))
        except Exception:
            progress.log.exception("A call to the sandbox %s failed", relay.sandbox.id)
            relay.fail(self._id, FumehoodError("the server failed", "Its log has the cause."))

    async def _forward_resumably(self, guest: LocalGuest, audit: ProgramAudit) -> None:
        buffers, token = self._relay.sandbox.attachment(replay.ReplayBuffers), self._request.token
        self._unsent += await buffers.take(guest.connection.marker, self._request.pid, token)
        if token:
            buffers.streams[token] = self.task
        try:
            await self._forward(guest, audit)
        finally:
            if token and buffers.streams.get(token) is self.task:
                del buffers.streams[token]
            if self._sent_output.started and not self._is_closed and not guest.connection.failed:
                unacknowledged = self._relay.session.link.unacknowledged(self._id)
                buffers.add(self._sent_output.replay_buffer(token, unacknowledged, list(self._unsent)))

    async def _drain(self, stream: Stream) -> None:
        """Take what the agent sent before it learned that the client had gone."""
        room = _MAX_DRAINED
        with suppress(SandboxGone, TimeoutError):
            async with asyncio.timeout(_DRAIN_TIMEOUT):
                while room > 0 and (event := await stream.receive()).kind != Kind.CLOSE:
                    self._unsent.append(event)
                    room -= _cost(event)

    async def _forward(self, guest: LocalGuest, audit: ProgramAudit) -> None:
        meter = guest.meter(is_alone=self._request.is_alone) if self._request.is_command else None
        if any(map(forwarding.is_exit, self._unsent)):  # The agent has forgotten this command.
            await self._forward_output(guest, None, meter, audit)
        else:
            await self._forward_to_agent(guest, meter, audit)
        self._relay.session.close(self._id)
        self._relay.flush()

    async def _forward_to_agent(self, guest: LocalGuest, meter: LocalMeter | None, audit: ProgramAudit) -> None:
        with self._request.forward(guest.agent) as call:
            try:
                async with tasks.background(self._forward_messages(call.stream)):
                    output = self._forward_output(guest, call.stream, meter, audit)
                    await tasks.until_one_ends(output, self._forward_input(call.stream))
            except SandboxGone:
                if not (meter and meter.correct(KILLED).out_of_memory):
                    raise
                self._end_command(guest, KILLED, meter, audit)
            except asyncio.CancelledError:
                if self._request.outlives_client and not self._is_closed and not self._is_killed:
                    with suppress(SandboxGone):
                        call.detach(is_cut=True)  # The client disconnected, and may attach again.
                    audit.outcome = {"detached": True}
                    await tasks.uninterrupted(self._drain(call.stream))
                raise

    async def _forward_input(self, stream: Stream) -> None:
        while (event := await self._input.get()).kind != Kind.CLOSE:
            if event.kind == Kind.DATA:
                await stream.write(event.payload)
            elif event.kind == Kind.EOF:
                stream.write_eof()
            self._consumed(event)
            self._relay.flush()

    async def _forward_messages(self, stream: Stream) -> None:
        """Forward signals ahead of any input. If the agent then fails to kill a command, destroy the machine."""
        while not self._is_killed:
            event = await self._messages.get()
            self._consumed(event)
            self._is_killed = forwarding.is_kill(event)
            stream.send(event.message)
        never = asyncio.get_running_loop().create_future()
        self._was_blocked = True
        while self._was_blocked:
            self._was_blocked = self._is_blocked
            await stream.connection.wait(never, calls.KILL_GRACE)
        await stream.connection.give_up()

    async def _forward_output(
        self, guest: LocalGuest, stream: Stream | None, meter: LocalMeter | None, audit: ProgramAudit
    ) -> None:
        while self._unsent or (stream and await self._receive(stream)):
            try:
                if meter and (ended := forwarding.exit_in(self._unsent[0])):
                    self._unsent.clear()
                    return self._end_command(guest, ended, meter, audit)
                if meter and self._request.is_case:
                    self._unsent[0] = forwarding.with_cpu_time(self._unsent[0], meter.cpu_time_so_far)
            except ProtocolError as error:
                raise guest.connection.fail(error) from None
            if meter and forwarding.is_refusal(self._unsent[0]):
                audit.outcome = {"error": "refused"}
            await self._send_next()
        return None

    async def _receive(self, stream: Stream) -> bool:
        if is_open := (event := await stream.receive()).kind != Kind.CLOSE:
            self._unsent.append(event)
        return bool(is_open)

    async def _send_next(self) -> None:
        """Send one frame. The client may allow smaller ones than the agent sends."""
        relay = self._relay
        if not relay.session.writable(self._id):
            self._is_blocked = self._was_blocked = True
            await relay.wait_writable(self._id)
            self._is_blocked = False
        event = self._unsent.popleft()
        size = relay.session.room(self._id) if event.kind in (Kind.DATA, Kind.STDERR) else len(event.payload)
        relay.session.send(event.kind, self._id, piece := event.payload[:size])
        self._sent_output.on_sent(event.kind, len(piece), event.message)
        relay.flush()
        if rest := event.payload[size:]:
            self._unsent.appendleft(event._replace(payload=rest))

    def _end_command(self, guest: LocalGuest, reported: Exit, meter: LocalMeter, audit: ProgramAudit) -> None:
        """Send the client the exit status and usage as the host measured them, not as the agent reported them."""
        ended, logged = meter.correct(reported), meter.logged if guest.egress else None
        self._relay.agent.record_exit(guest, audit, ended._replace(timed_out=self._is_killed))
        self._relay.session.send_message(
            self._id, forwarding.exit_message(ended, guest.machine.unenforced | guest.unenforced, logged)
        )


def _cost(event: Event) -> int:
    return weight(event.payload) * (_PARSED_FACTOR if event.kind in (Kind.OPEN, Kind.MESSAGE) else 1)
