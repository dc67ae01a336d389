"""Judges one submission. Its sandbox gets only the source, and each case's input as that case runs."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from fumehood.config import SandboxOptions
from fumehood.model.grading import CaseReport, Checker, Report, Verdict
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import ProgramAudit
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.judge import checker, compare
from fumehood.sandbox.judge.limits import Limits
from fumehood.sandbox.judge.request import CheckedCase, JudgeRequest, Needs
from fumehood.sandbox.judge.session import Session

# Yields the guest of a sandbox that nobody has used.
OpenSandbox = Callable[[Needs], AbstractAsyncContextManager[Guest]]


async def judge(request: JudgeRequest, open_sandbox: OpenSandbox, options: SandboxOptions) -> Report:
    """It never holds two sandboxes at once, so it cannot wait for room that it holds itself."""
    return await _Judge(request, open_sandbox, options).judge()


class _Judge:
    def __init__(self, request: JudgeRequest, open_sandbox: OpenSandbox, options: SandboxOptions) -> None:
        self._request, self._open_sandbox, self._options = request, open_sandbox, options
        self._reports: list[CaseReport] = []
        self._unenforced: set[str] = set()
        self._has_compiled, self._compile_output = True, ""

    async def judge(self) -> Report:
        """One sandbox is enough, unless a case's memory took it down, or too much output waits for the checker."""
        while not self._is_done:
            with checker.Outputs() as outputs:
                first = len(self._reports)
                async with self._open_sandbox(self._request.needs[0]) as guest:
                    await self._run_cases(guest, outputs)
                await self._check(outputs, first)
        return Report(
            verdict=self._verdict if self._has_compiled else "compile_error",
            backend=guest.backend.name,
            isolation=guest.backend.isolation,
            cases=tuple(self._reports),
            compile_output=self._compile_output,
            times_comparable=guest.backend.isolation != "emulated",
            unenforced=tuple(sorted(self._unenforced)),
        )

    async def _run_cases(self, guest: Guest, outputs: checker.Outputs) -> None:
        request = self._request
        session = Session(guest, request.submission, self._options.env)
        with self._audit(guest) as audit:
            self._has_compiled, self._compile_output = await session.compile(request.compile_cpu_time)
            while not (self._is_done or outputs.is_full):
                self._reports.append(await self._run(session, request.cases[len(self._reports)], outputs))
                if guest.agent.connection.failed:
                    break
            audit.outcome = {"cases": len(self._reports)}
        self._unenforced |= session.unenforced

    @property
    def _verdict(self) -> Verdict:
        return next((each.verdict for each in self._reports if each.verdict != "accepted"), "accepted")

    @property
    def _is_done(self) -> bool:
        has_failed = bool(self._reports) and self._reports[-1].verdict != "accepted"
        has_run_all = len(self._reports) == len(self._request.cases)
        return has_run_all or not self._has_compiled or (has_failed and self._request.stop_on_failure)

    async def _run(self, session: Session, case: CheckedCase, outputs: checker.Outputs) -> CaseReport:
        request = self._request
        within = Limits(request.cpu_time, request.wall_time, case.output_limit, request.max_output_bytes)
        if isinstance(request.compare, Checker):
            report = await session.run(case.name, within, case.stdin.chunks(), outputs.add)
            outputs.end_case()
            return report
        comparison = compare.comparison(request.compare, case.expected.pieces())
        report = await session.run(case.name, within, case.stdin.chunks(), comparison.add)
        return _with_difference(report, comparison.difference()) if report.verdict == "accepted" else report

    async def _check(self, outputs: checker.Outputs, first: int) -> None:
        """Have the checker, if there is one, decide on the cases from `first` on."""
        request, reports = self._request, self._reports
        waiting = [index for index in range(first, len(reports)) if reports[index].verdict == "accepted"]
        if not (waiting and request.checker and isinstance(given := request.compare, Checker)):
            return
        async with self._open_sandbox(request.needs[1]) as guest:
            await checker.compile(session := Session(guest, request.checker, {}))
            for index in waiting:
                difference = await checker.check(session, given, request.cases[index], outputs, index - first)
                reports[index] = _with_difference(reports[index], difference)
                if difference and request.stop_on_failure:
                    del reports[index + 1 :]
                    return

    def _audit(self, guest: Guest) -> ProgramAudit:
        if not guest.audit_log:
            return ProgramAudit()
        judged, options = self._request.submission, self._options
        fields = audit_events.sandbox_fields(guest.backend, options, guest.hostname, guest.image.name)
        fields |= audit_events.command_fields(judged.run.argv, judged.files[-1].content, options.env, None, None)
        language = judged.program.language
        return ProgramAudit(guest.audit_log, fields | {"language": language and language.name}, options.network)


def _with_difference(report: CaseReport, difference: str | None) -> CaseReport:
    return dataclasses.replace(report, verdict="wrong_answer", message=difference) if difference else report
