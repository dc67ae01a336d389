"""One program in a sandbox of its own: files in, run, files out."""

import dataclasses
import posixpath
import time
from typing import Any

from fumehood import options, tasks, text
from fumehood.config import Settings
from fumehood.errors import FumehoodError, InvalidInput, SandboxGone
from fumehood.languages import PYTHON
from fumehood.options import MIB, RunArguments
from fumehood.result import Result
from fumehood.sandbox import inputs, jobs, outputs, stdin, templates
from fumehood.sandbox.attach import Sandbox
from fumehood.sandbox.launch import launch
from fumehood.sandbox.program import Program
from fumehood.wire.frames import Kind, Message

DEFAULT_TIMEOUT = 30

# Linux's limits on a new process's arguments and environment.
_MAX_STRING = 128 << 10
_MAX_STRINGS = MIB


class Run:
    """Making one checks all of the caller's input, so that nothing starts for a call that cannot work."""

    def __init__(self, program: Program, settings: Settings, arguments: RunArguments) -> None:
        def given(name: str, default: object) -> Any:
            return default if (value := arguments.get(name)) is None else value

        self._program = program
        self._settings = dataclasses.replace(settings, image=settings.image or program.image)
        self._stdin = stdin.chunks(given("stdin", b""))
        self._files = inputs.plan_files(given("files", {}))
        self._patterns = outputs.plan_patterns(given("collect", []))
        self._cwd = None if (cwd := arguments.get("cwd")) is None else inputs.guest_path(cwd, "cwd")
        timeout = arguments.get("timeout", DEFAULT_TIMEOUT)
        self._timeout = None if timeout is None else options.checked("timeout", options.seconds, timeout)
        self._listener = arguments.get("on_output")
        self._capture = outputs.Capture(settings.max_output_bytes)
        if self._listener is not None and not callable(self._listener):
            raise InvalidInput("on_output is not callable", "Give a function that takes an Output.")
        if program.file and any(file.name == program.file.name for file in self._files):
            name = program.file.name
            raise InvalidInput(f"the input file {name} would replace the program", f"Rename it, or exec {name}.")
        if program.file and not jobs.is_inline(program):
            self._files.append(program.file)
        self._check_sizes()

    def _check_sizes(self) -> None:
        strings = (*self._program.argv, *map("=".join, self._settings.env.items()))
        sizes = [len(inputs.encode(string, "an argument or a variable")) + 9 for string in strings]
        if max(sizes) > _MAX_STRING or sum(sizes) > _MAX_STRINGS:
            raise InvalidInput(
                "the arguments and variables are too long: the limits are 128 KiB each and 1 MiB in all",
                "Pass large values as input files or on stdin.",
            )
        if (total := sum(file.size for file in self._files)) > self._settings.disk_mib * MIB:
            size, disk = text.format_size(total), self._settings.disk_mib
            raise InvalidInput(f"the input files are {size}, and the disk is {disk} MiB", "Raise disk_mib.")

    async def result(self) -> Result:
        if self._listener is None:
            return await self._in_a_sandbox()
        # The sandbox goes as soon as its program ends, however far behind the listener is.
        async with tasks.background(self._in_a_sandbox()) as running:
            running.add_done_callback(lambda _: self._capture.end())
            await self._capture.tell(self._listener)
            return running.result()

    async def _in_a_sandbox(self) -> Result:
        async with launch(self._settings) as sandbox:
            return await self.inside(sandbox)

    async def inside(self, sandbox: Sandbox) -> Result:
        cwd = posixpath.normpath(posixpath.join(sandbox.image.workdir, self._cwd or "."))
        identity = jobs.identity(sandbox.image, self._settings, cwd)
        if self._files:
            chunks = inputs.bundle_chunks(self._files)
            request = {"op": "put", "standby": self._may_use_standby(), **identity}
            await jobs.transfer(sandbox.connection, request, stdin=chunks)
        result = await self._execute(sandbox, identity)
        if self._patterns and not sandbox.connection.failed:
            result = await self._collect(sandbox, identity, result)
        return result

    def _may_use_standby(self) -> bool:
        """Not if an input file might be one that Python reads as it starts, or has the waiting script's name."""
        clashes = any(file.name.split("/")[0] in ("", "..", templates.SCRIPT) for file in self._files)
        return self._program.language is PYTHON and self._cwd is None and not clashes

    async def _execute(self, sandbox: Sandbox, identity: Message) -> Result:
        request = jobs.command(self._program) | identity
        request["env"] = jobs.environment(sandbox.image, self._settings, sandbox.hostname)
        request["output_limit"] = self._settings.max_output_bytes + 1  # The extra byte shows that there was more.
        request["standby"] = self._may_use_standby()
        started = time.monotonic()

        def result(ending: jobs.Ending) -> Result:
            return Result(
                exit_code=ending.status if ending.status >= 0 else 128 - ending.status,
                signal=-ending.status if ending.status < 0 else None,
                timed_out=ending.timed_out,
                out_of_memory=ending.out_of_memory,
                stdout_bytes=self._capture[Kind.DATA],
                stderr_bytes=self._capture[Kind.STDERR],
                truncated=self._capture.truncated,
                unenforced=("jail",) if self._settings.unsafe_no_jail else (),
                backend=sandbox.backend.name,
                isolation=sandbox.backend.isolation,
                usage=dataclasses.replace(sandbox.machine.usage(), wall_time=time.monotonic() - started),
            )

        try:
            sink = self._capture.add
            return result(
                await jobs.perform(sandbox.connection, request, stdin=self._stdin, sink=sink, timeout=self._timeout)
            )
        except SandboxGone as error:
            error.result = result(jobs.Ending(-9))
            raise

    async def _collect(self, sandbox: Sandbox, identity: Message, result: Result) -> Result:
        collection = outputs.Collection(self._patterns, self._settings)
        script = [self._program.file.name] if self._program.file else []
        request = {"op": "collect", "patterns": self._patterns, "except": script, "kill_all": True, **identity}
        try:
            await jobs.transfer(sandbox.connection, request, sink=collection.add, timeout=collection.timeout)
            collection.end()
        except FumehoodError as error:
            error.result = dataclasses.replace(result, files=collection.files)
            raise
        return dataclasses.replace(result, files=collection.files)
