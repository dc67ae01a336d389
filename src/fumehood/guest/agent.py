"""The agent's main loop, which dispatches the host's requests."""

import errno
import gc
import os
import sys
import time

from fumehood.guest import command, rootfs
from fumehood.guest.child import Child
from fumehood.guest.exits import Exits
from fumehood.guest.job import Job
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal
from fumehood.guest.pipe import Pipe
from fumehood.guest.reporting import RequestError, error_message, log
from fumehood.guest.standby import Standby
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire import frames
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.sockets import Sockets

# Seconds between checks of the limits while a command runs, and while only background processes can be running.
_BUSY_INTERVAL, _IDLE_INTERVAL = 0.01, 0.25
_SOCKET_OPERATIONS = ("network", "queries", "stand_in", "accept", "connect")
_EXPORT_OPERATIONS = ("changes", "disk")


class Agent:
    def __init__(self, workload: Workload, address: str) -> None:
        self._workload = workload
        self._loop = Loop(stateless=address == "stdio")
        self._exits = Exits(self._loop)
        self._session = Session()
        self._pipe = Pipe(address, self._loop, self._session.link, self._on_data)
        self._marker: str | None = None
        self._jobs: dict[Job, int] = {}  # Oldest first, each with its latest stream.
        self._streams: dict[int, Job] = {}
        self._standby: Standby | None = None
        self._sockets: Sockets | None = None

    def serve(self) -> None:
        checked_at, interval = 0.0, None
        while True:
            if self._workload.needs_monitoring:
                interval = _BUSY_INTERVAL if self._jobs else _IDLE_INTERVAL
                if abs(time.monotonic() - checked_at) >= _BUSY_INTERVAL:
                    self._workload.enforce_limits()
                    checked_at = time.monotonic()
            self._loop.run_once(interval)
            self._pipe.flush()

    def _on_data(self, data: bytes) -> None:
        for event in self._session.receive(data):
            if event.kind == Kind.HELLO:
                self._on_hello(event.message)
            elif event.kind == Kind.OPEN:
                try:
                    self._on_request(event.stream, event.message)
                except (RequestError, OSError) as error:
                    log(f"refused a request: {error}")
                    self._session.reply(event.stream, error_message(str(error), error))
            elif job := self._streams.get(event.stream):
                job.handle(event)
                if not job.stream:  # It was detached, and so outlives the stream.
                    self._streams.pop(event.stream, None)
            elif self._sockets:
                self._sockets.handle(event)
        if self._sockets:
            self._sockets.resume()
        for job in [job for job in self._jobs if job.stalled]:
            job.resume()

    def _on_hello(self, hello: Message) -> None:
        if hello["marker"] != self._marker:
            self._marker = hello["marker"]
            self._streams.clear()
            for job in list(self._jobs):
                if job.is_command:
                    job.detach()
                else:
                    job.abandon()
            if self._sockets:
                self._sockets.reset_after_restore(keep_listening=bool(hello.get("gateway")))
        self._workload.refresh(hello)
        self._session.link.greet({})

    def _on_request(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "standby":
            self._start_standby(request)
            self._session.reply(stream, {"status": 0})
        elif operation == "processes":
            self._list_commands(stream)
        elif operation == "attach":
            self._attach(stream, request["pid"])
        elif operation in _SOCKET_OPERATIONS:
            if not self._sockets:
                from fumehood.guest.sockets import Sockets

                self._sockets = Sockets(self._loop, self._session, self._workload)
                self._pipe.enlarge_buffers()
            self._sockets.serve(stream, request)
        else:
            child = self._start_child(request)
            self._streams[stream] = job = Job(self._loop, self._session, stream, child, request, self._forget)
            self._jobs[job] = stream

    def _forget(self, job: Job) -> None:
        stream = self._jobs.pop(job)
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

    def _start_standby(self, request: Message) -> None:
        self._stop_standby()
        self._standby = Standby(self._workload, self._exits, request)
        if not self._standby.ready:
            self._stop_standby()

    def _start_child(self, request: Message) -> Child:
        if request["op"] == "exec":
            return self._start_command(request)
        return self._start_export(request) if request["op"] in _EXPORT_OPERATIONS else self._start_helper(request)

    def _start_command(self, request: Message) -> Child:
        if self._standby and self._standby.can_run(request):
            standby, self._standby = self._standby, None
            return standby.release(request)
        self._stop_standby()
        return Child(self._workload, self._exits, request, command.execute, self._workload.new_group())

    def _start_export(self, request: Message) -> Child:
        from fumehood.guest import layers

        self._workload.kill_all()
        task, enter = layers.TASKS[request["op"]]
        return Child(self._workload, self._exits, request, task, None, enter)

    def _start_helper(self, request: Message) -> Child:
        from fumehood.guest import helpers

        workload, operation = self._workload, request["op"]
        if operation not in helpers.TASKS:
            raise RequestError(f"this agent does not know {operation!r}", "unknown_operation")

        def task(request: Message, user: User) -> None:
            if request.get("confined"):
                os.chroot(".")
            if operation not in helpers.PRIVILEGED:
                workload.drop_helper_privileges()
            helpers.TASKS[operation](request, user)

        if not request.get("standby"):
            self._stop_standby()
        if request.get("kill_all"):
            workload.kill_all()
        group = workload.new_group() if operation in helpers.WRITERS and workload.files_take_memory else None
        if operation == "mount":
            request["device"] = workload.mounts_device
        enter = rootfs.enter_upper_layer if operation == "layer" else None
        return Child(workload, self._exits, request, task, group, enter)

    def _stop_standby(self) -> None:
        if self._standby:
            self._standby.stop()
            self._standby = None


def _make_workload(kind: str, config: str = "") -> Workload:
    if kind == "vm":
        from fumehood.guest.vm import VmWorkload

        return VmWorkload()
    fields = frames.load_message(config.encode(), len(config))
    if kind == "gvisor":
        from fumehood.guest.gvisor import GvisorWorkload

        return GvisorWorkload(fields)
    from fumehood.guest.process import ProcessWorkload

    return ProcessWorkload(fields)


def main() -> None:
    _, kind, address, *config = sys.argv
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Process 1 then ignores it.
        agent = Agent(_make_workload(kind, *config), address)
        gc.freeze()  # A collection would otherwise write to, and so copy, every page in every clone.
        log(f"ready on {address}")
        agent.serve()
    except Exception:
        import traceback

        log(traceback.format_exc())
