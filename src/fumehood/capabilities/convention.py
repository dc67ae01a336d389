"""The calling convention: how a capability and its input become a program for a sandbox, or for a snapshot of one."""

import asyncio
import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from fumehood._util import tasks
from fumehood.agent_client.calls import STDOUT
from fumehood.agent_client.messages import Attach, Command, Script
from fumehood.capabilities import statement
from fumehood.capabilities.manifest import WASM
from fumehood.capabilities.statement import Content
from fumehood.config import SandboxOptions
from fumehood.model import languages
from fumehood.model.errors import BootFailed, InvalidInput
from fumehood.model.languages import PYTHON, Language
from fumehood.plugins import File
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.storage.store import Record

INPUT_FILE = "/tmp/fumehood-input.json"

_MAX_ARGUMENT_BYTES = 32 << 10  # An input up to this size is also passed as the last argument.
_VARIABLES = dict.fromkeys(("FUMEHOOD_INPUT_FILE", "RTFS_INPUT_FILE"), INPUT_FILE)
_RUNNER = ".fumehood-runner"
# Source up to this size is embedded in Python's runner, which saves a process in the guest.
_MAX_EMBEDDED_BYTES = 32 << 10
_MAX_PRELOAD_LOG_BYTES = 16 << 10
_READY = b"ready"


class Limits(NamedTuple):
    """The options and the timeout of one call."""

    options: SandboxOptions
    timeout: float


@functools.cache
def _runner(name: str) -> str:
    return resources.files(__package__).joinpath(f"runners/{name}").read_text("utf-8")


def _file(name: str, content: bytes) -> File:
    """Return a file with its mode guessed from its content, because not every author's system has modes."""
    return File(name, 0o755 if content.startswith((b"#!", b"\x7fELF")) else 0o644, content)


class Callee:
    """A capability as a program. The constructor checks that its source can be run at all."""

    def __init__(self, content: Content, custom_languages: Sequence[Language]) -> None:
        self._content, manifest = content, content.manifest
        self.language: Language | None = statement.language_of(manifest.runtime, custom_languages)
        self._is_python = bool(self.language and self.language.name == PYTHON.name)
        self._files = {name: self._as_unix(name, each) for name, each in content.files.items()}
        source = self._files[content.program]
        if self.language is None and manifest.runtime != WASM and not source.startswith((b"#!", b"\x7fELF")):
            raise InvalidInput(f"{content.program} is not a Linux program", "Build it for Linux, or add a #! line.")
        self._program = program.from_source(source, WASM if manifest.runtime == WASM else self.language, [])
        self.needs = frozenset(
            ["wasm"] if self.is_module else ["commands", "live", *["i386"] * self._program.is_32_bit]
        )
        # Code that runs before a snapshot has no network, secrets or host files.
        needs_call = manifest.network or manifest.secrets or manifest.host_files
        self._loads_before_snapshot = bool(content.function and not needs_call)

    @property
    def is_module(self) -> bool:
        return self._program.module is not None

    def _as_unix(self, name: str, content: bytes) -> bytes:
        is_code = name == self._content.program or (self.language and name.endswith(self.language.extension))
        if not is_code or content.startswith((b"\0asm", b"\x7fELF")):
            return content
        if self._is_python:
            file = program.from_source(content, PYTHON, []).file
            assert file and isinstance(file.content, bytes)
            return file.content
        return program.as_unix_text(content, name)

    @property
    def snapshot_key(self) -> object:
        """What a snapshot depends on besides the capability."""
        return self.language and languages.interpreters(self.language), self._is_python and _runner("python.py")

    def _python_runner(self, stage: str, embedded: Mapping[str, bytes], name: str = f"{_RUNNER}.py") -> Program:
        given = (self._content.program, self._content.function or "", embedded, INPUT_FILE, _MAX_ARGUMENT_BYTES, stage)
        source = f"{_runner('python.py')}\nmain{given!a}\n".encode()
        return Program([name], self.language, File(name, 0o644, source))

    def _working_files(self) -> list[File]:
        """Return the working directory's files, for any program but a WebAssembly module."""
        files = [*map(_file, self._files, self._files.values())]
        if self._content.function and not self._is_python:
            call = f"main({json.dumps(self._content.program)}, {json.dumps(self._content.function)}).catch(fail);"
            files.append(_file(f"{_RUNNER}.cjs", f"{_runner('javascript.js')}\n{call}\n".encode()))
        return files

    def module_request(self, limits: Limits, data: bytes, host_files: Mapping[str, Path]) -> ExecRequest:
        files = [_file(name, each) for name, each in self._files.items() if name != self._content.program]
        return _request(self._program, limits, data, files, host_files)

    def request(self, guest: LocalGuest, limits: Limits, data: bytes, host_files: Mapping[str, Path]) -> ExecRequest:
        """Return the request for one call. The input is kept out of every field that the audit log records."""
        limits, files = _with_variables(limits), [] if guest.prepared else self._working_files()
        amend: Callable[[Command], Command | Attach] | None = None
        if self._is_python:
            variables = b"\0".join(map(os.fsencode, map("=".join, guest.environment(_VARIABLES).items())))
            data = b"%d\n%b%b" % (len(variables), variables, data)
            is_small = sum(map(len, [*self._files, *self._files.values()])) <= _MAX_EMBEDDED_BYTES
            if guest.prepared:
                what = Program([self._content.program], self.language)
                waiting = Attach(guest.prepared["pid"])
                amend = lambda _: waiting  # noqa: E731
            elif is_small and guest.image.user in ("0", "root"):
                # A template has a Python that is already started, and waits for a script of this name.
                what, files = self._python_runner("", self._files, "main.py"), []
            else:
                what = self._python_runner("", {})
        else:
            name = f"{_RUNNER}.cjs" if self._content.function else self._content.program
            native = self._program
            what = Program([f"./{name}"], self.language, is_32_bit=native.is_32_bit, architecture=native.architecture)
            if len(data) <= _MAX_ARGUMENT_BYTES:
                amend = functools.partial(replace, argv=[*what.argv, data.decode()], script=Script.of(INPUT_FILE, data))
            else:
                files.append(File(INPUT_FILE, 0o644, data))
        request = _request(what, limits, data, files, host_files)
        request.amend = amend or request.amend
        return request

    async def prepare(self, limits: Limits, guest: Guest) -> Record:
        """Prepare a guest for a snapshot, with no input, network or host files."""
        limits = _with_variables(limits._replace(options=limits.options.replace(network=None)))
        if self._is_python:
            what = self._python_runner("loaded" if self._loads_before_snapshot else "started", {})
        else:
            what = Program([os.devnull], self.language)  # An empty program warms up the interpreter.
        request = _request(what, limits, b"", self._working_files(), {})
        command = await runner.prepare(guest, request)
        if not self._is_python:
            if self.language:
                await guest.agent.run(command)
            return {"log": ""}
        with request.audit(guest.audit_log, guest.backend, None, guest.image.name) as record:
            prepared = await _preload(guest, command, limits.timeout)
            record.outcome = {"saved": True}
        return prepared


def _with_variables(limits: Limits) -> Limits:
    return limits._replace(options=limits.options.replace(env=_VARIABLES))


def _request(
    what: Program, limits: Limits, stdin: bytes, files: list[File], host_files: Mapping[str, Path]
) -> ExecRequest:
    request = ExecRequest(what, limits.options, {"stdin": stdin, "timeout": limits.timeout, "files": host_files})
    request.files += files
    return request


async def _preload(guest: Guest, command: Command, timeout: float) -> Record:
    """Start Python's runner, and detach once it waits for its input. Its log so far starts the log of every call."""
    is_ready, log = asyncio.Event(), bytearray()

    def on_output(kind: int, data: bytes) -> None:
        if kind == STDOUT:
            is_ready.set()
        else:
            log.extend(data[: _MAX_PRELOAD_LOG_BYTES - len(log)])

    async def watch() -> None:
        raise BootFailed(f"it exited with {(await call.follow(on_output)).status} as it was loaded")

    command.announce, command.output_limit = True, (command.output_limit or 0) + len(_READY)
    with guest.agent.open(command) as call:
        async with tasks.background(watch()) as watching:
            try:
                async with asyncio.timeout(timeout):
                    await tasks.unless_it_fails(watching, is_ready.wait())
            except TimeoutError:
                raise BootFailed(f"it was not loaded in {timeout:g} s") from None
            call.detach()
    if not call.started:
        raise BootFailed("the agent did not report its start")
    return {"pid": call.started.pid, "log": log.decode(errors="replace")}
