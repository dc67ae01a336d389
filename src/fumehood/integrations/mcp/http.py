"""`/mcp` on a server. No request leaves any state but its sandbox, which its key or its URL names."""

import json
from typing import Any

from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.types import Receive, Scope, Send

from fumehood.capabilities.values import Capability
from fumehood.integrations.mcp import serving
from fumehood.integrations.mcp.tools import Bench
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server import capabilities
from fumehood.server.http.context import RequestContext
from fumehood.server.schemas import SandboxIn

_IDLE_TIMEOUT = 3600.0


class _TenantsBench(Bench):
    def __init__(self, visit: RequestContext, chosen: str | None) -> None:
        self._visit, self._chosen = visit, chosen
        self._own_name = f"mcp-{visit.key.id if visit.key else 'operator'}"

    async def sandbox(self) -> Sandbox:
        visit, fleet, tenant = self._visit, self._visit.service.fleet, self._visit.caller.tenant
        tenant.account.check_cpu_time()
        tenant.account.count("programs")
        if self._chosen:
            hosted = fleet.find(tenant, self._chosen)
        else:
            body = SandboxIn(name=self._own_name, idle_timeout=_IDLE_TIMEOUT)
            hosted, _ = await fleet.create(visit.caller, body, None, ensure=True)
        visit.about["sandbox"] = hosted.id
        sandbox: Sandbox = hosted.at_hand.setdefault(Sandbox, Sandbox._around(await hosted.awake()))
        return sandbox

    def snapshot_name(self, name: str, *, is_new: bool) -> str:
        if is_new:
            self._visit.caller.require("store")
        return f"mcp-{self._visit.about['sandbox']}-{name}" if self._chosen else f"{self._own_name}-{name}"

    async def capabilities(self) -> list[Capability]:
        if "read" not in self._visit.caller.scopes:
            return []
        return [each for shared in (False, True) for each in await capabilities.listed(self._visit, shared=shared)]

    async def call(self, reference: str, given: Any) -> Any:
        registrar, rest = capabilities.resolve(self._visit, reference)
        caller = self._visit.caller.tenant.name
        return (await registrar.call(rest, json.dumps(given).encode(), caller, wants_receipt=False)).output


async def answer(visit: RequestContext, chosen: str | None, scope: Scope, receive: Receive, send: Send) -> None:
    server = serving.server_for(_TenantsBench(visit, chosen), visit.service.scrubbed)
    most = visit.service.settings.max_request_bytes
    manager = StreamableHTTPSessionManager(server, stateless=True, max_request_body_size=most)
    async with manager.run():
        await manager.handle_request(scope, receive, send)
