"""Listing and answering the connections of a tenant's sandboxes that wait for an answer."""

from collections.abc import Iterator

from fumehood.model.encoding import Fields
from fumehood.model.errors import NotFound
from fumehood.model.policy import Answer
from fumehood.network import approvals
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.questions import Question
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.callers import Caller


class ConnectionRequestService:
    def __init__(self, manager: SandboxManager, planner: Planner) -> None:
        self._manager, self._planner = manager, planner

    def _waiting(self, caller: Caller) -> Iterator[tuple[Question, SandboxRecord]]:
        for question in self._planner.questions.values():
            sandbox = self._manager.all.get(question.sandbox)
            if sandbox and sandbox.tenant is caller.tenant and not question.answer.done():
                yield question, sandbox

    def all(self, caller: Caller, only: SandboxRecord | None) -> list[Fields]:
        """Return the caller's questions, oldest first."""
        return [
            {"id": each.id, "sandbox": sandbox.id, "sandbox_name": sandbox.meta.name, **vars(each.request)}
            | {"time": each.time, "expires": each.time + approvals.TIMEOUT}
            for each, sandbox in self._waiting(caller)
            if only in (None, sandbox)
        ]

    def find(self, caller: Caller, id: str) -> tuple[Question, SandboxRecord]:
        """Return one of the caller's questions. Another tenant's looks like one that no longer waits."""
        if not (found := next((each for each in self._waiting(caller) if each[0].id == id), None)):
            hint = f"It has been answered, or was refused after {approvals.TIMEOUT:g} s or by a change of the network."
            raise NotFound("that connection no longer waits for an answer", hint)
        return found

    async def answer(self, caller: Caller, id: str, answer: Answer) -> None:
        question, sandbox = self.find(caller, id)
        caller.audit_fields |= {"sandbox": sandbox.id, "answer": answer, **vars(question.request)}
        question.settle(answer)
        if answer == "always":
            await sandbox.save()
