"""A submission or a checker in its sandbox: copying it in, compiling it and running it."""

from collections.abc import Callable, Mapping, Sequence

from fumehood.agent_client import calls
from fumehood.agent_client.calls import Chunks
from fumehood.agent_client.messages import CaseCommand
from fumehood.model import languages
from fumehood.model.grading import CaseReport
from fumehood.model.text import MIB
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.judge import limits
from fumehood.sandbox.judge.limits import Limits
from fumehood.sandbox.judge.request import DIRECTORY, JudgedProgram, Step

# No image has an account with this id, so it owns no file and no process.
_USER = "61000:61000"
_COMPILE_CPU_TIME, _EMULATION_FACTOR = 20.0, 15
_COMPILE_OUTPUT_BYTES = 64 << 10


class Session:
    def __init__(self, guest: Guest, judged: JudgedProgram, env: Mapping[str, str]) -> None:
        self.guest, self.files = guest, guest.agent.files(_USER, DIRECTORY)
        self.unenforced = set(guest.backend.unenforced)
        self._judged, self._env = judged, guest.environment({"HOME": "/tmp", **env})

    def allowance(self, seconds: float) -> float:
        """Scale a limit that is meant only to stop a runaway program."""
        return seconds * (_EMULATION_FACTOR if self.guest.backend.isolation == "emulated" else 1)

    async def compile(self, cpu_time: float | None = None) -> tuple[bool, str]:
        """Copy the files in and compile them. Return whether that worked, and what the compiler said."""
        judged = self._judged
        judged.program.check_runs_on(self.guest.architecture)
        await self.files.put(inputs.bundle_of(judged.files))
        if not judged.compile:
            return True, ""
        cpu_time = cpu_time or self.allowance(_COMPILE_CPU_TIME)
        command = self._command(judged.compile, judged.compile_memory_mib)
        report = await self._run(command, Limits(cpu_time, 2 * cpu_time, 16 * MIB, _COMPILE_OUTPUT_BYTES), "compiler")
        output = (report.stdout + report.stderr).replace(f"{DIRECTORY}/", "")
        if report.verdict != "accepted" and (report.verdict != "runtime_error" or report.signal or not output):
            output += f"The compiler failed: {report.message}.\n"
        return report.verdict == "accepted", output

    async def run(
        self,
        name: str,
        within: Limits,
        stdin: Chunks | None,
        on_stdout: Callable[[bytes], object] = calls.discard,
        *,
        args: Sequence[str] = (),
        is_isolated: bool = True,
    ) -> CaseReport:
        command = self._command(self._judged.run, self._judged.memory_mib)
        command.argv, command.isolated, command.links = [*command.argv, *args], is_isolated, self._judged.links
        command.forks = is_isolated and self._judged.program.language is languages.PYTHON
        return await self._run(command, within, name, stdin, on_stdout)

    def _command(self, step: Step, memory_mib: int) -> CaseCommand:
        return CaseCommand(
            argv=step.argv,
            interpreters=step.interpreters,
            env=self._env,
            user=_USER,
            cwd=DIRECTORY,
            memory_bytes=memory_mib * MIB,
        )

    async def _run(
        self,
        command: CaseCommand,
        within: Limits,
        name: str,
        stdin: Chunks | None = None,
        on_stdout: Callable[[bytes], object] = calls.discard,
    ) -> CaseReport:
        report, unenforced = await limits.run(self.guest, command, within, name, stdin, on_stdout)
        self.unenforced.update(unenforced)
        return report
