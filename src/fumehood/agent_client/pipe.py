"""A session over a machine's byte pipe. If the pipe is cut while the machine lives, it reconnects and loses nothing."""

import asyncio
import logging
import time
from contextlib import closing, suppress

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection
from fumehood.agent_client.duplex import Duplex
from fumehood.agent_client.messages import Hello, protocol_error
from fumehood.backends.base import Machine
from fumehood.model.errors import SandboxGone
from fumehood.wire.frames import WireError

_MAX_REDIALS = 20
_STEADY = 5.0  # A pipe that lasted this long resets the count of redials.
_NUDGE_INTERVAL = 0.5
_STALE = 0.25


class PipeConnection(Connection):
    def __init__(self, hello: Hello, previous_marker: bytes = b"") -> None:
        super().__init__(previous_marker)
        self._hello, self._hello_sent_at = hello, 0.0
        self._machine: Machine | None = None
        self._serving: asyncio.Task[None] | None = None
        self._pipe: Duplex | None = None
        self._is_new_machine = False
        self._start_error: SandboxGone | None = None

    async def connect(self, machine: Machine, *, is_new: bool = False) -> None:
        """Serve the session on `machine`, and wait for its agent's hello.

        If a machine that `is_new` dies before it answers, the session stays usable on another.
        """
        if self._serving is None:
            self._machine, self._is_new_machine, self._start_error, self._is_answered = machine, is_new, None, False
            self.set_clock_running(True)
            self._serving = asyncio.create_task(self._serve(machine))
        while not self._is_answered:
            if self._start_error:
                raise self._start_error
            try:
                async with asyncio.timeout(_NUDGE_INTERVAL):
                    await self._wait_for_data()
            except TimeoutError:
                # Just after a restore, Firecracker can lose a connection and report that only when it is written to.
                with self.sending() as session:
                    session.link.acknowledge()
        if time.monotonic() - self._hello_sent_at > _STALE:
            self._greet()  # The first hello waited through a boot, so the time in it is out of date.

    async def disconnect(self) -> None:
        """Stop reading, so that a snapshot's agent has sent everything that the host has received."""
        if serving := self._serving:
            self._serving = None
            self.set_clock_running(False)
            await tasks.end(serving)

    async def give_up(self) -> SandboxGone:
        try:
            if self._machine:
                await self._machine.check_node()  # The silence may be a lost node's, and not the guest's.
        except SandboxGone as error:
            return self.fail(error)
        return await super().give_up()

    def _greet(self) -> None:
        self._hello_sent_at = time.monotonic()
        self._send_hello(self._hello)

    def _write(self) -> None:
        if self._pipe:  # If it has ended, the next hello sends it all again.
            self._pipe.write()

    async def _serve(self, machine: Machine) -> None:
        try:
            redials = 0
            while redials < _MAX_REDIALS:
                dialled = time.monotonic()
                with suppress(OSError):
                    await self._serve_one_pipe(machine)
                redials = 0 if time.monotonic() - dialled > _STEADY else redials + 1
                await asyncio.sleep(0.005 * redials)
            raise SandboxGone("the agent keeps hanging up")
        except WireError as error:
            self.fail(protocol_error(error))
        except SandboxGone as error:
            if self._is_new_machine and not self._is_answered:
                self._start_error = error
                self._received.set()
            else:
                self.fail(error)
        except Exception as error:  # Without this task, every call would wait for ever.
            logging.getLogger("fumehood").exception("The connection to an agent failed")
            self.fail(SandboxGone(f"the connection to the agent failed: {error!r}"))

    async def _serve_one_pipe(self, machine: Machine) -> None:
        link = self._session.link
        with closing(Duplex(await machine.dial(), link.outgoing, self._on_data)) as self._pipe:
            link.reopen()
            self._greet()
            await self._pipe.ended
