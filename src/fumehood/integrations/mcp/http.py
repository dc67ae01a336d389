"""MCP at a server's `/mcp`. Requests share no state but their sandbox, which the key or the URL selects."""

from dataclasses import dataclass
from typing import Any

from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fumehood.capabilities.values import Capability
from fumehood.integrations.mcp import messages, serving
from fumehood.integrations.mcp.tools import ToolContext
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server.composition import Services
from fumehood.server.http.context import receive_again
from fumehood.server.sandboxes.record import SandboxMeta
from fumehood.server.services.capabilities import CapabilityService
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.callers import Caller

_IDLE_TIMEOUT = 3600.0


@dataclass
class _ServerContext(ToolContext):
    caller: Caller
    reference: str | None  # The sandbox that the URL names. By default, each key has one of its own.
    sandboxes: SandboxService
    programs: ProgramService
    registry: CapabilityService

    @property
    def _default_name(self) -> str:
        return f"mcp-{self.caller.key.id if self.caller.key else 'operator'}"

    async def sandbox(self) -> Sandbox:
        self.programs.admit(self.caller)
        if self.reference:
            record = self.sandboxes.find(self.caller, self.reference)
        else:
            meta = SandboxMeta(name=self._default_name, durable=True)
            record, _ = await self.sandboxes.create(self.caller, meta, {"idle_timeout": _IDLE_TIMEOUT}, ensure=True)
        self._prefix, controller = f"mcp-{record.id}" if self.reference else self._default_name, await record.wake()
        return record.attachment(Sandbox, lambda: Sandbox(_controller=controller))

    def snapshot_name(self, name: str, *, is_new: bool) -> str:
        if is_new:
            self.caller.require("store")
        return f"{self._prefix}-{name}"

    async def capabilities(self) -> list[Capability]:
        if "read" not in self.caller.scopes:
            return []
        return [each for shared in (False, True) for each in await self.registry.all(self.caller, shared=shared)]

    async def call(self, reference: str, value: Any) -> Any:
        return await self.registry.call(self.caller, reference, value)


async def handle(
    services: Services, caller: Caller, sandbox: str | None, scope: Scope, receive: Receive, send: Send
) -> None:
    body = await Request(scope, receive).body()
    try:
        body = messages.as_utf8(body) if scope["method"] == "POST" else body
    except messages.Unparsable as error:
        reply = error.reply.model_dump_json(by_alias=True, exclude_unset=True)
        return await Response(reply, 400, media_type="application/json")(scope, receive, send)

    context = _ServerContext(caller, sandbox, services.sandboxes, services.programs, services.capabilities)
    server, max_bytes = serving.server_for(context, services.redact), services.config.server.max_request_bytes
    manager = StreamableHTTPSessionManager(server, stateless=True, max_request_body_size=max_bytes)
    async with manager.run():
        return await manager.handle_request(scope, receive_again(body, receive), send)
