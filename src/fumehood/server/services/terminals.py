"""Terminal sessions: named shells that outlive their clients, and that several clients may share."""

import asyncio
import re
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager

from fumehood.agent_client.messages import Attach
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxPaused
from fumehood.model.result import Result
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.process import Process
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.programs import ProgramService
from fumehood.server.tenancy.callers import Caller

SCROLLBACK = 256 << 10

_MAX_BEHIND = 2 << 20  # A client that falls further behind than this misses output.
_CHUNK = 64 << 10


class TerminalSession:
    """Keeps a shell's latest output. It never waits for a client, and does not keep the sandbox from being idle."""

    def __init__(self, shell: Process) -> None:
        self.shell, self.is_killed = shell, False
        self._kept, self._end = bytearray(), 0  # `_end` counts all the output so far.
        self._clients: set[asyncio.Event] = set()
        self._has_ended = False

    async def record(self) -> None:
        try:
            async with aclosing(self.shell._output(is_busy=False)) as chunks:
                async for chunk in chunks:
                    self._kept += chunk.data
                    self._end += len(chunk.data)
                    del self._kept[: -(_MAX_BEHIND if self._clients else SCROLLBACK)]
                    self._notify()
                    await asyncio.sleep(0)  # Otherwise a burst would pass before any client had its turn.
        finally:
            self._has_ended = True
            self._notify()

    def _notify(self) -> None:
        for changed in self._clients:
            changed.set()

    def kill(self) -> None:
        self.is_killed = True
        self.shell._call.signal(9)  # Unlike the process's `kill`, this also works while the sandbox is paused.

    @contextmanager
    def _client(self) -> Iterator[asyncio.Event]:
        self._clients.add(changed := asyncio.Event())
        try:
            yield changed
        finally:
            self._clients.discard(changed)

    async def follow(self) -> AsyncGenerator[bytes | tuple[Result, bool], None]:
        """Yield the scrollback, even if it is empty, then new output, then the result and whether any was missed."""
        with self._client() as changed:
            offset, has_missed = self._end, False
            yield bytes(self._kept[-SCROLLBACK:])
            while offset < self._end or not self._has_ended:
                if offset == self._end:
                    changed.clear()
                    await changed.wait()
                    continue
                start = self._end - len(self._kept)
                offset, has_missed = max(offset, start), has_missed or offset < start
                yield (data := bytes(self._kept[offset - start : offset - start + _CHUNK]))
                offset += len(data)
        yield await self.shell.wait(), has_missed


class _Sessions(dict[str, TerminalSession]):
    def __init__(self) -> None:
        self.opening = asyncio.Lock()


class TerminalService:
    def __init__(self, programs: ProgramService) -> None:
        self._programs = programs

    async def open(
        self, caller: Caller, sandbox: SandboxRecord, name: str, program: Program, size: list[int]
    ) -> TerminalSession:
        """Return the session with that name, at that size. If there is none, start `program`. This never wakes."""
        if not re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII):
            raise InvalidInput(f"a session cannot be named {name!r:.80}", "Use up to 64 letters, digits and _.-")
        caller.runs_code, sessions = True, sandbox.attachment(_Sessions)
        with sandbox.controller.busy():
            async with sessions.opening:
                if await sandbox.is_paused():
                    raise SandboxPaused("the sandbox is paused", "Resume it, and connect again.")
                if (session := sessions.get(name)) and session.is_killed:
                    await asyncio.wait([session.shell._task])
                if not session or not session.shell.running:
                    note = {"terminal": name}
                    shell = await self._earlier_shell(sandbox, note)
                    shell = shell or await self._programs.spawn(caller, sandbox, program, size, note=note)
                    session = sessions[name] = TerminalSession(shell)
                    sandbox.controller.calls.start(self._keep(sandbox, sessions, name, session))
                else:
                    caller.tenant.account.check_cpu_time()
            await session.shell.resize(*size)
        return session

    async def _earlier_shell(self, sandbox: SandboxRecord, note: dict[str, str]) -> Process | None:
        """Find the shell by the note that the agent keeps with it, after a restart, a rollback or in a clone."""
        async with sandbox.controller.use() as guest:
            for each in await guest.agent.commands():
                if each.note == note and each.running:
                    return await self._programs.find_process(sandbox, each.pid)
                if each.note == note:
                    with guest.agent.open(Attach(each.pid)):
                        pass  # Closing its stream makes the agent forget it.
        return None

    async def _keep(self, sandbox: SandboxRecord, sessions: _Sessions, name: str, session: TerminalSession) -> None:
        try:
            await session.record()
        except FumehoodError:
            return  # Each client gets this error from the shell itself.
        finally:
            if sessions.get(name) is session:
                del sessions[name]
        self._programs.forget_process(sandbox, session.shell.pid)
