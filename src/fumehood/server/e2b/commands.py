"""A sandbox's running commands. Any number of clients may follow one at the same time."""

import asyncio
import functools
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, LimitExceeded, StillRunning
from fumehood.model.result import Result
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.process import Process

MAX_COMMANDS = 128

Events = asyncio.Queue[Fields | FumehoodError]


class Command:
    """A running command. Its slowest follower slows it down, and output that nobody follows is lost, as on E2B."""

    def __init__(self, process: Process, description: Fields) -> None:
        self.process, self.description = process, description | {"pid": process.pid}
        self._followers: set[Events] = set()

    @contextmanager
    def followed(self) -> Iterator[Events]:
        self._followers.add(events := Events(maxsize=2))
        try:
            yield events
        finally:
            self._followers.discard(events)
            while not events.empty():
                events.get_nowait()

    async def _broadcast(self, event: Fields | FumehoodError) -> None:
        for events in list(self._followers):
            if events in self._followers:
                await events.put(event)

    async def run(self, on_end: Callable[[], object]) -> None:
        try:
            async for chunk in self.process:
                if chunk.data:
                    await self._broadcast({"data": {"pty" if self.process.tty else chunk.stream: chunk.data}})
            last = _end_event(await self.process.wait())
        except FumehoodError as error:
            last = error
        finally:
            on_end()
        await self._broadcast(last)


def _end_event(result: Result) -> Fields | FumehoodError:
    if result.timed_out:
        return StillRunning("the command passed its timeout, and was killed")
    status = (
        f"signal: {str(signal.strsignal(result.signal)).lower()}"
        if result.signal
        else f"exit status {result.exit_code}"
    )
    status += ", out of memory" if result.out_of_memory else ""
    fields = {"exitCode": -1 if result.signal else result.exit_code, "exited": not result.signal, "status": status}
    return {"end": fields | ({"error": status} if result.exit_code else {})}


class Commands(dict[int, Command]):
    """The running commands of one sandbox, by pid."""

    def __init__(self) -> None:
        self._starting = 0
        self.attaching = asyncio.Lock()

    async def add(
        self, controller: Controller, start: Callable[[], Awaitable[Process]], description: Fields
    ) -> Command:
        """Start a command. No event is sent before the caller next awaits, so it can follow from the first byte."""
        if len(self) + self._starting >= MAX_COMMANDS:
            raise LimitExceeded(f"a sandbox has at most {MAX_COMMANDS} commands running", "Kill one.")
        self._starting += 1
        try:
            command = Command(await start(), description)
        finally:
            self._starting -= 1
        self[command.process.pid] = command
        controller.calls.start(command.run(functools.partial(self._forget, command)))
        return command

    def _forget(self, command: Command) -> None:
        if self.get(command.process.pid) is command:
            del self[command.process.pid]
