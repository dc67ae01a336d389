"""Who may do what: tenants, their quotas and their keys."""

import dataclasses
import time
from typing import Any

from starlette.responses import Response

from fumehood import __version__
from fumehood._util import tasks
from fumehood.model.errors import AccessDenied, NotFound
from fumehood.server import schemas
from fumehood.server.http import context
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Visiting, route
from fumehood.server.tenancy import tenants
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Store


@route("GET", "/me", "read", dict[str, Any])
async def me(visit: Visiting) -> Response:
    """Whose key this is, and what the server offers it."""
    caller, settings = visit.caller, visit.service.settings
    backends = [{"backend": each.name, "isolation": each.isolation} for each in visit.service.plans.offered]
    limits = {"request_bytes": settings.max_request_bytes, "buffered_bytes": context.MAX_BUFFERED_BYTES}
    who = {"tenant": caller.tenant.name, "key": caller.key and caller.key.id, "scopes": caller.scopes}
    network = {"allow": settings.tenant_allow, "deny": settings.tenant_deny}
    return reply(who | {"version": __version__, "backends": backends, "limits": limits, "network": network})


async def _usage(visit: RequestContext, tenant: Tenant) -> dict[str, Any]:
    store, account = Store(visit.service.settings.home, tenant.tenancy), tenant.account
    with store.explaining_errors():
        stored = await tasks.in_thread(store.charged_bytes)
    held = {name: account.held[name] for name in ("sandboxes", "cpus", "memory_mib")} | {"stored_bytes": stored}
    return tenant.describe() | {
        "in_use": held,
        "days": [{"day": day, **counts} for day, counts in sorted(account.days.items())],
    }


@route("GET", "/usage", "read", dict[str, Any])
async def usage(visit: Visiting) -> Response:
    """The tenant's quotas, what it has in use now, and its totals for each day in UTC."""
    return reply(await _usage(visit, visit.caller.tenant))


async def _add_key(visit: RequestContext, tenant: Tenant, body: schemas.KeyIn) -> Response:
    """A key gives no more than it has."""
    expires = body.expires_in and time.time() + body.expires_in
    for scope in body.scopes:
        visit.caller.require(scope)
    if visit.key and visit.key.expires:
        expires = min(expires or visit.key.expires, visit.key.expires)
    key, secret = await visit.service.tenants.add_key(tenant, body.name, body.scopes, expires)
    return reply(key.describe() | {"key": secret}, 201)


async def _revoke(visit: RequestContext, tenant: Tenant, identity: str) -> Response:
    if not (key := next((each for each in visit.service.tenants.keys_of(tenant) if each.id == identity), None)):
        raise NotFound(f"there is no key {identity!r:.80}", "Give a key's id, as the list of keys has it.")
    if "admin" in key.scopes and "admin" not in visit.caller.scopes:
        raise AccessDenied("only an admin key can revoke another", "Use one.")
    visit.outlive_its_key()
    await visit.service.tenants.revoke(key)
    visit.service.end_lapsed_visits()
    return nothing()


@route("GET", "/keys", "keys", list[schemas.KeyOut])
async def list_keys(visit: Visiting) -> Response:
    return reply([each.describe() for each in visit.service.tenants.keys_of(visit.caller.tenant)])


@route("POST", "/keys", "keys", schemas.NewKeyOut, status=201)
async def add_key(visit: Visiting, body: schemas.KeyIn | None = None) -> Response:
    """It has no scope that this one lacks, and expires no later."""
    return await _add_key(visit, visit.caller.tenant, body or schemas.KeyIn())


@route("DELETE", "/keys/{key}", "keys")
async def revoke_key(visit: Visiting, key: str) -> Response:
    """Its open requests and terminals are cut."""
    return await _revoke(visit, visit.caller.tenant, key)


@route("GET", "/tenants", "admin", list[dict[str, Any]])
async def list_tenants(visit: Visiting) -> Response:
    """Each with its usage."""
    return reply(
        [await _usage(visit, each) for each in sorted(visit.service.tenants.by_id.values(), key=lambda each: each.name)]
    )


@route("POST", "/tenants", "admin", schemas.TenantOut, status=201)
async def add_tenant(visit: Visiting, body: schemas.TenantIn) -> Response:
    """It has no key yet."""
    if visit.service.port is not None:
        visit.service.plans.check_isolation(len(visit.service.tenants.by_id) + 1)
    quotas = dataclasses.replace(tenants.USUAL_QUOTAS, **body.quotas.model_dump(exclude_unset=True))
    return reply((await visit.service.tenants.add(body.name, quotas)).describe(), 201)


@route("GET", "/tenants/{tenant}", "admin", dict[str, Any])
async def describe_tenant(visit: Visiting, tenant: str) -> Response:
    """With its usage."""
    return reply(await _usage(visit, visit.service.tenants.named(tenant)))


@route("PATCH", "/tenants/{tenant}/quotas", "admin", schemas.TenantOut)
async def set_quotas(visit: Visiting, tenant: str, body: schemas.QuotasIn) -> Response:
    """What it has already stays, even if that is now too much."""
    owner = visit.service.tenants.named(tenant)
    await visit.service.tenants.set_quotas(
        owner, dataclasses.replace(owner.account.quotas, **body.model_dump(exclude_unset=True))
    )
    return reply(owner.describe())


@route("DELETE", "/tenants/{tenant}", "admin")
async def remove_tenant(visit: Visiting, tenant: str) -> Response:
    """With its sandboxes and all that it has stored. The audit log keeps its entries."""
    await tasks.uninterrupted(visit.service.remove_tenant(visit.service.tenants.named(tenant)))
    return nothing()


@route("GET", "/tenants/{tenant}/keys", "admin", list[schemas.KeyOut])
async def list_a_tenants_keys(visit: Visiting, tenant: str) -> Response:
    return reply([each.describe() for each in visit.service.tenants.keys_of(visit.service.tenants.named(tenant))])


@route("POST", "/tenants/{tenant}/keys", "admin", schemas.NewKeyOut, status=201)
async def add_a_tenants_key(visit: Visiting, tenant: str, body: schemas.KeyIn | None = None) -> Response:
    return await _add_key(visit, visit.service.tenants.named(tenant), body or schemas.KeyIn())


@route("DELETE", "/tenants/{tenant}/keys/{key}", "admin")
async def revoke_a_tenants_key(visit: Visiting, tenant: str, key: str) -> Response:
    return await _revoke(visit, visit.service.tenants.named(tenant), key)
