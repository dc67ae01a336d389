"""The agent's main loop, which dispatches the host's requests."""

import errno
import time

from fumehood.guest import presence
from fumehood.guest.child import refusal
from fumehood.guest.exits import Exits
from fumehood.guest.file_requests import FileRequests
from fumehood.guest.job import Job
from fumehood.guest.launcher import Launcher
from fumehood.guest.loop import Loop
from fumehood.guest.pipe import Pipe
from fumehood.guest.reporting import RequestError
from fumehood.guest.workload import Workload
from fumehood.wire import frames
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import WIDE_CHUNK, Event, Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.sockets import Sockets
    from fumehood.guest.volume_mounts import VolumeMounts

# Seconds between checks of the limits while a command runs, and while only background processes can be running.
_BUSY_INTERVAL, _IDLE_INTERVAL = 0.01, 0.25
_SOCKET_OPERATIONS = ("network", "queries", "stand_in", "accept", "connect", "join")
_POLL_INTERVAL = 0.02  # For output that is in a buffer.
# Seconds without a job before a Python is started ahead. A call that follows sooner would only have to wait for it.
_STANDBY_DELAY = 0.02


class Agent:
    def __init__(self, workload: Workload, address: str) -> None:
        self._workload = workload
        self._loop = Loop(stateless=address == "stdio")
        self._exits = Exits(self._loop)
        workload.listen(self._loop, self._exits)
        self._session = Session(may_widen=True)
        self._pipe = Pipe(address, self._loop, self._session.link, self._on_data)
        self._presence = presence.Presence(self._session.link)
        self._marker: str | None = None
        self._hostname: str | None = None
        self._jobs: dict[Job, int] = {}  # Oldest first, each with its latest stream.
        self._streams: dict[int, Job] = {}
        self._launcher = Launcher(workload, self._loop, self._exits)
        self._files = FileRequests(self._session, workload, self._start_job)
        self._active_at = self._heard_at = 0.0
        self._sockets: Sockets | None = None
        self._volumes: VolumeMounts | None = None

    def serve(self) -> None:
        checked_at = polled_at = 0.0
        while True:
            now, timeouts = time.monotonic(), []
            if self._workload.needs_monitoring:
                if len(self._jobs) > len(self._workload.sync_helpers):
                    timeouts.append(_BUSY_INTERVAL)
                elif abs(now - max(self._active_at, self._heard_at)) < _IDLE_INTERVAL or not self._workload.is_empty():
                    timeouts.append(_IDLE_INTERVAL)  # An empty sandbox sleeps: on gVisor, waking costs milliseconds.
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
            if delays := [delay for job in self._jobs if (delay := job.sample()) is not None]:
                self._pipe.flush()
                timeouts += delays
            if self._launcher.wants_standby and not self._jobs and self._files.is_idle:
                if abs(now - self._active_at) >= _STANDBY_DELAY:
                    self._launcher.start_next_standby()
                timeouts.append(_STANDBY_DELAY)
            if self._presence.needs_checking or any(job.is_durable and job.waits_for_host for job in self._jobs):
                if self._presence.check():
                    self._resume_jobs()
                self._pipe.flush()
                timeouts.append(presence.INTERVAL / 2)
            self._loop.run_once(min(timeouts, default=None))
            self._pipe.flush()

    def _on_data(self, data: bytes) -> None:
        self._presence.on_data()
        self._heard_at = time.monotonic()
        for event in self._session.receive(data):
            if event.kind == Kind.HELLO:
                self._on_hello(event.message)
            elif event.kind == Kind.OPEN or event.stream in self._files:
                self._on_request_event(event)
            elif job := self._streams.get(event.stream):
                job.handle(event)
                if not job.stream:  # It was detached, and so outlives the stream.
                    self._streams.pop(event.stream, None)
            elif not (self._volumes and self._volumes.handle(event)) and self._sockets:
                self._sockets.handle(event)
        self._files.resume()
        if self._sockets:
            self._sockets.resume()
        self._resume_jobs()

    def _resume_jobs(self) -> None:
        for job in [job for job in self._jobs if job.waits_for_host]:
            job.resume()

    def _on_request_event(self, event: Event) -> None:
        try:
            if event.kind == Kind.OPEN:
                self._on_request(event.stream, event.message)
            else:
                self._files.handle(event)
        except Exception as error:  # A server's client can send any request, however malformed.
            self._session.reply(event.stream, refusal(error))
        self._active_at = time.monotonic()

    def _on_hello(self, hello: Message) -> None:
        if hello["marker"] != self._marker:
            self._marker = hello["marker"]
            self._streams.clear()
            self._files.abandon()
            undelivered, is_clone = self._session.link.take_undelivered(), hello["hostname"] != self._hostname
            self._hostname = hello["hostname"]
            for job in list(self._jobs):
                if job.is_command or job.held_as:
                    job.change_session(undelivered, is_clone=is_clone)
                else:
                    job.abandon()
            if self._volumes:
                self._volumes.detach_all()
            if self._sockets:
                self._sockets.reset_after_restore(keep_listening=bool(hello.get("gateway")), is_clone=is_clone)
        self._workload.refresh(hello)
        self._session.link.greet({"max_data": WIDE_CHUNK, "joins": True})

    def _on_request(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "standby":
            self._launcher.start_template_standby(request)
            self._session.reply(stream, {"status": 0})
        elif operation == "processes":
            self._list_commands(stream)
        elif operation == "attach":
            self._attach(stream, request)
        elif operation in _SOCKET_OPERATIONS:
            if not self._sockets:
                from fumehood.guest.sockets import Sockets

                self._sockets = Sockets(self._loop, self._session, self._workload)
            self._sockets.serve(stream, request)
        elif operation == "volume":
            self._volume_mounts().attach(stream, request["target"])
        elif operation in ("exec", "case"):
            self._start_job(stream, request, [])
        else:
            self._launcher.before_file_request(request)
            self._files.serve(stream, request)

    def _volume_mounts(self) -> "VolumeMounts":
        if not self._volumes:
            from fumehood.guest.volume_mounts import VolumeMounts

            self._volumes = VolumeMounts(self._loop, self._session)
        return self._volumes

    def _start_job(self, stream: int, request: Message, events: list[Event]) -> None:
        if request["op"] == "unmount" and self._volumes:
            self._volumes.close(request["targets"])
        device = self._volume_mounts().open_device(request) if request["op"] == "mount_volume" else None
        child = self._launcher.start(request, device)
        job = Job(self._loop, self._session, self._presence, stream, child, request, self._forget)
        self._streams[stream], self._jobs[job] = job, stream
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

    def _attach(self, stream: int, request: Message) -> None:
        pid, token = request["pid"], request.get("token")
        if held := request.get("held"):
            job = next((job for job in self._jobs if job.held_as == held), None)
        else:
            job = next((job for job in self._jobs if job.is_command and job.describe()["pid"] == pid), None)
        if job is None or (request.get("again") and job.token != token):
            raise FileNotFoundError(errno.ENOENT, f"no command has the pid {pid}")
        if job.stream:
            raise RequestError(f"the command with the pid {pid} belongs to a call that is still waiting for it")
        self._streams[stream], self._jobs[job] = job, stream
        job.token = token
        job.attach(stream, is_durable=bool(request.get("durable")))
