"""Runs one process under a judge's limits, and says which of them it exceeded."""

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

from fumehood.agent_client import calls, messages
from fumehood.agent_client.calls import STDERR, STDOUT, Call, Chunks
from fumehood.agent_client.messages import KILLED, CaseCommand, Exit, Progress
from fumehood.model import text
from fumehood.model.errors import ErrorCode, InvalidInput, SandboxGone, ServerBusy, Unsupported, code_of
from fumehood.model.grading import CaseReport, Verdict
from fumehood.model.result import signal_name
from fumehood.sandbox.exec.outputs import Capture
from fumehood.sandbox.guest import Guest, Measurement

# How runtimes say that an allocation failed. A program that prints this only trades one failure for another.
_OUT_OF_MEMORY = re.compile(
    r"(?m)^MemoryError\b|std::bad_alloc|java\.lang\.OutOfMemoryError|out of memory|^memory allocation of \d+ bytes"
)
_TAIL = 1024
# A process that has had neither its CPU time nor its sleep after this many times its wall time gets no verdict.
_TIMEOUT_FACTOR, _MIN_TIMEOUT = 30, 120


class Limits(NamedTuple):
    """`wall_time` leaves out the time spent waiting for a processor, or for the host to move input and output."""

    cpu_time: float
    wall_time: float
    output_bytes: int
    kept_bytes: int


class Outcome(NamedTuple):
    """The report's verdict is `accepted` if the process exited with 0 within its limits."""

    report: CaseReport
    unenforced: tuple[str, ...]


async def run(
    guest: Guest,
    command: CaseCommand,
    limits: Limits,
    name: str,
    stdin: Chunks | None = None,
    on_stdout: Callable[[bytes], object] = calls.discard,
) -> Outcome:
    return await _Run(guest, command, limits, on_stdout).to_end(name, stdin)


class _Run:
    _call: Call

    def __init__(self, guest: Guest, command: CaseCommand, limits: Limits, on_stdout: Callable[[bytes], object]):
        self._guest, self._command, self._limits, self._on_stdout = guest, command, limits, on_stdout
        self._meter, self._capture = guest.meter(is_alone=False), Capture(limits.kept_bytes)
        self._progress, self._cpu_time, self._stdout_bytes = Progress(), 0.0, 0
        self._tails = {STDOUT: b"", STDERR: b""}
        self._is_killed = False

    async def to_end(self, name: str, stdin: Chunks | None) -> Outcome:
        measured = await self._measure(stdin)
        ended = measured.exit
        if ended.timed_out:
            hint = "Judge fewer submissions at once, and try again."
            raise ServerBusy("the host is too busy to give the program its time, so there is no verdict", hint)
        self._update(messages.progress_in(ended.message or {}) or self._progress, ended.usage.cpu_time)
        verdict, message = self._exceeded(ended) or self._failure(ended) or ("accepted", "")
        report = CaseReport(
            name=name,
            verdict=verdict,
            message=message,
            cpu_time=self._cpu_time,
            wall_time=self._wall_time,
            peak_memory=self._progress.peak_memory,
            exit_code=ended.code,
            signal=-ended.status if ended.status < 0 else None,
            stdout=self._capture[STDOUT].decode(errors="replace"),
            stderr=self._capture[STDERR].decode(errors="replace"),
            truncated=self._capture.truncated,
        )
        if ended.out_of_memory:  # It ended between two samples.
            report = dataclasses.replace(report, peak_memory=max(report.peak_memory, self._command.memory_bytes))
        has_cgroup = "cpus" not in self._guest.backend.unenforced
        uncounted = () if self._progress.is_complete or has_cgroup else ("cpu_time",)
        return Outcome(report, (*measured.unenforced, *uncounted))

    async def _measure(self, stdin: Chunks | None) -> Measurement:
        self._command.output_limit = max(self._limits.output_bytes, self._limits.kept_bytes) + 1
        timeout = _MIN_TIMEOUT + _TIMEOUT_FACTOR * self._limits.wall_time
        try:
            ended = await self._guest.agent.run(self._command, stdin, self._on_output, timeout, on_open=self._on_open)
        except InvalidInput as error:
            if code_of(error) is ErrorCode.UNKNOWN_OPERATION:
                raise Unsupported("the snapshot is from a release that had no judge", "Make it again.") from None
            raise
        except SandboxGone:
            if not (measured := await self._meter.read(KILLED)).exit.out_of_memory:
                raise
            return measured
        return await self._meter.read(ended)

    def _on_open(self, call: Call) -> None:
        self._call, call.on_progress = call, self._on_progress

    def _on_output(self, kind: int, data: bytes) -> None:
        self._capture.add(kind, data)
        self._tails[kind] = (self._tails[kind] + data[-_TAIL:])[-_TAIL:]
        if kind == STDOUT:
            self._stdout_bytes += len(data)
            if self._stdout_bytes <= self._limits.output_bytes:
                self._on_stdout(data)
            else:
                self._kill()

    def _on_progress(self, progress: Progress) -> None:
        self._update(progress, self._meter.cpu_time_so_far(progress))
        if self._cpu_time > self._limits.cpu_time or self._wall_time > self._limits.wall_time:
            self._kill()

    def _kill(self) -> None:
        if not self._is_killed:
            self._is_killed = True
            self._call.signal(-KILLED.status)

    def _update(self, progress: Progress, host_cpu_time: float) -> None:
        """A guest's clock runs on while the host runs something else, so it only divides up what the host measured."""
        if not progress.is_complete:  # On the host's own kernel, the host measures the case alone.
            estimate = max(progress.cpu_time, host_cpu_time)
        elif host_cpu_time and progress.cpu_time:
            estimate = progress.cpu_time * min(1, host_cpu_time / (progress.cpu_time + progress.agent_time))
        else:
            estimate = progress.cpu_time
        # An estimate can fall, but a report must show the figure that the program was killed for.
        self._progress, self._cpu_time = progress, max(estimate, self._cpu_time if self._is_killed else 0)

    @property
    def _wall_time(self) -> float:
        return self._cpu_time + self._progress.asleep

    def _exceeded(self, ended: Exit) -> tuple[Verdict, str] | None:
        limits = self._limits
        if self._stdout_bytes > limits.output_bytes:
            return "output_limit", f"it wrote more than {text.format_size(limits.output_bytes)}"
        if ended.out_of_memory or self._progress.peak_memory > self._command.memory_bytes:
            return self._out_of_memory()
        if self._cpu_time > limits.cpu_time:
            return "time_limit", f"it used more than {limits.cpu_time:g} s of CPU time"
        if self._wall_time > limits.wall_time:
            return "time_limit", f"it ran and slept for more than {limits.wall_time:g} s"
        return None

    def _out_of_memory(self) -> tuple[Verdict, str]:
        return "memory_limit", f"it needed more than {text.format_size(self._command.memory_bytes)} of memory"

    def _failure(self, ended: Exit) -> tuple[Verdict, str] | None:
        if not ended.status:
            return None
        output = b"\n".join((self._capture[STDERR][:_TAIL], *self._tails.values()))
        if self._command.isolated and _OUT_OF_MEMORY.search(output.decode(errors="replace")):
            return self._out_of_memory()
        if ended.status < 0:
            return "runtime_error", f"it was killed by signal {signal_name(-ended.status)}"
        return "runtime_error", f"it exited with {ended.status}"
