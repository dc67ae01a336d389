"""Serves each file request in the cheapest way that works: `inline.py`, then `large_files.py`, then a helper."""

from collections.abc import Callable

from fumehood.guest import inline
from fumehood.guest.large_files import LargeFiles
from fumehood.guest.minimal_imports import signal
from fumehood.guest.plain_paths import NeedsHelper
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK, Event, Session

# Takes a stream, its request, and the input that has already arrived.
StartHelper = Callable[[int, Message, list[Event]], None]


class FileRequests:
    def __init__(self, session: Session, workload: Workload, start_helper: StartHelper) -> None:
        self._session, self._workload, self._start_helper = session, workload, start_helper
        self._large_files = LargeFiles(session, workload)
        self._awaiting_input: dict[int, tuple[Message, list[Event]]] = {}

    def __contains__(self, stream: int) -> bool:
        return stream in self._awaiting_input or stream in self._large_files.files

    @property
    def is_idle(self) -> bool:
        return not (self._awaiting_input or self._large_files.files)

    def serve(self, stream: int, request: Message) -> None:
        if not inline.may_serve(request):
            self._start(stream, request, [])
        elif request.get("size"):
            self._awaiting_input[stream] = request, []
        else:
            self._serve_inline(stream, request, [])

    def handle(self, event: Event) -> None:
        if event.stream not in self._awaiting_input:
            self._large_files.handle(event)
            return
        request, events = self._awaiting_input[event.stream]
        events.append(event)
        if event.kind != Kind.DATA:
            del self._awaiting_input[event.stream]
        if event.kind == Kind.EOF:
            self._serve_inline(event.stream, request, events)
        elif event.kind == Kind.MESSAGE:  # The only one that applies is `kill`.
            self._session.reply(event.stream, {"status": -signal.SIGKILL})

    def resume(self) -> None:
        self._large_files.resume()

    def abandon(self) -> None:
        """Forget the requests of an earlier session."""
        self._awaiting_input.clear()
        self._large_files.abandon()

    def _serve_inline(self, stream: int, request: Message, events: list[Event]) -> None:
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
        if events or not self._large_files.start(stream, request):
            self._start_helper(stream, request, events)
