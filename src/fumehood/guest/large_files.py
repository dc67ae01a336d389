"""Reads and writes of any size that the agent serves itself, a frame at a time, if their paths are plain.

A helper's pipe would cost two more copies of each byte, and two more switches between processes for each frame.
"""

import os

from fumehood.guest import inline
from fumehood.guest.child import refusal
from fumehood.guest.minimal_imports import signal
from fumehood.guest.paths import write_all
from fumehood.guest.plain_paths import File, NeedsHelper
from fumehood.guest.replacement import Replacement
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Event, Session


class LargeFiles:
    def __init__(self, session: Session, workload: Workload) -> None:
        self._session, self._workload = session, workload
        self.files: dict[int, int] = {}  # The descriptor for each stream.
        self._reading: set[int] = set()
        self._replacing: dict[int, tuple[Replacement, File]] = {}

    def start(self, stream: int, request: Message) -> bool:
        """Return False if the request needs a helper. Where files take memory, only a helper's writes are limited."""
        workload, is_read = self._workload, request["op"] == "read"
        is_write = request["op"] == "write" and not workload.files_take_memory
        if not (is_read or is_write) or not inline.is_ordinary(request) or request.get("kill_all"):
            return False
        try:
            user = inline.enter(workload, request)
            file = workload.root.file(request["path"], request["cwd"], user if is_write else None)
            if is_write and not request["append"]:
                self._start_replacing(stream, file, user, request["mode"])
                return True
            with file:
                if is_write:
                    self.files[stream] = file.open_to_write(user, request["mode"], append=True)[0]
                else:
                    self.files[stream] = file.open_to_read()
                    self._reading.add(stream)
        except (NeedsHelper, OSError):
            return False
        return True

    def _start_replacing(self, stream: int, file: File, user: User, mode: int | None) -> None:
        new = None
        try:
            new = file.start_replacement(user, mode)
            if new.is_in_place:  # Copying it at the end would hold up every other request.
                raise NeedsHelper
        except BaseException:
            if new:
                new.close()
            file.close()
            raise
        self.files[stream], self._replacing[stream] = new.fd, (new, file)

    def handle(self, event: Event) -> None:
        self._session.consumed(event)
        if event.kind == Kind.CLOSE or event.message.get("kill"):
            self._end(event.stream, {"status": -signal.SIGKILL})
        elif event.stream in self._reading:
            pass
        else:
            try:
                self._write(event)
            except (OSError, RequestError) as error:
                self._end(event.stream, refusal(error))
            except NeedsHelper:
                self._end(event.stream, refusal(RequestError("a command changed the file while it was being written")))

    def _write(self, event: Event) -> None:
        if event.kind == Kind.DATA:
            write_all(self.files[event.stream], event.payload)
        elif event.kind == Kind.EOF:
            if event.stream in self._replacing:
                self._replacing[event.stream][0].commit()
            self._end(event.stream, {"status": 0})

    def resume(self) -> None:
        """Read as much as the host has room for."""
        session = self._session
        for stream in list(self._reading):
            try:
                while session.writable(stream):
                    if data := os.read(self.files[stream], session.room(stream)):
                        session.send(Kind.DATA, stream, data)
                    else:
                        self._end(stream, {"status": 0})
            except OSError as error:
                self._end(stream, refusal(error))

    def abandon(self) -> None:
        """Close the files of an earlier session."""
        for stream in list(self.files):
            self._close(stream)

    def _end(self, stream: int, message: Message) -> None:
        self._close(stream)
        self._session.reply(stream, message)

    def _close(self, stream: int) -> None:
        self._reading.discard(stream)
        fd = self.files.pop(stream)
        if stream in self._replacing:
            for each in self._replacing.pop(stream):
                each.close()
        else:
            os.close(fd)
