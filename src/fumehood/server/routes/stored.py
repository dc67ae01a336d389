"""What a tenant keeps: images, snapshots, volumes, secrets and pools."""

from typing import Annotated

from fastapi import Path, Request
from starlette.responses import Response

from fumehood.catalog.images import Catalogue
from fumehood.catalog.saved_data import SavedData
from fumehood.images import names
from fumehood.model.errors import AccessDenied
from fumehood.model.policy import Secret
from fumehood.model.values import ImageInfo, Snapshot, Volume
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server import schemas
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Visiting, route
from fumehood.server.tenancy import tenants
from fumehood.storage.store import Store

ImageName = Annotated[str, Path(description="Its slashes need no escaping.")]


def _own(name: str) -> str:
    if names.canonical(name).startswith("@"):
        raise AccessDenied(f"{name} is built in, and every tenant shares it", "Choose a name with no @.")
    return name


async def _stored(visit: RequestContext, info: ImageInfo | None) -> Response:
    assert info is not None
    await visit.service.pools.renew(visit.caller.tenant, info.name)
    return reply(info, 201)


@route("GET", "/images", "read", list[ImageInfo])
async def list_images(visit: Visiting) -> Response:
    """The tenant's own, and the built-in ones that have been built."""
    return reply(Catalogue(visit.settings).all())


@route("GET", "/images/{name:path}", "read", ImageInfo)
async def inspect_image(visit: Visiting, name: ImageName) -> Response:
    return reply(Catalogue(visit.settings).inspect(name))


@route("POST", "/images/pull", "store", ImageInfo, status=201)
async def pull_image(visit: Visiting, body: schemas.PullIn) -> Response:
    """Fetch what that name is in its registry now."""
    visit.end_with_its_client()
    async with visit.caller.tenant.bringing:
        info = await Catalogue(visit.settings).pull(body.name)
    return await _stored(visit, info)


@route("POST", "/images/build", "store", ImageInfo, status=201)
async def build_image(visit: Visiting, body: schemas.BuildIn) -> Response:
    """Run the steps in a sandbox, and keep what comes of them under `name`."""
    visit.caller.require("run")
    visit.is_starting = True
    visit.end_with_its_client()
    recipe = visit.service.plans.recipe(visit.caller.tenant, visit.settings, body)
    async with visit.service.fleet.building(visit.caller.tenant, visit.settings) as settings:
        info = await Catalogue(settings).build(recipe, body.name, cache=body.cache)
    return await _stored(visit, info)


@route("PUT", "/images/{name:path}", "store", ImageInfo, status=201, takes_bytes=True)
async def import_image(visit: Visiting, request: Request, name: ImageName, select: str | None = None) -> Response:
    """The body is an OCI or `docker save` archive, a root tarball or an ext4 disk."""
    settings = visit.service.plans.for_builds(visit.settings)
    _own(name)
    visit.stream_the_body(settings.max_image_bytes)
    async with visit.caller.tenant.bringing, snapshots.temporary_directory(settings) as directory:
        with Store.of(settings).explaining_errors(), (directory / "upload").open("wb") as file:
            async for data in request.stream():
                file.write(data)
        info = await Catalogue(settings).bring(directory / "upload", name, select)
    return await _stored(visit, info)


@route("DELETE", "/images/{name:path}", "store")
async def remove_image(visit: Visiting, name: ImageName) -> Response:
    """What was made from it lives on."""
    await Catalogue(visit.settings).remove(_own(name))
    return nothing()


@route("GET", "/snapshots", "read", list[Snapshot])
async def list_snapshots(visit: Visiting) -> Response:
    return reply(SavedData(visit.settings).snapshots())


@route("GET", "/snapshots/{name}", "read", Snapshot)
async def describe_snapshot(visit: Visiting, name: str) -> Response:
    return reply(snapshots.describe(snapshots.find(visit.settings, name)))


@route("DELETE", "/snapshots/{name}", "store")
async def remove_snapshot(visit: Visiting, name: str) -> Response:
    await SavedData(visit.settings).remove_snapshot(name)
    return nothing()


@route("GET", "/volumes", "read", list[Volume])
async def list_volumes(visit: Visiting) -> Response:
    """A volume is made when a sandbox that mounts it first saves it."""
    return reply(SavedData(visit.settings).volumes())


@route("DELETE", "/volumes/{name}", "store")
async def remove_volume(visit: Visiting, name: str) -> Response:
    await SavedData(visit.settings).remove_volume(name)
    return nothing()


def _described(name: str, secret: Secret) -> dict[str, object]:
    return {"name": name, "env": secret.env, "hosts": secret.hosts}


@route("GET", "/secrets", "read", list[schemas.SecretOut])
async def list_secrets(visit: Visiting) -> Response:
    """No route gives a value back."""
    return reply([_described(name, secret) for name, secret in sorted(visit.caller.tenant.secrets.items())])


@route("GET", "/secrets/{name}", "read", schemas.SecretOut)
async def describe_secret(visit: Visiting, name: str) -> Response:
    return reply(_described(name, tenants.secret_of(visit.caller.tenant, name)))


@route("PUT", "/secrets/{name}", "store", schemas.SecretOut)
async def set_secret(visit: Visiting, name: str, body: schemas.SecretIn) -> Response:
    """A network can then name it. A sandbox keeps the value that it was given until its network is set again."""
    await visit.service.tenants.set_secret(
        visit.caller.tenant, name, secret := Secret(body.env, body.value, body.hosts)
    )
    return reply(_described(name, secret))


@route("DELETE", "/secrets/{name}", "store")
async def remove_secret(visit: Visiting, name: str) -> Response:
    await visit.service.tenants.remove_secret(visit.caller.tenant, name)
    return nothing()


@route("GET", "/pools", "read", list[schemas.PoolOut])
async def list_pools(visit: Visiting) -> Response:
    return reply([each.describe() for each in visit.service.pools.of(visit.caller.tenant)])


@route("PUT", "/pools/{name:path}", "run", schemas.PoolOut)
async def set_pool(visit: Visiting, name: ImageName, body: schemas.PoolIn) -> Response:
    """Keep sandboxes of that image and shape ready, for any run or new sandbox that they suit."""
    visit.is_starting = True
    return reply((await visit.service.pools.set(visit.caller.tenant, name, body)).describe())


@route("DELETE", "/pools/{name:path}", "run")
async def remove_pool(visit: Visiting, name: ImageName) -> Response:
    await visit.service.pools.remove(visit.caller.tenant, name)
    return nothing()
