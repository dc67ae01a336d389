"""The agent's side of the protocol, with no I/O. Its whole state can be pickled, which is what a snapshot is."""

import errno
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fumehood.backends.in_process.files import FileSystem
from fumehood.wire import frames
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK, Event, Session

_NOTHING_TO_DO = ("standby", "network", "trust", "sync", "unmount")
_NEVER_ANSWERED = ("accept", "queries")


@dataclass(frozen=True)
class Reply:
    """What a command does. With a `status` of None, it keeps running until it gets a signal."""

    stdout: bytes = b""
    stderr: bytes = b""
    status: int | None = 0
    files: Mapping[str, bytes] = field(default_factory=dict)  # It writes these in its working directory.
    extension: Message = field(default_factory=dict)  # More fields for its last message.


# Gets the `exec` request. It may raise `OSError` to refuse it.
Handler = Callable[[Message], Reply]


@dataclass
class _Job:
    request: Message
    pid: int = 0
    stdin: bytearray = field(default_factory=bytearray)
    output: deque[tuple[int, bytes]] = field(default_factory=deque)
    ending: Message | None = None

    def add(self, kind: int, data: bytes) -> None:
        data = data[: self.request.get("output_limit")]
        self.output += ((kind, data[at : at + CHUNK]) for at in range(0, len(data), CHUNK))

    def describe(self) -> Message:
        known = {"pid": self.pid, "argv": self.request["argv"], "label": None, "running": self.ending is None}
        return known | {name: bool(self.request.get(name)) for name in ("tty", "lasting")}


class Agent:
    def __init__(self, files: FileSystem) -> None:
        self.session, self.files = Session(), files
        self._marker, self._last_pid = "", 1
        self._streams: dict[int, _Job] = {}
        self._commands: dict[int, _Job] = {}

    def receive(self, data: bytes, handler: Handler) -> bytes:
        """Take bytes from the host, and return those to send to it."""
        for event in self.session.receive(data):
            if event.kind == Kind.HELLO:
                if event.message["marker"] != self._marker:  # A clone's commands live on, with no stream.
                    self._marker, self._streams = event.message["marker"], {}
                self.session.link.greet({"joins": True})
                continue
            if event.kind == Kind.OPEN:
                self._streams[event.stream] = _Job(event.message)
            if job := self._streams.get(event.stream):
                self.session.consumed(event)
                try:
                    self._on_event(job, event, handler)
                except OSError as error:
                    job.ending = {"refused": str(error), "errno": error.errno, "code": None}
        for stream, job in list(self._streams.items()):
            self._flush(stream, job)
        return self.session.link.outgoing.take()

    def _on_event(self, job: _Job, event: Event, handler: Handler) -> None:
        if (op := job.request["op"]) == "case":
            op = job.request["op"] = "exec"
        if event.kind == Kind.CLOSE or event.message.get("detach"):
            self._close(event.stream, forget=event.kind == Kind.CLOSE)
        elif event.kind == Kind.OPEN and op in ("exec", "attach"):
            job = self._streams[event.stream] = self._execute(job, handler) if op == "exec" else self._find(job)
            if op == "attach" or job.request.get("announce"):
                self.session.send_message(event.stream, {"started": job.describe()})
        elif job.pid:
            if number := 9 if event.message.get("kill") else event.message.get("signal"):
                job.ending = job.ending or {"status": -number}
        elif op == "join":
            if event.kind == Kind.OPEN:
                self.session.send_message(event.stream, {"joined": True})
        elif op == "connect":
            raise ConnectionRefusedError(errno.ECONNREFUSED, "nothing listens there")
        elif event.kind == Kind.DATA:
            job.stdin += event.payload
        elif event.kind == Kind.EOF and op not in _NEVER_ANSWERED:
            if op == "processes":
                job.add(Kind.DATA, b"".join(frames.dump_message(e.describe()) + b"\n" for e in self._commands.values()))
            elif op not in _NOTHING_TO_DO:
                job.add(Kind.DATA, self.files.serve(job.request, job.stdin))
            job.ending = {"status": 0}

    def _execute(self, job: _Job, handler: Handler) -> _Job:
        request = job.request
        if request.get("label"):
            raise OSError(errno.ENOSYS, "the in-process backend has no interpreters")
        reply = handler(request)
        script = request.get("script")
        written = {script["name"]: script["content"].encode("latin-1")} if script else {}
        for name, content in {**written, **reply.files}.items():
            self.files.create(self.files.resolve(request, name), content)
        job.add(Kind.DATA, reply.stdout)
        job.add(Kind.STDERR, reply.stderr)
        job.ending = None if reply.status is None else {"status": reply.status, **reply.extension}
        job.pid = self._last_pid = self._last_pid + 1
        self._commands[job.pid] = job
        return job

    def _find(self, attaching: _Job) -> _Job:
        if not (job := self._commands.get(pid := attaching.request["pid"])):
            raise FileNotFoundError(errno.ENOENT, f"no command has the pid {pid}")
        return job

    def _flush(self, stream: int, job: _Job) -> None:
        while job.output and self.session.writable(stream):
            kind, data = job.output.popleft()
            self.session.send(kind, stream, data)
        if job.ending and not job.output:
            self.session.send_message(stream, job.ending)
            self._close(stream, forget=True)

    def _close(self, stream: int, *, forget: bool) -> None:
        self.session.close(stream)
        job = self._streams.pop(stream)
        if forget:
            self._commands.pop(job.pid, None)
