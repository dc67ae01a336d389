"""The agent's main loop, which dispatches the host's requests."""

import errno
import gc
import sys
import time

from fumehood.guest import inline
from fumehood.guest.child import refusal
from fumehood.guest.exits import Exits
from fumehood.guest.job import Job
from fumehood.guest.large_files import LargeFiles
from fumehood.guest.launcher import Launcher
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal
from fumehood.guest.pipe import Pipe
from fumehood.guest.plain_paths import NeedsHelper
from fumehood.guest.reporting import RequestError, log
from fumehood.guest.workload import Workload
from fumehood.wire import frames
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK, WIDE_CHUNK, Event, Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.sockets import Sockets

# Seconds between checks of the limits while a command runs, and while only background processes can be running.
_BUSY_INTERVAL, _IDLE_INTERVAL = 0.01, 0.25
_SOCKET_OPERATIONS = ("network", "queries", "stand_in", "accept", "connect")
_POLL_INTERVAL = 0.02  # For output that is in a buffer.
# Seconds without a job before a Python is started ahead. A call that follows sooner would only have to wait for it.
_STANDBY_DELAY = 0.02


class Agent:
    def __init__(self, workload: Workload, address: str) -> None:
        self._workload = workload
        self._loop = Loop(stateless=address == "stdio")
        self._exits = Exits(self._loop)
        self._session = Session(may_widen=True)
        self._pipe = Pipe(address, self._loop, self._session.link, self._on_data)
        self._marker: str | None = None
        self._jobs: dict[Job, int] = {}  # Oldest first, each with its latest stream.
        self._streams: dict[int, Job] = {}
        self._launcher = Launcher(workload, self._exits)
        self._large_files = LargeFiles(self._session, workload)
        self._awaiting_input: dict[int, tuple[Message, list[Event]]] = {}
        self._active_at = 0.0
        self._sockets: Sockets | None = None

    def serve(self) -> None:
        checked_at = polled_at = 0.0
        while True:
            now, timeouts = time.monotonic(), []
            if self._workload.needs_monitoring:
                timeouts.append(_BUSY_INTERVAL if self._jobs else _IDLE_INTERVAL)
                if abs(now - checked_at) >= _BUSY_INTERVAL:
                    self._workload.enforce_limits()
                    checked_at = now
            if polled := [job for job in self._jobs if job.needs_polling]:
                if abs(now - polled_at) >= _POLL_INTERVAL:
                    for job in polled:
                        job.resume()
                    self._pipe.flush()
                    polled_at = now
                timeouts.append(polled_at + _POLL_INTERVAL - now)
            if self._launcher.wants_standby and not self._jobs and not self._large_files.files:
                if abs(now - self._active_at) >= _STANDBY_DELAY:
                    self._launcher.start_next_standby()
                timeouts.append(_STANDBY_DELAY)
            self._loop.run_once(min(timeouts, default=None))
            self._pipe.flush()

    def _on_data(self, data: bytes) -> None:
        for event in self._session.receive(data):
            if event.kind == Kind.HELLO:
                self._on_hello(event.message)
            elif event.kind == Kind.OPEN or event.stream in self._awaiting_input:
                self._on_request_event(event)
            elif job := self._streams.get(event.stream):
                job.handle(event)
                if not job.stream:  # It was detached, and so outlives the stream.
                    self._streams.pop(event.stream, None)
            elif event.stream in self._large_files.files:
                self._large_files.handle(event)
            elif self._sockets:
                self._sockets.handle(event)
        self._large_files.resume()
        if self._sockets:
            self._sockets.resume()
        for job in [job for job in self._jobs if job.stalled]:
            job.resume()

    def _on_request_event(self, event: Event) -> None:
        try:
            if event.kind == Kind.OPEN:
                self._on_request(event.stream, event.message)
            else:
                self._on_input(event)
        except Exception as error:  # A server's client can send any request, however malformed.
            self._session.reply(event.stream, refusal(error))
        self._active_at = time.monotonic()

    def _on_hello(self, hello: Message) -> None:
        if hello["marker"] != self._marker:
            self._marker = hello["marker"]
            self._streams.clear()
            self._awaiting_input.clear()
            self._large_files.abandon()
            for job in list(self._jobs):
                if job.is_command:
                    job.detach()
                else:
                    job.abandon()
            if self._sockets:
                self._sockets.reset_after_restore(keep_listening=bool(hello.get("gateway")))
        self._workload.refresh(hello)
        self._session.link.greet({"max_data": WIDE_CHUNK})

    def _on_request(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "standby":
            self._launcher.start_template_standby(request)
            self._session.reply(stream, {"status": 0})
        elif operation == "processes":
            self._list_commands(stream)
        elif operation == "attach":
            self._attach(stream, request["pid"])
        elif operation in _SOCKET_OPERATIONS:
            if not self._sockets:
                from fumehood.guest.sockets import Sockets

                self._sockets = Sockets(self._loop, self._session, self._workload)
            self._sockets.serve(stream, request)
        elif not inline.may_serve(request):
            self._start(stream, request, [])
        elif request.get("size"):
            self._awaiting_input[stream] = request, []
        else:
            self._serve_inline(stream, request, [])

    def _on_input(self, event: Event) -> None:
        request, events = self._awaiting_input[event.stream]
        events.append(event)
        if event.kind != Kind.DATA:
            del self._awaiting_input[event.stream]
        if event.kind == Kind.EOF:
            self._serve_inline(event.stream, request, events)
        elif event.kind == Kind.MESSAGE:  # The only one that applies is `kill`.
            self._session.reply(event.stream, {"status": -signal.SIGKILL})

    def _serve_inline(self, stream: int, request: Message, events: list[Event]) -> None:
        self._launcher.before_file_request(request)
        try:
            if not self._session.writable(stream):
                raise NeedsHelper
            output = inline.serve(self._workload, request, b"".join(event.payload for event in events))
        except NeedsHelper:
            self._start(stream, request, events)
            return
        for start in range(0, len(output), CHUNK):
            self._session.send(Kind.DATA, stream, output[start : start + CHUNK])
        self._session.reply(stream, {"status": 0})

    def _start(self, stream: int, request: Message, events: list[Event]) -> None:
        """Serve a request that takes more than one step. `events` is the input that has already arrived."""
        if request["op"] in ("read", "write") and not events:
            self._launcher.before_file_request(request)
            if self._large_files.start(stream, request):
                return
        child = self._launcher.start(request)
        self._streams[stream] = job = Job(self._loop, self._session, stream, child, request, self._forget)
        self._jobs[job] = stream
        for event in events:
            job.handle(event)

    def _forget(self, job: Job) -> None:
        stream, self._active_at = self._jobs.pop(job), time.monotonic()
        if self._streams.get(stream) is job:
            del self._streams[stream]

    def _list_commands(self, stream: int) -> None:
        for job in self._jobs:
            if job.is_command and self._session.writable(stream):
                self._session.send(Kind.DATA, stream, frames.dump_message(job.describe()) + b"\n")
        self._session.reply(stream, {"status": 0})

    def _attach(self, stream: int, pid: int) -> None:
        job = next((job for job in self._jobs if job.is_command and job.describe()["pid"] == pid), None)
        if job is None:
            raise FileNotFoundError(errno.ENOENT, f"no command has the pid {pid}")
        if job.stream:
            raise RequestError(f"the command with the pid {pid} belongs to a call that is still waiting for it")
        self._streams[stream], self._jobs[job] = job, stream
        job.attach(stream)


def _make_workload(kind: str, config: Message) -> Workload:
    if kind == "vm":
        from fumehood.guest.vm import VmWorkload

        return VmWorkload()
    if kind == "gvisor":
        from fumehood.guest.gvisor import GvisorWorkload

        return GvisorWorkload(config)
    from fumehood.guest.process import ProcessWorkload

    return ProcessWorkload(config)


def _run(kind: str, address: str, config: Message) -> None:
    try:
        agent = Agent(_make_workload(kind, config), address)
        gc.freeze()  # A collection would otherwise write to, and so copy, every page in every clone.
        log(f"ready on {address}")
        agent.serve()
    except Exception:
        import traceback

        log(traceback.format_exc())


def main() -> None:
    _, kind, address, *config = sys.argv
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Process 1 then ignores it.
    if kind == "zygote":
        from fumehood.guest import standby, zygote  # noqa: F401  (Most of a pool's agents need `standby`.)

        zygote.serve(lambda config: _run("process", address, config))
    else:
        _run(kind, address, frames.load_message(config[0].encode(), len(config[0])) if config else {})
