"""Answers the host's requests, for as long as the machine lives."""

import errno
import gc
import os
import sys
import time

from fumehood.guest import command, rootfs
from fumehood.guest.child import Child
from fumehood.guest.console import log
from fumehood.guest.exits import Exits
from fumehood.guest.job import Job
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal
from fumehood.guest.pipe import Pipe
from fumehood.guest.standby import Standby
from fumehood.guest.users import Refusal, User, refusal_message
from fumehood.guest.workload import Workload
from fumehood.wire import frames
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.sockets import Sockets

# Seconds between patrols while a command runs, and while only what it left behind might.
_BUSY, _IDLE = 0.01, 0.25
_FOR_SOCKETS = ("network", "queries", "stand_in", "accept", "connect")
_FOR_BUILDS = ("changes", "disk")


class Agent:
    def __init__(self, workload: Workload, address: str) -> None:
        self._workload = workload
        self._loop = Loop(stateless=address == "stdio")
        self._exits = Exits(self._loop)
        self._session = Session()
        self._pipe = Pipe(address, self._loop, self._session.link, self._on_data)
        self._marker: str | None = None
        self._jobs: dict[Job, int] = {}  # In order of age, each with its latest stream.
        self._streams: dict[int, Job] = {}
        self._standby: Standby | None = None
        self._sockets: Sockets | None = None

    def serve(self) -> None:
        patrolled, interval = 0.0, None
        while True:
            if self._workload.is_patrolled:
                interval = _BUSY if self._jobs else _IDLE
                if abs(time.monotonic() - patrolled) >= _BUSY:
                    self._workload.patrol()
                    patrolled = time.monotonic()
            self._loop.run_once(interval)
            self._pipe.flush()

    def _on_data(self, data: bytes) -> None:
        for event in self._session.receive(data):
            if event.kind == Kind.HELLO:
                self._on_hello(event.message)
            elif event.kind == Kind.OPEN:
                try:
                    self._on_request(event.stream, event.message)
                except (Refusal, OSError) as error:
                    log(f"refused a request: {error}")
                    self._reply(event.stream, refusal_message(str(error), error))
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
                self._sockets.start_again(keep_listening=bool(hello.get("gateway")))
        self._workload.refresh(hello)
        self._session.link.greet({})

    def _on_request(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "standby":
            self._stand_by(request)
            self._reply(stream, {"status": 0})
        elif operation == "processes":
            self._list(stream)
        elif operation == "attach":
            self._attach(stream, request["pid"])
        elif operation in _FOR_SOCKETS:
            if not self._sockets:
                from fumehood.guest.sockets import Sockets

                self._sockets = Sockets(self._loop, self._session, self._workload)
                self._pipe.widen()
            self._sockets.serve(stream, request)
        else:
            start = self._execute if operation == "exec" else self._archive if operation in _FOR_BUILDS else self._help
            child = start(request)
            self._streams[stream] = job = Job(self._loop, self._session, stream, child, request, self._forget)
            self._jobs[job] = stream

    def _forget(self, job: Job) -> None:
        stream = self._jobs.pop(job)
        if self._streams.get(stream) is job:
            del self._streams[stream]

    def _list(self, stream: int) -> None:
        for job in self._jobs:
            if job.is_command and self._session.writable(stream):
                self._session.send(Kind.DATA, stream, frames.dump_message(job.describe()) + b"\n")
        self._reply(stream, {"status": 0})

    def _attach(self, stream: int, pid: int) -> None:
        job = next((job for job in self._jobs if job.is_command and job.describe()["pid"] == pid), None)
        if job is None:
            raise FileNotFoundError(errno.ENOENT, f"no command has the pid {pid}")
        if job.stream:
            raise Refusal(f"the command with the pid {pid} belongs to a call that is still waiting for it")
        self._streams[stream], self._jobs[job] = job, stream
        job.attach(stream)

    def _stand_by(self, request: Message) -> None:
        self._dismiss_standby()
        if self._workload.has_standby:
            self._standby = Standby(self._workload, self._exits, request)
            if not self._standby.ready:
                self._dismiss_standby()

    def _execute(self, request: Message) -> Child:
        if self._standby and self._standby.suits(request):
            standby, self._standby = self._standby, None
            return standby.release(request)
        self._dismiss_standby()
        return Child(self._workload, self._exits, request, command.execute, self._workload.new_group())

    def _archive(self, request: Message) -> Child:
        from fumehood.guest import layers

        self._workload.kill_all()
        task, enter = layers.TASKS[request["op"]]
        return Child(self._workload, self._exits, request, task, None, enter)

    def _help(self, request: Message) -> Child:
        from fumehood.guest import helpers

        workload, operation = self._workload, request["op"]
        if operation not in helpers.TASKS:
            raise Refusal(f"this agent does not know {operation!r}", "unknown_operation")

        def task(request: Message, user: User) -> None:
            if request.get("confined"):
                os.chroot(".")
            if operation not in helpers.PRIVILEGED:
                workload.restrain_helper()
            helpers.TASKS[operation](request, user)

        if not request.get("standby"):
            self._dismiss_standby()
        if request.get("kill_all"):
            workload.kill_all()
        group = workload.new_group() if operation in helpers.WRITERS and workload.files_take_memory else None
        if operation == "mount":
            request["device"] = workload.mounts_device
        enter = rootfs.enter_upper_layer if operation == "layer" else None
        return Child(workload, self._exits, request, task, group, enter)

    def _dismiss_standby(self) -> None:
        if self._standby:
            self._standby.dismiss()
            self._standby = None

    def _reply(self, stream: int, message: Message) -> None:
        self._session.send_message(stream, message)
        self._session.close(stream)


def _make_workload(kind: str, shape: str = "") -> Workload:
    if kind == "vm":
        from fumehood.guest.vm import VmWorkload

        return VmWorkload()
    fields = frames.load_message(shape.encode(), len(shape))
    if kind == "gvisor":
        from fumehood.guest.gvisor import GvisorWorkload

        return GvisorWorkload(fields)
    from fumehood.guest.process import ProcessWorkload

    return ProcessWorkload(fields)


def main() -> None:
    _, kind, address, *shape = sys.argv
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Process 1 then ignores it.
        agent = Agent(_make_workload(kind, *shape), address)
        gc.freeze()  # A collection would otherwise write to, and so copy, every page in every clone.
        log(f"ready on {address}")
        agent.serve()
    except Exception:
        import traceback

        log(traceback.format_exc())
