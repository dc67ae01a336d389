"""Judging a submission within the tenant's quotas."""

from contextlib import AbstractAsyncContextManager

from fumehood.model import text
from fumehood.model.encoding import Fields
from fumehood.model.errors import LimitExceeded
from fumehood.model.grading import Report, Submission
from fumehood.model.text import MIB
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.judge import judge
from fumehood.sandbox.judge.request import JudgeRequest, Needs
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta
from fumehood.server.services.programs import ProgramService
from fumehood.server.tenancy.callers import Caller

MAX_KEPT_BYTES, MAX_OUTPUT_LIMIT = 32 * MIB, 256 * MIB


class JudgeService:
    def __init__(self, sandboxes: SandboxManager, planner: Planner, programs: ProgramService) -> None:
        self._sandboxes, self._planner, self._programs = sandboxes, planner, programs

    async def judge(self, caller: Caller, submission: Submission, given: Fields) -> Report:
        """`given` has the options of its sandbox."""

        def open_sandbox(needs: Needs) -> AbstractAsyncContextManager[Guest]:
            sized = self._planner.options(
                tenant, given | needs.over(given.get("image") or options.image), is_operator=caller.is_operator
            )
            return self._sandboxes.session(tenant, self._sandboxes.plan(tenant, sized, meta, i386=False), meta)

        tenant, meta = caller.tenant, SandboxMeta(by_operator=caller.is_operator)
        options = self._planner.options(tenant, given, is_operator=caller.is_operator)
        request = JudgeRequest(submission, {}, self._planner.config.host.languages)
        if (kept := len(request.cases) * request.max_output_bytes) > MAX_KEPT_BYTES:
            cause = f"a report could keep more than {text.format_size(MAX_KEPT_BYTES)} of each stream"
            raise LimitExceeded(cause, "Lower max_output_bytes, which applies to each case.")
        if any(each.output_limit > MAX_OUTPUT_LIMIT for each in request.cases):
            cause = f"output_limit is at most {text.format_size(MAX_OUTPUT_LIMIT)} here"
            raise LimitExceeded(cause, "For more, use the library, which compares outputs in your own process.")
        self._programs.admit(caller)
        caller.hold(2 * kept)
        return await judge.judge(request, open_sandbox, options)
