"""`Watch`: changes to a sandbox's files, as they happen."""

import asyncio
import posixpath
from collections import deque
from collections.abc import AsyncIterator
from typing import Self

from fumehood._util import tasks
from fumehood.agent_client.messages import FileChange
from fumehood.model import checks
from fumehood.model.errors import SandboxGone, StillRunning
from fumehood.model.values import FileEvent
from fumehood.sandbox.lifecycle.controller import Controller

_MAX_EVENTS = 10_000


class Watch(tasks.Resource):
    """The changes to a watched path. Iterate to get each `FileEvent`, until it is closed or the path is removed."""

    def __init__(self, controller: Controller, path: str, recursive: bool) -> None:
        self._controller, self._path, self._recursive = controller, path, recursive
        self._events: deque[FileEvent] = deque()
        self._changed = asyncio.Event()
        self._is_ready = False
        self._task: asyncio.Task[int] | None = None

    async def __aenter__(self) -> Self:
        async with self._controller.use() as guest:
            if self._task is None:
                self._path = posixpath.normpath(posixpath.join(guest.image.workdir, self._path))
                files = guest.files(self._controller.options.user)
                self._task = self._controller.calls.start(files.watch(self._path, self._add, recursive=self._recursive))
                self._task.add_done_callback(lambda _: self._changed.set())
            while not self._is_ready and not self._has_ended():
                self._changed.clear()
                await self._changed.wait()
        return self

    async def __aiter__(self) -> AsyncIterator[FileEvent]:
        while event := await self.next():
            yield event

    async def next(self, timeout: float | None = None) -> FileEvent | None:
        """Return the next event, or None if there will be no more. Raises `StillRunning` if none comes in time."""
        if self._task is None:
            await self
        try:
            async with asyncio.timeout(checks.optional_seconds("timeout", timeout)):
                while not self._events and not self._has_ended():
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise StillRunning(f"nothing changed in {timeout} s", "Wait again, or for longer.") from None
        return self._events.popleft() if self._events else None

    async def close(self) -> None:
        """Stop watching."""
        if self._task:
            await tasks.end(self._task)

    def _has_ended(self) -> bool:
        assert self._task is not None
        if self._task.done() and not self._task.cancelled() and self._task.result():
            raise SandboxGone("the guest's watcher process was killed", "Watch again.")
        return self._task.done()

    def _add(self, change: FileChange) -> None:
        kind, name = change.kind, change.name
        self._changed.set()
        if kind == "ready":
            self._is_ready = True
        elif len(self._events) < _MAX_EVENTS:
            self._events.append(FileEvent(kind=kind, path=posixpath.normpath(f"{self._path}/{name}")))
        elif self._events[-1].kind != "overflow":
            self._events.append(FileEvent(kind="overflow", path=self._path))
