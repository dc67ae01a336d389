"""E2B's sandbox lifecycle, on top of the server's sandboxes."""

import time
from typing import Any

from pydantic import Field

from fumehood.model.encoding import Fields
from fumehood.server.e2b import networks
from fumehood.server.e2b.bodies import Body, Metadata, Timeout
from fumehood.server.e2b.networks import NetworkTranslator
from fumehood.server.e2b.templates import TemplateService
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.schemas import MountIn
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.callers import Caller

DEFAULT_TIMEOUT = 300

_MAX_KEYS = 16


class _Enabled(Body):
    enabled: bool


class _VolumeMount(Body):
    name: str
    path: str


class NewSandbox(Body):
    template: str = Field("base", alias="templateID")
    timeout: Timeout = DEFAULT_TIMEOUT
    cpu_count: int | None = None
    memory_mib: int | None = Field(None, alias="memoryMB")
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: _Enabled = _Enabled(enabled=False)
    secure: bool = True  # Every sandbox needs a token, whatever this says.
    allow_internet_access: bool = True
    network: networks.Options = networks.Options()
    metadata: Metadata = {}
    env_vars: dict[str, str] = {}
    mcp: dict[str, Any] = {}  # The SDK starts the gateway itself, if the template has one.
    volume_mounts: list[_VolumeMount] = Field([], max_length=32)


class E2BSandboxService:
    def __init__(
        self, sandboxes: SandboxService, planner: Planner, templates: TemplateService, translator: NetworkTranslator
    ) -> None:
        self._sandboxes, self._planner, self._templates, self._networks = sandboxes, planner, templates, translator

    async def create(self, caller: Caller, given: NewSandbox, idempotency: list[str] | None) -> SandboxRecord:
        async with self._sandboxes.idempotent(caller, idempotency) as earlier:
            return earlier or await self._start(caller, given, idempotency)

    async def _start(self, caller: Caller, given: NewSandbox, idempotency: list[str] | None) -> SandboxRecord:
        source, wakes = self._templates.resolve(caller, given.template), given.auto_resume.enabled
        shape = {"cpus": given.cpu_count, "memory_mib": given.memory_mib}
        options = source.options | {name: value for name, value in shape.items() if value is not None}
        options |= {"on_expiry": "pause"} if given.auto_pause else {}
        options["env"] = source.options.get("env", {}) | given.env_vars
        options["mounts"] = [
            MountIn.model_construct(volume=each.name, target=each.path, read_only=False) for each in given.volume_mounts
        ]
        # The sandbox also gets this lifetime each time it wakes.
        options["lifetime"] = max(given.timeout, DEFAULT_TIMEOUT if wakes else 1)
        given.network.allow_internet_access &= given.allow_internet_access
        checked = self._planner.options(caller.tenant, options)
        checked = checked.replace(network=self._networks.translate(caller.tenant, given.network))
        assert caller.key is not None
        state = {"template": source.id, "alias": source.alias, "keys": [caller.key.id], "network": _dump(given.network)}
        meta = SandboxMeta(None, given.metadata, wakes, durable=True, idempotency=idempotency, e2b=state)
        meta.expiry_keeps_memory = given.auto_pause_memory
        sandbox = await self._sandboxes.start(caller, meta, checked, source.snapshot)
        self._templates.count_use(caller, source)
        if options["lifetime"] != given.timeout:
            await self.set_timeout(sandbox, given.timeout)
        return sandbox

    async def set_timeout(self, sandbox: SandboxRecord, seconds: int) -> None:
        sandbox.controller.lifecycle.check("use")
        sandbox.controller.expiry.end_at(time.time() + seconds)
        await sandbox.changed()

    async def remember_key(self, caller: Caller, sandbox: SandboxRecord) -> None:
        """Record that the caller's key was given the sandbox's tokens, so that its signed URLs can be verified."""
        if caller.key and caller.key.id not in (keys := sandbox.meta.e2b.get("keys", [])):
            sandbox.meta.e2b["keys"] = [*keys, caller.key.id][-_MAX_KEYS:]
            await sandbox.save()

    async def connect(self, sandbox: SandboxRecord, timeout: int, *, with_memory: bool) -> bool:
        """Resume a sandbox, and return whether it was paused. This never shortens a running sandbox's life."""
        if was_paused := await sandbox.is_paused():
            await (sandbox.resume() if with_memory else sandbox.with_resources(sandbox.controller.resume_cold))
        await self._networks.refresh(sandbox)
        deadline = sandbox.controller.expiry.deadline
        if deadline and (was_paused or deadline < time.time() + timeout):
            await self.set_timeout(sandbox, timeout)
        return was_paused

    async def fork(self, sandbox: SandboxRecord, count: int, timeout: int) -> list[SandboxRecord]:
        await self._networks.refresh(sandbox)
        for each in (forks := await self._sandboxes.fork(sandbox, count)):
            await self.set_timeout(each, timeout)
        return forks

    async def set_network(self, sandbox: SandboxRecord, given: networks.Egress) -> None:
        await (await sandbox.wake()).set_network(self._networks.translate(sandbox.tenant, given))
        old = sandbox.meta.e2b.get("network", {})
        kept = {name: old[name] for name in ("allowPublicTraffic", "maskRequestHost") if name in old}
        sandbox.meta.e2b["network"] = kept | _dump(given)
        await sandbox.changed()


def _dump(options: Body) -> Fields:
    return options.model_dump(by_alias=True, exclude_defaults=True)
