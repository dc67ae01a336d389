"""`Interpreter`: runs pieces of code that share their state.

An interpreter is a command in the sandbox that runs one of `kernels/`. A request is a line of JSON on its standard
input, with a random token and the code. The kernel answers among its ordinary output with a NUL, "fumehood", the token
and a line of JSON, which has an `output` or, last on each stream, the `end`. That way the output of child processes is
captured too, and in order.
"""

import asyncio
import dataclasses
import functools
import json
import os
from collections.abc import Callable
from contextlib import aclosing, suppress
from importlib import resources

from fumehood._util import tasks
from fumehood.agent_client.connection import Connection
from fumehood.model import checks, languages, text
from fumehood.model.errors import InvalidInput, SandboxGone, Unsupported
from fumehood.model.languages import Language
from fumehood.model.values import Cell, CellError, OnOutput
from fumehood.sandbox import process
from fumehood.sandbox.exec import outputs, program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.interpreter.output_parser import OutputParser
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.process import Process

_KERNELS = {"python": ("python.py", "-c"), "javascript": ("javascript.js", "-e"), "shell": ("shell.sh", "-c")}
# Seconds that a cell has to react to an interrupt before its interpreter is killed.
_GRACE, _INTERRUPT_EVERY = 10.0, 1.0


def language_of(name: object) -> Language:
    language = languages.LanguageCatalog().named(name)
    if language.name not in _KERNELS or language not in languages.BUILT_IN:
        raise Unsupported(f"there is no interpreter for {language.name}", f"There are {', '.join(_KERNELS)}.")
    return dataclasses.replace(language, fallbacks=()) if language is languages.SHELL else language


class Interpreter:
    """Runs code one piece at a time, and keeps its variables from one piece to the next."""

    def __init__(
        self, controller: Controller, language: Language, name: str, request_for: Callable[[Program], ExecRequest]
    ) -> None:
        self.language, self.name = language.name, name
        file, flag = _KERNELS[language.name]
        kernel = Program([flag, resources.files(__package__).joinpath("kernels", file).read_text()], language)
        self._controller, self._kernel_request = controller, functools.partial(request_for, kernel)
        self._label = f"{language.name} {name}"
        self._process: Process | None = None
        self._lock = asyncio.Lock()
        self._is_running = False

    async def _context(self) -> Process:
        """Return the kernel's process. After a fork or a rollback, that is the snapshot's one of this name."""
        if self._process is None or not self._process.running:
            listed = await process.commands(self._controller) if self._controller.has_history else []
            pid = next((each.pid for each in listed if each.label == self._label and each.running), None)
            self._process = await (
                process.spawn(self._controller, self._kernel_request(), label=self._label)
                if pid is None
                else process.attach(self._controller, self._kernel_request(), pid)
            )
        return self._process

    async def _start(self) -> None:
        """Start the kernel and check that it works. One from a snapshot may be busy, so it is not checked."""
        await self._context()
        if not self._controller.has_history and (cell := await self.run("")).error:
            cause = f"the {self.language} interpreter does not start: {text.printable(cell.stderr[-1000:])}"
            raise InvalidInput(cause, "It needs Python 3.8, Node.js 14 or bash 4.4, or later, in the image.")

    async def run(self, code: str, *, timeout: float | None = None, on_output: OnOutput | None = None) -> Cell:
        """Run code. An exception, a timeout or an interrupt is reported in the `Cell`, and the state is kept."""
        timeout, token = checks.optional_seconds("timeout", timeout), os.urandom(8).hex()
        request = self._request(token, code)
        outputs.checked_listener(on_output)
        async with self._lock, self._controller.synced() as guest:
            kernel, parser = await self._context(), OutputParser(token, self._controller.options.max_output_bytes)
            connection, self._is_running = guest.agent.connection, True
            try:
                async with (
                    tasks.background(self._exchange(kernel, request, parser)) as exchange,
                    tasks.background(parser.forward(on_output)) as forwarding,
                ):
                    exchange.add_done_callback(lambda _: parser.capture.end())
                    try:
                        is_in_time = await tasks.unless_it_fails(forwarding, connection.wait(exchange, timeout))
                    finally:  # Also if the caller has left, so that the next code does not wait behind this.
                        await tasks.uninterrupted(self._stop(kernel, exchange, connection))
                    await forwarding
                    return dataclasses.replace(exchange.result(), timed_out=not is_in_time)
            finally:
                self._is_running = False

    def _request(self, token: str, code: object) -> bytes:
        if not isinstance(code, str) or len(code) > program.MAX_SOURCE_BYTES:
            raise InvalidInput("code must be text of at most 64 MiB", "Read a file first, and pass data as files.")
        source = program.as_unix_text(code, "the code")
        if self.language != "shell":
            return json.dumps([token, source.decode(errors="surrogateescape")]).encode() + b"\n"
        if b"\0" in source:
            raise InvalidInput("shell code cannot hold a NUL", "Write it as printf '\\0'.")
        return b"%s\0%s\0" % (token.encode(), source)

    async def _exchange(self, kernel: Process, request: bytes, parser: OutputParser) -> Cell:
        async def send() -> None:
            with suppress(InvalidInput):  # It has ended, as its output will show.
                await kernel._write(request)

        async with tasks.background(send()), aclosing(kernel.__aiter__()) as pieces:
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
