"""The wire over a WebSocket. To the client the server is an agent, and it passes each stream on to the real one.

Binary messages carry the wire. Text messages carry what only a server can say: `docs/wire.md` lists them.
"""

import asyncio
import dataclasses
import json
from collections import deque
from contextlib import ExitStack, suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import tasks
from fumehood.agent_client import jobs
from fumehood.agent_client.connection import Stream
from fumehood.model import checks, encoding
from fumehood.model.errors import AccessDenied, FumehoodError, InvalidInput, LimitExceeded, SandboxGone
from fumehood.sandbox import audit_events
from fumehood.sandbox.exec.runner import Meter
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.server.http import responses
from fumehood.server.http.context import RequestContext
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.wire.frames import Kind, Message, WireError
from fumehood.wire.link import weight
from fumehood.wire.session import Event, Session

MAX_WIRES, MAX_STREAMS, MAX_REQUEST_BYTES = 16, 512, 4 << 20
# Parsed JSON takes many times its size.
_PARSED = 16

# The rest are the host's own: they set up the network, the mounts and the snapshots.
_OPERATIONS = {
    *("exec", "attach", "processes", "connect", "watch"),
    *("put", "get", "collect", "read", "write", "stat", "list", "scan", "mkdir", "move", "remove"),
}
_FOR_THE_HOST = ("confined", "device")
_PIECE, _MAX_UNSENT = 1 << 20, 64
_LINGER = 5.0


class Relay:
    def __init__(self, visit: RequestContext, hosted: SandboxRecord, socket: WebSocket) -> None:
        self.visit, self.hosted, self._socket = visit, hosted, socket
        self.session = Session(longest_request=MAX_REQUEST_BYTES)
        self._passages: dict[int, _Passage] = {}
        self._unsent: deque[bytes | str | None] = deque()
        self._has_unsent, self._sent, self._heard = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._busy = ExitStack()

    async def serve(self) -> None:
        controller = self.hosted.controller
        if len(self.hosted.watchers) >= MAX_WIRES:
            raise LimitExceeded(f"a sandbox has at most {MAX_WIRES} clients at once", "Close one.")
        image = {
            name: value
            for name, value in vars(controller.image).items()
            if name in ("name", "id", "user", "workdir", "oci", "mains")
        }
        own = {name: getattr(controller.settings, name) for name in encoding.SHARED_OPTIONS}
        choice = {
            "features": sorted(controller.choice.declaration.features),
            "unenforced": controller.choice.unenforced,
        }
        with self.hosted.watched(self._on_change), self._busy, suppress(WebSocketDisconnect, WireError):
            self.tell({"sandbox": self.hosted.describe(), "image": image, "options": own, **choice})
            await self._socket.accept()
            async with tasks.BackgroundTasks() as self._background:
                await tasks.until_one_ends(self._read(), self._write())

    def _on_change(self) -> None:
        gone = self.hosted.gone
        self.tell(
            {"sandbox": self.hosted.describe()} | (responses.error_fields(self.visit.service, gone) if gone else {})
        )
        if gone:
            self._unsent.append(None)

    def tell(self, fields: encoding.Fields) -> None:
        self._queue_frames()
        self._unsent.append(encoding.dumps(fields))
        self.flush()

    def flush(self) -> None:
        self._has_unsent.set()

    def _queue_frames(self) -> None:
        link = self.session.link
        outgoing, link.outgoing = link.outgoing, bytearray()
        self._unsent.extend(bytes(outgoing[at : at + _PIECE]) for at in range(0, len(outgoing), _PIECE))

    async def _write(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent.clear()
            self._queue_frames()
            while self._unsent:
                if (message := self._unsent.popleft()) is None:
                    return await self._socket.close()
                await self._socket.send(
                    {"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message}
                )
            self._sent.set()

    async def _read(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            if message.get("text") is not None:
                self._on_text(message["text"])
            for event in self.session.receive(message.get("bytes") or b""):
                self._on_event(event)
            self.flush()
            self._heard.set()
            while len(self._unsent) > _MAX_UNSENT:  # A client that does not read is not heard either.
                self._sent.clear()
                await self._sent.wait()

    def _on_text(self, said: str) -> None:
        with suppress(ValueError, RecursionError, LookupError, TypeError, SandboxGone):
            is_busy = json.loads(said)["busy"]
            self._busy.close()
            if is_busy:
                self._busy.enter_context(self.hosted.controller.expiry.busy())

    def _on_event(self, event: Event) -> None:
        if event.kind == Kind.HELLO:
            if self.session.link.greeted:
                raise WireError("it has said hello already")
            self.session.link.greet({})
        elif event.kind != Kind.OPEN:
            if passage := self._passages.get(event.stream):
                passage.take(event)
        elif event.stream in self._passages or len(self._passages) >= MAX_STREAMS:
            self.fail(event.stream, LimitExceeded(f"a client has at most {MAX_STREAMS} calls open", "Make fewer."))
        else:
            passage = self._passages[event.stream] = _Passage(self, event.stream, event.message)
            passage.hold(event)
            passage.task = self._background.start(passage.serve())
            passage.task.add_done_callback(lambda _: self.visit.refund(self._passages.pop(event.stream).held))

    def fail(self, stream: int, error: FumehoodError) -> None:
        self.visit.service.metrics.failures.labels(responses.kind_of(error)).inc()
        self.tell({"stream": stream, **responses.error_fields(self.visit.service, error)})
        self.session.close(stream)

    async def wait_writable(self, stream: int) -> None:
        while not self.session.writable(stream) and self.session.is_open(stream):
            self._heard.clear()
            await self._heard.wait()


class _Passage:
    """One of the client's streams."""

    task: asyncio.Task[None]
    held = 0  # What its tenant is charged for it, in bytes of memory.

    def __init__(self, relay: Relay, identity: int, request: Message) -> None:
        self._relay, self._id, self._request = relay, identity, request
        self._inward: asyncio.Queue[Event] = asyncio.Queue()  # Flow control bounds both.
        self._messages: asyncio.Queue[Event] = asyncio.Queue()
        self._is_closed = self._is_killed = self._was_held_back = self._is_held_back = False

    def hold(self, event: Event) -> None:
        self.held += (size := _cost(event))
        self._relay.visit.spend(size)

    def _consumed(self, event: Event) -> None:
        self.held -= (size := _cost(event))
        self._relay.visit.refund(size)
        self._relay.session.consumed(event)

    def take(self, event: Event) -> None:
        self.hold(event)
        (self._messages if event.kind == Kind.MESSAGE else self._inward).put_nowait(event)
        if event.kind == Kind.CLOSE:
            self._is_closed = True
            if self._request.get("op") == "connect":  # Its last bytes may still be on their way.
                asyncio.get_running_loop().call_later(_LINGER, self.task.cancel)
            else:
                self.task.cancel()

    async def serve(self) -> None:
        try:
            async with self._relay.hosted.use() as guest:
                request, record = self._checked(guest)
            with record:
                await self._carry(guest, request, record)
        except SandboxGone as error:
            self._relay.fail(self._id, self._relay.hosted.explained(error))
        except FumehoodError as error:
            self._relay.fail(self._id, error)
        except WireError:
            self._relay.visit.abort(InvalidInput("the client does not acknowledge what it is sent"))

    def _checked(self, guest: Guest) -> tuple[Message, audit_events.Recording]:
        request = {name: value for name, value in self._request.items() if name not in _FOR_THE_HOST}
        controller, account = self._relay.hosted.controller, self._relay.hosted.tenant.account
        if not isinstance(operation := request.get("op"), str) or operation not in _OPERATIONS:
            raise AccessDenied(f"a client may not ask for {operation!r:.40}", "Upgrade the server, if that is older.")
        if "user" in request:
            checks.checked("user", checks.user, request["user"])
        if operation != "exec":
            return request, audit_events.Recording(controller.settings)
        account.admit_request()
        account.check_cpu_time()
        account.count("programs")
        env = checks.env(request.get("env", {}))
        request["env"] = jobs.environment(guest, dataclasses.replace(controller.settings, env=env))
        source: bytes | None
        match request:
            case {"argv": list(argv), "script": {"content": str(script)}}:
                source = script.encode("latin-1", "replace")
            case {"argv": list(argv)}:
                source = None
            case _:
                raise InvalidInput("a command has no argv", "Use the library.")
        told = [str(request.get(name)) for name in ("user", "cwd")]
        fields = audit_events.place(controller.choice, controller.settings, controller.id, guest.image.name)
        fields |= audit_events.command(list(map(str, argv)), source, env.keys() - {"HOSTNAME"}, *told)
        timeout = request.get("timeout")
        return request, audit_events.Recording(
            controller.settings, fields | {"timeout": timeout if type(timeout) is float else None}
        )

    async def _carry(self, guest: Guest, request: Message, record: audit_events.Recording) -> None:
        is_command = request["op"] in ("exec", "attach")
        meter = Meter(guest, is_alone=request.get("alone") is True) if is_command else None
        with guest.connection.open(request) as stream:
            try:
                async with tasks.background(self._pass_messages(guest, stream)):
                    await tasks.until_one_ends(self._pass_out(guest, stream, meter, record), self._pass_in(stream))
            except SandboxGone:
                if not (meter and meter.corrected(jobs.Ending(-9)).out_of_memory):
                    raise
                self._end_command(guest, {"status": -9}, meter, record)
            except asyncio.CancelledError:
                if (
                    not self._is_closed
                    and not self._is_killed
                    and (request.get("lasting") or request["op"] == "attach")
                ):
                    with suppress(SandboxGone):
                        stream.send({"detach": True})  # The client has gone, and may attach again.
                    record.outcome = {"detached": True}
                raise
        self._relay.session.close(self._id)
        self._relay.flush()

    async def _pass_in(self, stream: Stream) -> None:
        while (event := await self._inward.get()).kind != Kind.CLOSE:
            if event.kind == Kind.DATA:
                await stream.write(event.payload)
            elif event.kind == Kind.EOF:
                stream.write_eof()
            self._consumed(event)
            self._relay.flush()

    async def _pass_messages(self, guest: Guest, stream: Stream) -> None:
        """A signal never waits behind input. As on the host, an agent that fails to kill loses its machine."""
        while not self._is_killed:
            event = await self._messages.get()
            self._consumed(event)
            self._is_killed = bool(event.message.get("kill"))
            stream.send(event.message)
        never = asyncio.get_running_loop().create_future()
        self._was_held_back = True
        while self._was_held_back:
            self._was_held_back = self._is_held_back
            await guest.connection.wait(never, jobs.grace())
        await guest.connection.give_up()

    async def _pass_out(
        self, guest: Guest, stream: Stream, meter: Meter | None, record: audit_events.Recording
    ) -> None:
        relay = self._relay
        while (event := await stream.receive()).kind != Kind.CLOSE:
            if meter and "status" in event.message:
                return self._end_command(guest, event.message, meter, record)
            if not relay.session.writable(self._id):
                self._is_held_back = self._was_held_back = True
                await relay.wait_writable(self._id)
                self._is_held_back = False
            if meter and "refused" in event.message:
                record.outcome = {"error": "refused"}
            relay.session.send(event.kind, self._id, event.payload)
            relay.flush()
        return None

    def _end_command(self, guest: Guest, told: Message, meter: Meter, record: audit_events.Recording) -> None:
        """The client is told what the host saw, in place of what the agent says."""
        try:
            ending = meter.corrected(jobs.ending_of(told))
        except SandboxGone as error:
            raise guest.connection.fail(error) from None
        usage, backend = ending.usage, self._relay.hosted.terms.shape["backend"]
        self._relay.visit.service.metrics.exec.labels(backend).observe(usage.wall_time)
        record.ended_with(ending.status, timed_out=self._is_killed, out_of_memory=ending.out_of_memory)
        record.outcome["usage"] = vars(usage)
        said = {"status": ending.status, "out_of_memory": ending.out_of_memory, **vars(usage)}
        said |= {"unenforced": sorted(guest.machine.unenforced), "logged": meter.logged if guest.egress else None}
        self._relay.session.send_message(self._id, said)


def _cost(event: Event) -> int:
    return weight(event.payload) * (_PARSED if event.kind in (Kind.OPEN, Kind.MESSAGE) else 1)
