"""Capabilities on a server: whose one is, and a host that holds each call to its tenant's quotas."""

import dataclasses
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fumehood._util import tasks
from fumehood.backends import Choice
from fumehood.capabilities import repository, rights
from fumehood.capabilities.convention import Setting
from fumehood.capabilities.host import Host
from fumehood.capabilities.local import LocalRegistrar
from fumehood.capabilities.manifest import Manifest
from fumehood.capabilities.values import Capability
from fumehood.config import Settings, is_a_tenants
from fumehood.images.image import StoredImage
from fumehood.model import encoding
from fumehood.model.errors import AccessDenied, NotFound, RightRefused
from fumehood.model.image_spec import Image
from fumehood.model.policy import ceiling
from fumehood.model.result import Result
from fumehood.network import names
from fumehood.sandbox.build import builder
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.templates import Preparation
from fumehood.server.http.context import RequestContext
from fumehood.server.sandboxes.record import Terms
from fumehood.server.sandboxes.service import Plan
from fumehood.server.schemas import RecipeIn
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Record, Store


class TenantsHost(Host):
    """The capability and its secrets are its `owner`'s. The sandbox is the caller's, and is charged to them."""

    def __init__(self, visit: RequestContext, owner: Tenant) -> None:
        self._visit, self._service, self._tenant = visit, visit.service, visit.caller.tenant
        if is_a_tenants(settings := visit.settings):
            offered = [each.name for each in self._service.plans.offered]
            policy = dataclasses.replace(rights.policy_of(settings), backends=offered)
            settings = dataclasses.replace(settings, capabilities=policy)
        super().__init__(settings, Store(settings.home, owner.tenancy), owner.secrets)
        self.owner = None if owner is self._tenant else owner.name

    def grant(self, manifest: Manifest) -> Settings:
        if not is_a_tenants(settings := super().grant(manifest)):
            return settings
        self._service.plans.check_disk(self._tenant, settings.disk_mib)
        try:
            self._service.plans.candidates(settings)
            if not (network := settings.network):
                return settings
            network = ceiling.within(network, settings.tenant_allow, settings.tenant_deny, names.own_addresses())
        except AccessDenied as error:
            raise RightRefused(error.cause, error.hint) from None
        return dataclasses.replace(settings, network=network)

    def place(self, settings: Settings, needs: frozenset[str]) -> tuple[Settings, Choice]:
        return self._service.plans.first_that_works(settings, lambda each: Host.place(self, each, needs))

    async def examine(self, data: bytes, schema: Any = None, **more: bool) -> str:
        async with self._tenant.checks:
            self._tenant.account.check_cpu_time()
            with self._tenant.account.by_the_clock():
                return await super().examine(data, schema, **more)

    async def image(self, wanted: str | Image) -> StoredImage:
        if isinstance(wanted, str):
            return await self._tenant.image_for(dataclasses.replace(self.settings, image=wanted))
        self._visit.caller.require("run")
        recipe = self._service.plans.recipe(self._tenant, self.settings, RecipeIn(**encoding.recipe_fields(wanted)))
        async with self._service.fleet.building(self._tenant, self.settings) as settings:
            return await builder.build(self.store, recipe, settings)

    @asynccontextmanager
    async def sandbox(self, where: Setting, root: StoredImage, wish: Preparation | None) -> AsyncIterator[Guest]:
        async def perform(guest: Guest) -> Record:
            assert wish is not None
            with self._tenant.account.by_the_clock(where.settings.cpus):
                return await wish.perform(guest)

        plan = Plan(None, where.settings, where.choice, None, root, wish and wish._replace(perform=perform))
        hosted = await self._service.fleet.start(
            self._tenant, plan, Terms(is_operators=self._visit.key is None, is_sealed=True)
        )
        try:
            async with hosted.use() as guest:
                yield guest
        finally:
            self._service.fleet.discard(hosted)

    async def run(self, guest: Guest | None, order: ExecRequest) -> Result:
        order.capture.on_growth = self._visit.spend
        self._tenant.account.count("programs")
        result = await (super().run(guest, order) if guest else self._service.fleet.run_module(self._tenant, order))
        self._service.metrics.exec.labels(result.backend).observe(result.usage.wall_time)
        return result


class TenantsRegistrar(LocalRegistrar):
    def __init__(self, visit: RequestContext, owner: Tenant | None = None) -> None:
        self.tenant = owner or visit.caller.tenant
        super().__init__(TenantsHost(visit, self.tenant))

    def described(self, capability: Capability) -> Capability:
        """Only its owner learns who else has it."""
        if self.host.owner:
            return dataclasses.replace(capability, owner=self.host.owner)
        return dataclasses.replace(capability, shared_with=self.tenant.grantees(capability.id))


def resolve(visit: RequestContext, reference: str) -> tuple[TenantsRegistrar, str]:
    """The one way to another tenant's capability, `OWNER:ID`. One that is not shared is as one that does not exist."""
    owner, own = reference.partition("@")[0].rpartition(":")[0], visit.caller.tenant
    rest = reference.removeprefix(f"{owner}:") if owner else reference
    identity = repository.split(rest)[0]
    visit.about["capability"] = reference[:300]
    if owner in ("", own.name):
        return TenantsRegistrar(visit), rest
    for tenant in visit.service.tenants.by_id.values():
        if tenant.name == owner and (identity, own.name) in tenant.shares and not tenant.is_removed:
            return TenantsRegistrar(visit, tenant), rest
    raise NotFound(f"there is no capability {reference!r:.300}", "Its owner must share it first.")


async def listed(visit: RequestContext, *, shared: bool) -> list[Capability]:
    wanted: list[tuple[TenantsRegistrar, str | None]] = [] if shared else [(TenantsRegistrar(visit), None)]
    for owner in visit.service.tenants.by_id.values() if shared else ():
        ids = sorted(identity for identity, grantee in owner.shares if grantee == visit.caller.tenant.name)
        wanted += [(TenantsRegistrar(visit, owner), identity) for identity in ids]
    found = []
    async with visit.caller.tenant.searching:
        for registrar, identity in wanted:
            for name in registrar.shelf.names(identity):
                for stored in await tasks.in_thread(registrar.shelf.sound, [name]):
                    visit.spend(2 * len(stored.statement))
                    found.append(registrar.described(stored.describe()))
    return found
