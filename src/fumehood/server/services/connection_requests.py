"""Listing and answering the connections of a tenant's sandboxes that wait for an answer."""

from collections.abc import Iterator

from fumehood.model.encoding import Fields
from fumehood.model.errors import NotFound
from fumehood.model.policy import Answer
from fumehood.network import approvals
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.pending_connections import PendingConnection
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.callers import Caller


class ConnectionRequestService:
    def __init__(self, manager: SandboxManager, planner: Planner) -> None:
        self._manager, self._planner = manager, planner

    def _waiting(self, caller: Caller) -> Iterator[tuple[PendingConnection, SandboxRecord]]:
        for pending in self._planner.pending_connections.values():
            sandbox = self._manager.all.get(pending.sandbox)
            if sandbox and sandbox.tenant is caller.tenant and not pending.answer.done():
                yield pending, sandbox

    def all(self, caller: Caller, only: SandboxRecord | None) -> list[Fields]:
        """Return the caller's pending connections, oldest first."""
        return [
            {"id": each.id, "sandbox": sandbox.id, "sandbox_name": sandbox.meta.name, **vars(each.request)}
            | {"time": each.time, "expires": each.time + approvals.TIMEOUT}
            for each, sandbox in self._waiting(caller)
            if only in (None, sandbox)
        ]

    def find(self, caller: Caller, id: str) -> tuple[PendingConnection, SandboxRecord]:
        """Return one of the caller's pending connections. Another tenant's looks like one that no longer waits."""
        if not (found := next((each for each in self._waiting(caller) if each[0].id == id), None)):
            hint = f"It has been answered, or was refused after {approvals.TIMEOUT:g} s or by a change of the network."
            raise NotFound("that connection no longer waits for an answer", hint)
        return found

    async def answer(self, caller: Caller, id: str, answer: Answer) -> None:
        pending, sandbox = self.find(caller, id)
        caller.audit_fields |= {"sandbox": sandbox.id, "answer": answer, **vars(pending.request)}
        pending.resolve(answer)
        if answer == "always":
            await sandbox.save()
