"""Running programs, in a fresh sandbox or a long-lived one, within the tenant's quotas."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NamedTuple

import msgspec

from fumehood.model import text
from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded
from fumehood.model.result import Result
from fumehood.sandbox import process
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.program import Program, from_source
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.process import Process
from fumehood.server.metrics import Metrics
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.tenancy.callers import Caller

# One byte of output can take six as JSON text.
MAX_OUTPUT_BYTES = 16 << 20
# The server buffers the last 2 MiB of each process's output.
MAX_PROCESSES = 32


class Execution(NamedTuple):
    """A program that has been checked and not yet started. Calling `run` runs it to its end."""

    request: ExecRequest
    run: Callable[[], Coroutine[Any, Any, Result]]


class _Processes(dict[int, Process]):
    """The background processes that the server follows in one sandbox, by pid."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def add(self, start: Callable[[], Awaitable[Process]]) -> Process:
        """Start following a process. At the limit, the oldest one that has exited is dropped."""
        async with self._lock:
            if len(self) >= MAX_PROCESSES:
                if (exited := next((pid for pid, each in self.items() if not each.running), None)) is None:
                    raise LimitExceeded(f"the server follows at most {MAX_PROCESSES} processes a sandbox", "Kill one.")
                del self[exited]
            started = await start()
            self[started.pid] = started
        return started


class ProgramService:
    def __init__(self, sandboxes: SandboxManager, planner: Planner, metrics: Metrics) -> None:
        self._sandboxes, self._planner, self._metrics = sandboxes, planner, metrics

    def admit(self, caller: Caller) -> None:
        """Check the CPU quota and count one program. Call this before starting one without this service."""
        caller.runs_code = True
        caller.tenant.account.check_cpu_time()
        caller.tenant.account.count("programs")

    async def metered(self, caller: Caller, request: ExecRequest, run: Callable[[], Awaitable[Result]]) -> Result:
        """Count a program, charge the caller for the output that it buffers, and record how long it runs."""
        request.capture.on_growth = caller.hold
        caller.tenant.account.count("programs")
        result = await run()
        self._metrics.exec.labels(result.backend).observe(result.usage.wall_time)
        return result

    def prepare(self, caller: Caller, request: ExecRequest, run: Callable[[], Awaitable[Result]]) -> Execution:
        caller.runs_code = True
        if request.options.max_output_bytes > MAX_OUTPUT_BYTES:
            cause = f"max_output_bytes is at most {text.format_size(MAX_OUTPUT_BYTES)} here"
            raise LimitExceeded(cause, "For more, start a process and read its output, or use the library.")
        return Execution(request, functools.partial(self.metered, caller, request, run))

    def from_source(self, code: str | bytes, language: str | None, args: list[str]) -> Program:
        """Return the program for source code in one of the languages that the server is configured with."""
        return from_source(code, language, args, self._planner.config.host.languages)

    def prepare_run(self, caller: Caller, program: Program, given: Fields, arguments: Fields) -> Execution:
        """Prepare to run a program in a fresh sandbox, which is destroyed afterwards."""
        tenant, meta = caller.tenant, SandboxMeta(by_operator=caller.is_operator)
        options = self._planner.options(tenant, given, is_operator=caller.is_operator)
        if program.memory_mib and "memory_mib" not in options.from_call:  # The operator's default may be too small.
            options = options.replace(memory_mib=max(options.memory_mib, program.memory_mib))
        request = ExecRequest(program, options, arguments)
        if program.module is not None:
            choose = functools.partial(Plan.choose, needs=request.needs)
            plan = self._planner.first_supported(self._planner.context_of(caller), request.options, choose)
            return self.prepare(caller, request, lambda: self._sandboxes.run_module(tenant, plan, request))
        plan = self._sandboxes.plan(tenant, request.options, meta, i386=program.is_32_bit)
        run = functools.partial(runner.run, request=request)
        return self.prepare(caller, request, lambda: runner.within(self._sandboxes.session(tenant, plan, meta), run))

    def prepare_exec(self, caller: Caller, sandbox: SandboxRecord, request: ExecRequest) -> Execution:
        """Prepare to run a program in a long-lived sandbox."""

        async def run() -> Result:
            caller.tenant.account.check_cpu_time()
            return await runner.within(sandbox.use(), lambda guest: runner.run(guest, request))

        return self.prepare(caller, request, run)

    async def spawn(
        self,
        caller: Caller,
        sandbox: SandboxRecord,
        program: Program,
        tty: list[int] | None,
        note: Fields | None = None,
        **options: Any,
    ) -> Process:
        """Start a background process. `tty` is the size of its terminal, if it has one. The agent keeps `note`."""
        caller.runs_code, controller = True, await sandbox.wake()
        self.admit(caller)
        request = controller.request(program, options | {"max_output_bytes": 0})
        request.amend = lambda command: msgspec.structs.replace(command, note=note)
        return await sandbox.attachment(_Processes).add(lambda: process.spawn(controller, request, tty=tty))

    async def find_process(self, sandbox: SandboxRecord, pid: int) -> Process:
        """Return a process, attaching to it if a snapshot, an earlier server or another client started it."""
        controller, processes = await sandbox.wake(), sandbox.attachment(_Processes)
        if (known := processes.get(pid)) and not known._was_cut:
            return known
        request = controller.request(Program([]), {"max_output_bytes": 0})
        return await processes.add(lambda: process.attach(controller, request, pid))

    def forget_process(self, sandbox: SandboxRecord, pid: int) -> None:
        sandbox.attachment(_Processes).pop(pid, None)
