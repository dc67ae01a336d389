"""Directory watchers that report changes as E2B's events.

One that a client polls keeps its events in the guest, so it survives a restart of the server. One that streams ends
with its request.
"""

import asyncio
import posixpath
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import msgspec

from fumehood._util import tasks
from fumehood.agent_client import messages
from fumehood.agent_client.held_watch import HeldWatch
from fumehood.agent_client.messages import FileChange, protocol_error
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound, SandboxGone
from fumehood.server.e2b import entries
from fumehood.server.e2b.session import Session

_MAX_EVENTS, _MAX_WATCHERS, _MAX_NAME = 10_000, 32, 64
_TYPES = {
    "ready": [],
    "created": ["CREATE"],
    "written": ["CREATE", "CHMOD"],  # A file that the API creates is also given its owner, which E2B reports.
    "modified": ["WRITE"],
    "deleted": ["REMOVE"],
    "moved": ["RENAME"],
    "attributes": ["CHMOD"],
}


class _Note(msgspec.Struct):
    """What the agent keeps with a watch, for the next server."""

    path: str
    user: str
    with_entries: bool


def _no_such_watcher() -> NotFound:
    return NotFound("there is no such watcher", "It was stopped, or the sandbox has started cold since. Watch again.")


class Watcher:
    def __init__(self, session: Session, path: str = "", *, with_entries: bool = False) -> None:
        self._session, self._path, self._with_entries = session, path, with_entries
        self._events: list[Fields] = []
        self._held: HeldWatch | None = None
        self._asking = asyncio.Lock()
        self.changed = asyncio.Event()

    async def start(self, held_as: str | None, *, recursive: bool) -> None:
        async with self._session.files() as files:
            if not (await entries.describe(files, self._path)).is_directory:
                raise InvalidInput(f"{self._path} is not a directory", "Watch the one that it is in.")
            if held_as:
                self._held = HeldWatch(files, held_as, self._add)
                note = messages.encode(_Note(self._path, self._session.user, self._with_entries))
                await self._run(self._held.start(self._path, note, recursive=recursive))
            else:
                await self._run(files.watch(self._path, self._add, recursive=recursive))

    async def attach(self, held_as: str) -> None:
        def on_note(given: object) -> None:
            note = messages.decode(given, _Note, "a watch's description")
            self._session = Session(self._session.sandbox, note.user)
            self._path, self._with_entries = note.path, note.with_entries
            self.changed.set()

        async with self._session.files() as files:
            self._held = HeldWatch(files, held_as, self._add)
            await self._run(self._held.attach(on_note))
        if not self._path:
            with suppress(NotFound):
                self.task.result()
            raise _no_such_watcher()

    async def _run(self, watching: Coroutine[Any, Any, object]) -> None:
        self.task = self._session.controller.calls.start(watching)
        self.task.add_done_callback(lambda _: self.changed.set())
        try:
            await self.changed.wait()
        except BaseException:
            await tasks.end(self.task)
            raise

    @property
    def is_lost(self) -> bool:
        """Whether its machine has been replaced, by a rollback or a cold start."""
        return self.task.done() and not self.task.cancelled() and isinstance(self.task.exception(), SandboxGone)

    def _add(self, change: FileChange) -> None:
        kind = change.kind if change.kind == "ready" else change.how or change.kind
        if kind == "overflow" or len(self._events) >= _MAX_EVENTS:
            raise LimitExceeded("changes came faster than they were read, and some are lost", "Watch again.")
        if kind not in _TYPES:
            raise protocol_error("a file's event is invalid")
        for each in _TYPES[kind]:
            event = {"name": change.name, "type": f"EVENT_TYPE_{each}"}
            self._events += [] if self._events[-1:] == [event] else [event]
        self.changed.set()

    async def take(self) -> list[Fields]:
        """Return the pending events. A round trip to the guest first flushes those of the client's earlier changes."""
        async with self._session.files() as files:
            if self._held:
                async with self._asking:
                    await self._held.ask()
            await entries.find(files, self._path)
            self.changed.clear()
            events, self._events = self._events, []
            if not events and self.task.done():
                self.task.result()
                raise NotFound(f"{self._path} no longer exists")
            for event in events if self._with_entries else ():
                with suppress(NotFound, InvalidInput):
                    entry = await entries.describe(files, posixpath.join(self._path, event["name"]))
                    event["entry"] = entries.for_envd(entry)
        if self.task.done():
            self.changed.set()
        return [event | {"name": entries.as_unicode(event["name"])} for event in events]


class Watchers(dict[str, Watcher]):
    def __init__(self) -> None:
        self._changing = asyncio.Lock()

    def _make_room(self) -> None:
        for name in [name for name, each in self.items() if each.is_lost]:
            del self[name]
        if len(self) >= _MAX_WATCHERS:
            raise LimitExceeded(f"a sandbox has at most {_MAX_WATCHERS} watchers", "Stop one.")

    async def add(self, name: str, watcher: Watcher, *, recursive: bool, is_polled: bool) -> None:
        async with self._changing:
            self._make_room()
            await watcher.start(name if is_polled else None, recursive=recursive)
            self[name] = watcher

    async def find(self, session: Session, name: str) -> Watcher:
        """Return a watcher, attaching to it if an earlier server or the source of a clone started it."""
        async with self._changing:
            if name not in self or self[name].is_lost:
                if not name or len(name) > _MAX_NAME:
                    raise _no_such_watcher()
                self._make_room()
                await (watcher := Watcher(session)).attach(name)
                self[name] = watcher
            return self[name]

    async def remove(self, name: str) -> None:
        if watcher := self.pop(name, None):
            await tasks.end(watcher.task)
