"""The rules for clients that speak the guest agent's protocol through the server, as the Python client does."""

import dataclasses

from fumehood.agent_client import jobs
from fumehood.model import checks
from fumehood.model.errors import AccessDenied, FumehoodError, InvalidInput, LimitExceeded
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import Recording
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.server.metrics import Metrics, error_type
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.programs import ProgramService
from fumehood.server.tenancy.callers import Caller
from fumehood.wire.frames import Message

MAX_CLIENTS = 16

# Only the host may use the other operations, which set up the network, mounts and snapshots.
_OPERATIONS = {
    *("exec", "attach", "processes", "connect", "watch"),
    *("put", "get", "collect", "read", "write", "stat", "list", "scan", "mkdir", "move", "remove"),
}
_HOST_ONLY = ("confined", "device")


class AgentService:
    def __init__(self, programs: ProgramService, metrics: Metrics) -> None:
        self._programs, self._metrics = programs, metrics

    def admit_client(self, caller: Caller, sandbox: SandboxRecord) -> None:
        caller.runs_code = True
        if len(sandbox.watchers) >= MAX_CLIENTS:
            raise LimitExceeded(f"a sandbox has at most {MAX_CLIENTS} clients at once", "Close one.")

    def authorize(
        self, caller: Caller, sandbox: SandboxRecord, guest: Guest, given: Message
    ) -> tuple[Message, Recording]:
        """Check a client's request, and return the request to send to the agent with its audit record."""
        request = {name: value for name, value in given.items() if name not in _HOST_ONLY}
        controller = sandbox.controller
        if not isinstance(operation := request.get("op"), str) or operation not in _OPERATIONS:
            raise AccessDenied(f"a client may not ask for {operation!r:.40}", "Upgrade the server if it is older.")
        if "user" in request:
            checks.checked("user", checks.user, request["user"])
        if operation != "exec":
            return request, Recording(controller.settings)
        caller.tenant.account.admit_request()
        self._programs.admit(caller)
        env = checks.env(request.get("env", {}))
        request["env"] = jobs.environment(guest, dataclasses.replace(controller.settings, env=env))
        source: bytes | None
        match request:
            case {"argv": list(argv), "script": {"content": str(script)}}:
                source = script.encode("latin-1", "replace")
            case {"argv": list(argv)}:
                source = None
            case _:
                raise InvalidInput("a command has no argv", "Use the library.")
        user, cwd, timeout = str(request.get("user")), str(request.get("cwd")), request.get("timeout")
        fields = audit_events.place(controller.choice, controller.settings, controller.id, guest.image.name)
        fields |= audit_events.command(list(map(str, argv)), source, env.keys() - {"HOSTNAME"}, user, cwd)
        fields["timeout"] = timeout if type(timeout) is float else None
        return request, Recording(controller.settings, fields)

    def record_exit(self, sandbox: SandboxRecord, record: Recording, ending: jobs.Ending, *, was_killed: bool) -> None:
        self._metrics.exec.labels(sandbox.meta.shape["backend"]).observe(ending.usage.wall_time)
        record.ended_with(ending.status, timed_out=was_killed, out_of_memory=ending.out_of_memory)
        record.outcome["usage"] = vars(ending.usage)

    def record_failure(self, error: FumehoodError) -> None:
        self._metrics.failures.labels(error_type(error)).inc()
