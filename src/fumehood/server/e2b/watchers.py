"""Directory watchers that report changes as E2B's events."""

import asyncio
import posixpath
from contextlib import suppress

from fumehood._util import tasks
from fumehood.agent_client.messages import FileChange, protocol_error
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound
from fumehood.server.e2b import entries
from fumehood.server.e2b.session import Session

_MAX_EVENTS, _MAX_WATCHERS = 10_000, 32
_TYPES = {"created": "CREATE", "modified": "WRITE", "deleted": "REMOVE", "moved": "RENAME", "attributes": "CHMOD"}


class Watcher:
    def __init__(self, session: Session, path: str, *, with_entries: bool) -> None:
        self._session, self._path, self._with_entries = session, path, with_entries
        self._events: list[Fields] = []
        self.changed = asyncio.Event()

    async def start(self, *, recursive: bool) -> None:
        async with self._session.files() as files:
            if not (await entries.describe(files, self._path)).is_directory:
                raise InvalidInput(f"{self._path} is not a directory", "Watch the one that it is in.")
            self.task = self._session.controller.calls.start(files.watch(self._path, self._add, recursive=recursive))
        self.task.add_done_callback(lambda _: self.changed.set())
        try:
            await self.changed.wait()
        except BaseException:
            await tasks.end(self.task)
            raise

    def _add(self, change: FileChange) -> None:
        kind = change.how or change.kind
        if kind == "overflow" or len(self._events) >= _MAX_EVENTS:
            raise LimitExceeded("changes came faster than they were read, and some are lost", "Watch again.")
        if kind != "ready":
            if kind not in _TYPES:
                raise protocol_error("a file's event is invalid")
            event = {"name": change.name, "type": f"EVENT_TYPE_{_TYPES[kind]}"}
            self._events += [] if self._events[-1:] == [event] else [event]
        self.changed.set()

    async def take(self) -> list[Fields]:
        """Return the pending events. A round trip to the guest first flushes those of the client's earlier changes."""
        async with self._session.files() as files:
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
    async def add(self, name: str, watcher: Watcher, *, recursive: bool) -> None:
        if len(self) >= _MAX_WATCHERS:
            raise LimitExceeded(f"a sandbox has at most {_MAX_WATCHERS} watchers", "Stop one.")
        self[name] = watcher
        try:
            await watcher.start(recursive=recursive)
        except BaseException:
            del self[name]
            raise

    def find(self, name: str) -> Watcher:
        if name not in self:
            raise NotFound("there is no such watcher", "Watchers do not survive a restart of the server. Watch again.")
        return self[name]

    async def remove(self, name: str) -> None:
        task = self.find(name).task
        del self[name]
        await tasks.end(task)
