"""Runs one `/run_code` call in a fresh sandbox: the compiler, the program, and then the files to fetch."""

import dataclasses
import functools
import os
import stat
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound, Unsupported
from fumehood.model.languages import PYTHON, Language
from fumehood.model.result import Result
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.guest import Guest
from fumehood.server.sandbox_fusion import languages, quota_queue
from fumehood.server.sandbox_fusion.bodies import RunCodeIn, RunCodeOut, Step
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.uploads import decode_base64
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.quotas import MIN_MEMORY_MIB

# SandboxFusion's datasets mark a placeholder with this.
_IGNORED = "IGNORE_THIS_FILE"


class RunCodeService:
    def __init__(self, manager: SandboxManager, planner: Planner, programs: ProgramService) -> None:
        self._manager, self._planner, self._programs = manager, planner, programs

    async def run(self, caller: Caller, call: RunCodeIn) -> RunCodeOut:
        """Only the code's own failure is `Failed`. The server's failures and refusals raise."""
        files = _decoded(call.files)
        try:
            language = languages.find(call.language, self._planner.config.host.languages, files)
        except Unsupported as error:
            return RunCodeOut("SandboxError", f"{error.cause}. {error.hint}")
        wanted = {name: inputs.guest_path(name, "a file to fetch") for name in call.fetch_files}
        options, what = self._options(caller, call, language), _program(call.code, language, files)
        running = {"stdin": call.stdin, "timeout": call.run_timeout}
        first = {"timeout": call.compile_timeout} if what.is_compiled else running
        request = ExecRequest(what, options, first | {"files": files}, is_alone=not what.is_compiled)
        request.only_compiles = what.is_compiled

        async with self._session(caller, request.options) as guest:
            results = [await self._step(caller, guest, request)]
            if request.build and results[0].ok:
                built = Program(_with_stack(request.build.run, call.memory_limit_MB))
                request = ExecRequest(built, request.options, running, is_alone=False)
                results.append(await self._step(caller, guest, request))
            # A program's limits may have ended the whole sandbox, which is still the program's failure.
            is_gone = guest.agent.connection.failed and not results[-1].ok
            fetched = {} if is_gone else await _fetch(caller, guest, wanted, options)

        steps = iter(map(Step.of, results))
        return RunCodeOut(
            status="Success" if results[-1].ok else "Failed",
            message=_notes(results[-1], request.options, call),
            compile_result=next(steps) if what.is_compiled else None,
            run_result=next(steps, None),
            files=fetched,
        )

    def _options(self, caller: Caller, call: RunCodeIn, language: Language) -> SandboxOptions:
        given: dict[str, object] = {}
        if call.memory_limit_MB > 0:
            given["memory_mib"] = max(call.memory_limit_MB, MIN_MEMORY_MIB)
        elif language.memory_mib:
            given["memory_mib"] = max(language.memory_mib, self._planner.defaults.memory_mib)
        # A call cannot name an image, so the server's default one must not take away the other languages.
        if language.image and language is not PYTHON:
            given["image"] = language.image
        return self._planner.options(caller.tenant, given, is_operator=caller.is_operator)

    @asynccontextmanager
    async def _session(self, caller: Caller, options: SandboxOptions) -> AsyncIterator[Guest]:
        tenant, meta, manager = caller.tenant, SandboxMeta(by_operator=caller.is_operator), self._manager
        async with AsyncExitStack() as undo:
            timeout = self._planner.config.server.queue_timeout
            reserved = await quota_queue.reserve(manager, tenant, options, undo, timeout)
            plan = manager.plan(tenant, options, meta, i386=False)
            undo.pop_all()
        async with manager.session(tenant, plan, meta, reserved) as guest:
            yield guest

    async def _step(self, caller: Caller, guest: Guest, request: ExecRequest) -> Result:
        return await self._programs.prepare(caller, request, functools.partial(runner.run, guest, request)).run()


def _decoded(files: dict[str, str | None]) -> dict[str, bytes]:
    decoded = {}
    for name, content in files.items():
        if content is not None and _IGNORED not in name:
            data = decode_base64(content, name)
            decoded[inputs.guest_path(name, "the name of an input file")] = data
    return decoded


def _program(code: str, language: Language, files: dict[str, bytes]) -> Program:
    """The code has no name in this protocol, so it gives way to an input file such as `main.py`."""
    what = program.from_source(code, language, [])
    if not what.file or what.file.name not in files:
        return what
    name = f"main_{os.urandom(4).hex()}{language.extension}"
    return dataclasses.replace(what, argv=[name], file=dataclasses.replace(what.file, name=name))


def _with_stack(argv: list[str], limit_mib: int) -> list[str]:
    """Under a memory limit, SandboxFusion lets the stack grow as far as that."""
    if limit_mib <= 0:
        return argv
    return ["/bin/sh", "-c", f'ulimit -S -s {limit_mib << 10} 2>/dev/null; exec "$@"', "sh", *argv]


async def _fetch(caller: Caller, guest: Guest, wanted: dict[str, str], options: SandboxOptions) -> dict[str, bytes]:
    """Read the regular files among `wanted`, which maps each name as it was given to its path."""
    client, left, found = guest.files(options.user), options.max_collect_bytes, {}
    for name, path in wanted.items():
        try:
            status = await client.stat(path, follow=True)
        except (NotFound, InvalidInput):
            continue
        if not stat.S_ISREG(status.mode):
            continue
        if status.size > left:
            most = text.format_size(options.max_collect_bytes)
            raise LimitExceeded(
                f"the files to fetch come to more than {most}", "Fetch less, or raise max_collect_bytes."
            )
        caller.hold(status.size)
        left -= status.size
        found[name] = await client.read(path, status.size)
    return found


def _notes(result: Result, options: SandboxOptions, call: RunCodeIn) -> str:
    """Say what the protocol has no field for."""
    notes = {
        f"It ran out of memory, at {options.memory_mib} MiB.": result.out_of_memory,
        f"Its output was cut at {text.format_size(options.max_output_bytes)}.": result.truncated,
        f"It had {MIN_MEMORY_MIB} MiB, the least for a sandbox.": 0 < call.memory_limit_MB < MIN_MEMORY_MIB,
    }
    return " ".join(note for note, applies in notes.items() if applies)
