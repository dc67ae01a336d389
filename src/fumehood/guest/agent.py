"""Answers the host's requests, for as long as the machine lives."""

import gc
import os
import signal
import sys
import traceback

from fumehood.guest import tasks
from fumehood.guest.child import Child
from fumehood.guest.job import Job
from fumehood.guest.loop import Loop
from fumehood.guest.machine import Machine, log
from fumehood.guest.pipe import Pipe
from fumehood.guest.standby import Standby
from fumehood.guest.users import Refusal
from fumehood.guest.workload import Cgroup, Workload
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Session


class Agent:
    def __init__(self, address: str) -> None:
        self._machine = Machine()
        self._workload = Workload()
        self._loop = Loop()
        self._session = Session()
        self._pipe = Pipe(address, self._loop, self._session.link, self._on_data)
        self._marker: str | None = None
        self._jobs: dict[int, Job] = {}
        self._standby: Standby | None = None

    def serve(self) -> None:
        while True:
            self._loop.run_once()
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
                    self._reply(event.stream, {"refused": str(error)})
            elif job := self._jobs.get(event.stream):
                job.handle(event)
        for job in self._jobs.values():
            if job.stalled:
                job.resume()

    def _on_hello(self, hello: Message) -> None:
        if hello["marker"] != self._marker:
            self._marker = hello["marker"]
            jobs, self._jobs = self._jobs, {}
            for job in jobs.values():
                job.abandon()
        self._machine.refresh(bytes.fromhex(hello["entropy"]), hello["time_ns"], hello["hostname"])
        self._workload.host_files.rename(hello["hostname"])
        self._workload.limit_processes(hello["max_processes"])
        self._session.link.greet({})

    def _on_request(self, stream: int, request: Message) -> None:
        operation = request["op"]
        if operation == "standby":
            self._dismiss_standby()
            self._standby = Standby(self._workload, request)
            if not self._standby.ready:
                self._dismiss_standby()
            self._reply(stream, {"status": 0})
            return
        if operation == "exec":
            child = self._execute(request)
        elif operation in tasks.HELPERS:
            if not request.get("standby"):
                self._dismiss_standby()
            if request.get("kill_all"):
                self._workload.kill_all()
            child = Child(self._workload, request, tasks.HELPERS[operation], None)
        else:
            raise Refusal(f"this agent does not know {operation!r}")
        jobs = self._jobs
        limit = request.get("output_limit", sys.maxsize)
        jobs[stream] = Job(self._loop, self._session, stream, child, limit, lambda: jobs.pop(stream))

    def _execute(self, request: Message) -> Child:
        if self._standby and self._standby.suits(request):
            standby, self._standby = self._standby, None
            return standby.release(request)
        self._dismiss_standby()
        return Child(self._workload, request, tasks.execute, Cgroup())

    def _dismiss_standby(self) -> None:
        if self._standby:
            self._standby.dismiss()
            self._standby = None

    def _reply(self, stream: int, message: Message) -> None:
        self._session.send_message(stream, message)
        self._session.close(stream)


def main() -> None:
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Process 1 then ignores it.
        os.setpriority(os.PRIO_PROCESS, 0, -20)
        agent = Agent(sys.argv[1])
        gc.freeze()  # A collection would otherwise write to, and so copy, every page in every clone.
        log(f"ready on {sys.argv[1]}")
        agent.serve()
    except Exception:
        log(traceback.format_exc())
