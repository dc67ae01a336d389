"""Capabilities on a server: who owns one, who may call it, and whose quotas a call counts against."""

import dataclasses
import functools
import json
from collections.abc import Awaitable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any

from fumehood._util import tasks
from fumehood.capabilities import keys, payloads, permissions, repository
from fumehood.capabilities.call import Call
from fumehood.capabilities.host import Host
from fumehood.capabilities.local import LocalRegistrar
from fumehood.capabilities.manifest import Manifest
from fumehood.capabilities.package import Package
from fumehood.capabilities.values import Capability, CapabilityUsage
from fumehood.config import SandboxOptions
from fumehood.images.image import StoredImage
from fumehood.model import encoding
from fumehood.model.encoding import Fields
from fumehood.model.errors import AccessDenied, InputRejected, InvalidInput, LimitExceeded, NotFound, RightRefused
from fumehood.model.image_spec import Image
from fumehood.model.result import Result
from fumehood.sandbox.build import builder
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta
from fumehood.server.schemas import RecipeIn
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.uploads import Upload
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenant, Tenants
from fumehood.storage.store import Record, Store


class _TenantHost(Host):
    """Runs a capability for a caller, who pays for the sandbox. The code and its secrets belong to `owner`."""

    def __init__(
        self, caller: Caller, owner: Tenant, planner: Planner, sandboxes: SandboxManager, programs: ProgramService
    ) -> None:
        self._caller, self._tenant = caller, caller.tenant
        self._planner, self._sandboxes, self._programs = planner, sandboxes, programs
        context = planner.context_of(caller)
        super().__init__(context, planner.defaults, Store(context.host.home, owner.tenancy), owner.secrets)
        self.owner = None if owner is self._tenant else owner.name
        if not caller.is_operator:
            self.policy = dataclasses.replace(self.policy, backends=[each.name for each in planner.offered])

    def authorize(self, manifest: Manifest) -> SandboxOptions:
        options = super().authorize(manifest)
        if self._caller.is_operator:
            return options
        self._planner.check_disk(self._tenant, options.disk_mib)
        try:
            self._planner.candidates(options)
            return options.replace(network=options.network and self._planner.restrict(options.network))
        except AccessDenied as error:
            raise RightRefused(error.cause, error.hint) from None

    def require_running(self) -> None:
        self._caller.require("run")

    def plan(self, options: SandboxOptions, needs: frozenset[str]) -> Plan:
        return self._planner.first_supported(self.context, options, functools.partial(Plan.choose, needs=needs))

    async def validate_json(self, data: bytes, schema: Any = None, **more: bool) -> str:
        async with self._tenant.schema_checks:
            self._tenant.account.check_cpu_time()
            with self._tenant.account.charge_wall_time():
                return await super().validate_json(data, schema, **more)

    async def image(self, wanted: str | Image) -> StoredImage:
        if isinstance(wanted, str):
            return await self._tenant.image_for(self.context, wanted)
        self.require_running()
        given = RecipeIn(**encoding.recipe_fields(wanted))
        recipe = self._planner.recipe(self._tenant, given, is_operator=self._caller.is_operator)
        async with self._sandboxes.building(self._tenant, self.context) as options:
            return await builder.build(self.context, options, recipe)

    def sandbox(self, plan: Plan) -> AbstractAsyncContextManager[LocalGuest]:
        if preparation := plan.preparation:

            async def perform(guest: Guest) -> Record:
                with self._tenant.account.charge_wall_time(plan.options.cpus):
                    return await preparation.perform(guest)

            plan = plan.replace(preparation=preparation._replace(perform=perform))
        meta = SandboxMeta(by_operator=self._caller.is_operator, is_hidden=True)
        return self._sandboxes.session(self._tenant, plan, meta)

    async def run(self, plan: Plan, guest: LocalGuest | None, request: ExecRequest) -> Result:
        def run() -> Awaitable[Result]:
            return runner.run(guest, request) if guest else self._sandboxes.run_module(self._tenant, plan, request)

        return await self._programs.metered(self._caller, request, run)


class CapabilityService:
    def __init__(self, tenants: Tenants, planner: Planner, sandboxes: SandboxManager, programs: ProgramService) -> None:
        self._tenants, self._planner, self._sandboxes, self._programs = tenants, planner, sandboxes, programs

    def _registrar(self, caller: Caller, owner: Tenant | None = None) -> LocalRegistrar:
        host = _TenantHost(caller, owner or caller.tenant, self._planner, self._sandboxes, self._programs)
        return LocalRegistrar(host)

    def _resolve(self, caller: Caller, reference: str, *, to_change: bool = False) -> tuple[LocalRegistrar, str]:
        """Return the owner's registrar, and the reference without its `OWNER:` prefix.

        This is the only path to another tenant's capability. One that is not shared looks as if it did not exist.
        """
        owner = reference.partition("@")[0].rpartition(":")[0]
        rest = reference.removeprefix(f"{owner}:") if owner else reference
        share = repository.split(rest)[0], caller.tenant.name
        caller.audit_fields["capability"] = reference[:300]
        if owner in ("", caller.tenant.name):
            return self._registrar(caller), rest
        for tenant in self._tenants.by_id.values():
            if tenant.name == owner and share in tenant.shares and not tenant.is_removed:
                if to_change:
                    raise AccessDenied(f"only {owner} can change that capability", "Ask them, or add your own.")
                return self._registrar(caller, tenant), rest
        raise NotFound(f"there is no capability {reference!r:.300}", "Its owner must share it first.")

    async def all(self, caller: Caller, *, shared: bool) -> list[Capability]:
        """Return every version of the caller's capabilities or, with `shared`, of those shared with the caller."""
        wanted: list[tuple[LocalRegistrar, str | None]] = [] if shared else [(self._registrar(caller), None)]
        for owner in self._tenants.by_id.values() if shared else ():
            ids = sorted(each for each, grantee in owner.shares if grantee == caller.tenant.name)
            wanted += [(self._registrar(caller, owner), each) for each in ids]
        found = []
        async with caller.tenant.search_lock:
            for registrar, capability_id in wanted:
                for name in registrar.repository.names(capability_id):
                    for stored in await tasks.in_thread(registrar.repository.open_intact, [name]):
                        caller.hold(2 * len(stored.statement))
                        found.append(_visible(caller, registrar, stored.describe()))
        return found

    async def add(self, caller: Caller, package: Package) -> Capability:
        caller.starts_sandbox, registrar = True, self._registrar(caller)
        return _visible(caller, registrar, await registrar.add(package))

    async def show(self, caller: Caller, reference: str) -> Capability:
        registrar, rest = self._resolve(caller, reference)
        return _visible(caller, registrar, await registrar.show(rest))

    async def remove(self, caller: Caller, reference: str) -> None:
        registrar, rest = self._resolve(caller, reference, to_change=True)
        await registrar.remove(rest)
        if not registrar.repository.names(capability_id := repository.split(rest)[0]):
            await self._tenants.unshare(caller.tenant, capability_id, caller.tenant.grantees(capability_id))

    async def call(self, caller: Caller, reference: str, value: Any) -> Any:
        """Call a capability with a value that is already parsed, and return its parsed output."""
        registrar, rest = self._resolve(caller, reference)
        return (await registrar.call(rest, json.dumps(value).encode(), caller.tenant.name, wants_receipt=False)).output

    async def call_raw(self, caller: Caller, reference: str, upload: Upload, *, receipt: bool) -> tuple[bytes, Fields]:
        """Call a capability with uploaded JSON, and return its unparsed output with the rest of the result."""
        registrar, rest = self._resolve(caller, reference)
        stored, data = registrar.repository.find(rest), bytearray()
        limit = stored.manifest.limits.get("max_input_bytes", payloads.MAX_BYTES)
        try:
            async for chunk in upload(limit):
                caller.hold(len(chunk))
                data += chunk
        except LimitExceeded:
            raise permissions.too_large(InputRejected, stored.manifest, "input", limit) from None
        caller.runs_code, call = True, Call(registrar.host, stored, caller.tenant.name, wants_receipt=receipt)
        return await call.run(payloads.as_utf8(bytes(data)))

    async def envelope(self, caller: Caller, reference: str) -> Fields:
        registrar, rest = self._resolve(caller, reference)
        return await registrar.envelope(rest)

    async def add_signatures(self, caller: Caller, reference: str, envelope: Fields) -> Capability:
        registrar, rest = self._resolve(caller, reference, to_change=True)
        return _visible(caller, registrar, await registrar.add_signatures(rest, envelope))

    async def verify(self, caller: Caller, reference: str, public_keys: Iterable[str]) -> Capability:
        """Verify a capability. Each of `public_keys` is read as the text of a key, never as a path on the host."""
        registrar, rest = self._resolve(caller, reference)
        trusted = [keys.to_openssh(key) for each in public_keys for key in keys.parse_public(each)]
        async with caller.tenant.image_lock:
            return _visible(caller, registrar, await registrar.verify(rest, trusted))

    async def share(self, caller: Caller, reference: str, grantee: str, *, is_shared: bool) -> None:
        registrar, rest = self._resolve(caller, reference, to_change=True)
        if "@" in rest:
            raise InvalidInput("a capability is shared with all of its versions", "Give its id alone.")
        registrar.repository.matching(rest)
        if is_shared:
            await self._tenants.share(caller.tenant, repository.split(rest)[0], grantee)
        else:
            await self._tenants.unshare(caller.tenant, repository.split(rest)[0], [grantee])

    async def usage(self, caller: Caller, capability_id: str | None) -> list[CapabilityUsage]:
        return await self._registrar(caller).usage(capability_id)

    async def receipt_key(self, caller: Caller) -> str:
        return await self._registrar(caller).receipt_key()


def _visible(caller: Caller, registrar: LocalRegistrar, capability: Capability) -> Capability:
    """Return a capability as the caller may see it. Only its owner learns who it is shared with."""
    if registrar.host.owner:
        return dataclasses.replace(capability, owner=registrar.host.owner)
    return dataclasses.replace(capability, shared_with=caller.tenant.grantees(capability.id))
