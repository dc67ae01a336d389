"""Routes for tenants, their quotas and their keys."""

from typing import Annotated, Any

from fastapi import Depends
from starlette.responses import Response

from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, provide
from fumehood.server.http.listing import Paged, page_response
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.tenants import TenantService
from fumehood.server.tenancy.tenants import Tenant

Tenants = Annotated[TenantService, provide(TenantService)]


async def _named_tenant(caller: Auth, tenants: Tenants, tenant: str) -> Tenant:
    return tenants.find(caller, tenant)


NamedTenant = Annotated[Tenant, Depends(_named_tenant)]


@route("GET", "/me", "read", dict[str, Any])
async def me(caller: Auth, tenants: Tenants) -> Response:
    """Describe the key's tenant and scopes, and the backends and limits of this server."""
    return json_response(tenants.describe_caller(caller))


@route("GET", "/usage", "read", dict[str, Any])
async def usage(caller: Auth, tenants: Tenants) -> Response:
    """Return the tenant's quotas, the resources it is using now, and its totals for each day in UTC."""
    return json_response(await tenants.usage(caller.tenant))


@route("GET", "/keys", "keys", list[schemas.KeyOut])
async def list_keys(listing: Paged, caller: Auth, tenants: Tenants) -> Response:
    return listing.respond(tenants.keys(caller.tenant))


@route("POST", "/keys", "keys", schemas.NewKeyOut, status=201)
async def add_key(caller: Auth, tenants: Tenants, body: schemas.KeyIn | None = None) -> Response:
    """Create a key. It cannot have more scopes than the key of this request, or expire later."""
    return await add_a_tenants_key(caller, tenants, caller.tenant, body)


@route("DELETE", "/keys/{key}", "keys")
async def revoke_key(caller: Auth, tenants: Tenants, key: str) -> None:
    """Revoke a key, and close its open requests and terminals."""
    await tenants.revoke_key(caller, caller.tenant, key)


@route("GET", "/tenants", "admin", list[dict[str, Any]])
async def list_tenants(listing: Paged, caller: Auth, tenants: Tenants) -> Response:
    """List the tenants with their usage."""
    page, total = listing.select(tenants.all(caller), Tenant.describe)
    return page_response([await tenants.usage(each) for each in page], total)


@route("POST", "/tenants", "admin", schemas.TenantOut, status=201)
async def add_tenant(caller: Auth, tenants: Tenants, body: schemas.TenantIn) -> Response:
    """Create a tenant. It has no keys until you add one."""
    tenant = await tenants.add(caller, body.name, body.quotas.model_dump(exclude_unset=True))
    return json_response(tenant.describe(), 201)


@route("GET", "/tenants/{tenant}", "admin", dict[str, Any])
async def describe_tenant(tenants: Tenants, tenant: NamedTenant) -> Response:
    """Describe a tenant with its usage."""
    return json_response(await tenants.usage(tenant))


@route("PATCH", "/tenants/{tenant}/quotas", "admin", schemas.TenantOut)
async def set_quotas(tenants: Tenants, tenant: NamedTenant, body: schemas.QuotasIn) -> Response:
    """Change a tenant's quotas. It keeps what it already has, even if that exceeds them."""
    await tenants.set_quotas(tenant, body.model_dump(exclude_unset=True))
    return json_response(tenant.describe())


@route("DELETE", "/tenants/{tenant}", "admin")
async def remove_tenant(tenants: Tenants, tenant: NamedTenant) -> None:
    """Remove a tenant with its sandboxes and everything it has stored. Its audit entries are kept."""
    await tenants.remove(tenant)


@route("GET", "/tenants/{tenant}/keys", "admin", list[schemas.KeyOut])
async def list_a_tenants_keys(listing: Paged, tenants: Tenants, tenant: NamedTenant) -> Response:
    return listing.respond(tenants.keys(tenant))


@route("POST", "/tenants/{tenant}/keys", "admin", schemas.NewKeyOut, status=201)
async def add_a_tenants_key(
    caller: Auth, tenants: Tenants, tenant: NamedTenant, body: schemas.KeyIn | None = None
) -> Response:
    body = body or schemas.KeyIn()
    return json_response(await tenants.add_key(caller, tenant, body.name, body.scopes, body.expires_in), 201)


@route("DELETE", "/tenants/{tenant}/keys/{key}", "admin")
async def revoke_a_tenants_key(caller: Auth, tenants: Tenants, tenant: NamedTenant, key: str) -> None:
    await tenants.revoke_key(caller, tenant, key)
