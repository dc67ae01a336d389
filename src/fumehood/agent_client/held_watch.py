"""A watch whose events wait in the guest until they are asked for, so that it can pass from one server to the next.

The wire calls such a watch `held`, and `guest/watch.py` implements it.
"""

import asyncio
import os
from collections.abc import Callable
from typing import Any

from fumehood.agent_client import messages
from fumehood.agent_client.calls import STDOUT, Call, transfer_timeout
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileChange
from fumehood.agent_client.sinks import Lines
from fumehood.model.errors import LimitExceeded
from fumehood.wire.frames import Message


class HeldWatch:
    """`on_change` gets `ready` at the start and after each answer. An older agent sends its events unasked."""

    def __init__(self, files: FileClient, name: str, on_change: Callable[[FileChange], None]) -> None:
        self._files, self._name, self._on_change = files, name, on_change
        self._lines = Lines(self._take)
        self._call: Call | None = None
        self._is_held = False
        self._question: bytes | None = None  # Until this comes back, output is left over from an earlier question.
        self._skipped = b""
        self._answered = asyncio.Event()

    async def start(self, path: str, note: Message, *, recursive: bool) -> None:
        """Run until this is cancelled or `path` is removed."""
        fields = {"path": path, "recursive": recursive, "held": self._name, "note": note}
        await self._run(self._files.request("watch", fields), lambda note: None)

    async def attach(self, on_note: Callable[[Any], None]) -> None:
        """Like `start`, for a watch of an earlier session. Raises `NotFound` if there is none."""
        self._is_held, self._question = True, os.urandom(16)
        self._answered.set()
        await self._run({"op": "attach", "pid": -1, "held": self._name}, on_note)

    async def _run(self, request: Message, on_note: Callable[[Any], None]) -> None:
        try:
            with self._files.connection.open(request) as stream:
                self._call = Call(stream)
                self._call.on_started = lambda status: on_note(status.note)
                await self._call.follow(self._add)
        finally:
            self._call = None
            self._answered.set()

    def _add(self, kind: int, data: bytes) -> None:
        if kind == STDOUT and self._question:
            skipped, found, data = (self._skipped + data).partition(self._question)
            self._skipped = b"" if found else skipped[-len(self._question) :]
            if found:
                self._question, self._lines = None, Lines(self._take)
        self._lines(kind, data)

    def _take(self, message: Message) -> None:
        self._on_change(change := messages.decode(message, FileChange, "a file's event"))
        if change.kind == "ready":
            self._is_held = change.how == "held"
            self._answered.set()

    async def ask(self) -> None:
        """Return once `on_change` has had all that has happened. Only one caller may ask at a time."""
        try:
            async with asyncio.timeout(transfer_timeout(0)):
                await self._ask()
        except TimeoutError:
            raise LimitExceeded("the guest's watch did not answer", "Watch again.") from None

    async def _ask(self) -> None:
        await self._answered.wait()  # An earlier caller may have been cancelled.
        if self._call and self._is_held:
            self._answered.clear()
            self._question = os.urandom(16).hex().encode() + b"\n"
            await self._call.stream.write(self._question)
            await self._answered.wait()
