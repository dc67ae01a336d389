"""The rules for clients that speak the guest agent's protocol through the server, as the Python client does."""

from fumehood.agent_client.forwarding import ClientRequest
from fumehood.agent_client.messages import Exit
from fumehood.model.errors import FumehoodError, LimitExceeded
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import ProgramAudit
from fumehood.sandbox.guest import Guest
from fumehood.server.metrics import Metrics, error_type
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.programs import ProgramService
from fumehood.server.tenancy.callers import Caller

MAX_CLIENTS = 16


class AgentService:
    def __init__(self, programs: ProgramService, metrics: Metrics) -> None:
        self._programs, self._metrics = programs, metrics

    def admit_client(self, caller: Caller, sandbox: SandboxRecord) -> None:
        caller.runs_code = True
        if len(sandbox.watchers) >= MAX_CLIENTS:
            raise LimitExceeded(f"a sandbox has at most {MAX_CLIENTS} clients at once", "Close one.")

    def authorize(self, caller: Caller, sandbox: SandboxRecord, guest: Guest, request: ClientRequest) -> ProgramAudit:
        """Check a client's request. If it runs a command, charge for it and add the sandbox's variables."""
        options = sandbox.controller.options
        request.check()
        if not request.is_exec:
            return ProgramAudit()
        if not request.is_case:  # One submission may have thousands.
            caller.tenant.account.admit_request()
        self._programs.admit(caller)
        argv, source, env = request.command()
        request.set_env(guest.environment(env))
        fields = audit_events.sandbox_fields(guest.backend, options, sandbox.id, guest.image.name)
        fields |= audit_events.command_fields(argv, source, env.keys() - {"HOSTNAME"}, request.user, request.cwd)
        return ProgramAudit(guest.audit_log, fields | {"timeout": request.timeout}, options.network)

    def record_exit(self, guest: Guest, audit: ProgramAudit, ended: Exit) -> None:
        self._metrics.exec.labels(guest.backend.name).observe(ended.usage.wall_time)
        audit.set_exit(ended)
        audit.outcome["usage"] = vars(ended.usage)

    def record_failure(self, error: FumehoodError) -> None:
        self._metrics.failures.labels(error_type(error)).inc()
