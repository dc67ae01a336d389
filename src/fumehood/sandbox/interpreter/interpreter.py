"""`Interpreter`: runs pieces of code that share their state.

An interpreter is a command in the sandbox that runs one of `kernels/`. A request on its standard input has a random
token and the code. The kernel answers among its ordinary output with a NUL, "fumehood", the token and a line of JSON,
which has an `output`, the cell's `value` if outputs follow it, or, last on each stream, the `end`. That way the output
of child processes is captured too, and in order. Kernels from earlier releases live on in snapshots, so a request's
form must not change. A token that ends in 0 says that nobody is listening, so the two streams need not be kept in step.
"""

import asyncio
import dataclasses
import os
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, aclosing, suppress
from typing import Any

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, SandboxGone
from fumehood.model.result import Output
from fumehood.model.values import Cell, CellError, OnOutput
from fumehood.sandbox import process
from fumehood.sandbox.exec import outputs, program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.interpreter import output_parser
from fumehood.sandbox.interpreter.events import Displayed, EventQueue
from fumehood.sandbox.interpreter.kernels import Kernel
from fumehood.sandbox.interpreter.output_parser import OutputParser
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.process import Process

# Seconds that a cell has to react to an interrupt before its interpreter is killed.
_GRACE, _INTERRUPT_EVERY = 10.0, 1.0


class Interpreter:
    """Runs code one piece at a time, and keeps its variables from one piece to the next."""

    def __init__(
        self, controller: Controller, kernel: Kernel, name: str, request_for: Callable[[Program], ExecRequest]
    ) -> None:
        self.language, self.name = kernel.name, name
        self._controller, self._kernel, self._request_for = controller, kernel, request_for
        self._label = f"{kernel.name} {name}"
        self._process: Process | None = None
        self._lock = asyncio.Lock()
        self._is_running = False

    async def _kernel_process(self) -> Process:
        """Return the kernel's process. After a fork or a rollback, that is the snapshot's one of this name."""
        if self._process is None or not self._process.running:
            listed = await process.commands(self._controller) if self._controller.has_history else []
            pid = next((each.pid for each in listed if each.label == self._label and each.running), None)
            room = output_parser.room_for_messages(self._controller.options.max_output_bytes)
            kernel, setup = self._kernel.start(room)
            if pid is not None:
                self._process = await process.attach(self._controller, self._request_for(kernel), pid)
            else:
                self._process = await process.spawn(self._controller, self._request_for(kernel), label=self._label)
                await tasks.uninterrupted(_send(self._process, setup))
        return self._process

    async def _start(self) -> None:
        """Start the kernel and check that it works. One from a snapshot may be busy, so it is not checked."""
        await self._kernel_process()
        if not self._controller.has_history and (cell := await self.run("")).error:
            cause = f"the {self.language} interpreter does not start: {text.printable(cell.stderr[-1000:].strip())}"
            raise InvalidInput(cause, f"It needs {self._kernel.needs} in the image.")

    async def run(
        self,
        code: str,
        *,
        timeout: float | None = None,
        on_output: OnOutput | None = None,
        on_result: Callable[[Mapping[str, Any]], object] | None = None,
    ) -> Cell:
        """Run code. An exception, a timeout or an interrupt is reported in the `Cell`, and the state is kept.

        While the code runs, `on_output` gets what it writes and `on_result` each of its outputs, in order.
        """
        outputs.checked_listener(on_output)
        outputs.checked_listener(on_result, "on_result", "a mapping of media types")

        def listener(event: Output | Displayed) -> object:
            if isinstance(event, Output):
                return on_output(event) if on_output else None
            return on_result(event.data) if on_result and event.is_output else None

        return await self._run(code, timeout, EventQueue(listener) if on_output or on_result else None)

    async def _run(self, code: str, timeout: float | None, events: EventQueue | None) -> Cell:
        timeout = checks.optional_seconds("timeout", timeout)
        token = os.urandom(8).hex()[:-1] + ("1" if events else "0")
        if not isinstance(code, str) or len(code) > program.MAX_SOURCE_BYTES:
            raise InvalidInput("code must be text of at most 64 MiB", "Read a file first, and pass data as files.")
        request = self._kernel.request(token, program.as_unix_text(code, "the code"))
        async with self._lock, self._controller.synced() as guest, AsyncExitStack() as stack:
            kernel, connection = await self._kernel_process(), guest.agent.connection
            parser = OutputParser(token, self._controller.options.max_output_bytes, events)
            self._is_running = True
            stack.callback(setattr, self, "_is_running", False)
            if timeout is not None and kernel.running:
                kernel._call.set_deadline(timeout, output_parser.end_marker(token), _GRACE)
            exchange = await stack.enter_async_context(tasks.background(self._exchange(kernel, request, parser)))
            forwarding = await stack.enter_async_context(tasks.background(_forward(events, exchange)))
            try:
                is_in_time = await tasks.unless_it_fails(forwarding, connection.wait(exchange, timeout))
            finally:  # Also if the caller has left, so that the next code does not wait behind this.
                await tasks.uninterrupted(self._stop(kernel, exchange, connection))
            await forwarding
            return dataclasses.replace(exchange.result(), timed_out=not is_in_time)

    async def _exchange(self, kernel: Process, request: bytes, parser: OutputParser) -> Cell:
        async with tasks.background(_send(kernel, request)), aclosing(kernel.__aiter__()) as pieces:
            async for piece in pieces:
                if parser.add(piece):
                    return parser.cell()
        result = await kernel.wait()
        ending = "ran out of memory" if result.out_of_memory else f"ended with {result.exit_code}"
        reason = f"the interpreter {ending}, and its state is lost; the next code gets a new one"
        return dataclasses.replace(parser.cell(), error=CellError(name="ContextLost", value=reason, traceback=reason))

    async def _stop(self, kernel: Process, exchange: asyncio.Task[Cell], connection: Connection) -> None:
        with suppress(SandboxGone):
            for _ in range(int(_GRACE / _INTERRUPT_EVERY)):
                if not exchange.done():
                    kernel._call.signal(2)
                    await connection.wait(exchange, _INTERRUPT_EVERY)
            if not exchange.done():
                kernel._call.signal(9)
                if not await connection.wait(exchange, _GRACE):
                    await connection.give_up()
                    await asyncio.wait([exchange])

    async def interrupt(self) -> None:
        """Stop the code that is running, as Ctrl-C would."""
        if self._is_running and self._process:
            await self._process.kill("INT")

    async def close(self) -> None:
        """End the interpreter and everything that it started. Running more code starts a new one."""
        if self._process and self._process.running:
            await self._process.kill()
            await self._process.wait()


async def _send(kernel: Process, data: bytes) -> None:
    with suppress(InvalidInput):  # It has ended, as its output will show.
        if data:
            await kernel._write(data)


async def _forward(events: EventQueue | None, exchange: asyncio.Task[Cell]) -> None:
    if events:
        exchange.add_done_callback(lambda _: events.end())
        await events.forward()
