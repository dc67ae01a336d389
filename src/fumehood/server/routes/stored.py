"""Routes for what a tenant stores: images, snapshots, volumes, secrets and pools."""

from typing import Annotated

from fastapi import Path, Request
from starlette.responses import Response

from fumehood._util import tasks
from fumehood.model.policy import Secret
from fumehood.model.values import ImageInfo, Snapshot, Volume
from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, Context, Storage, provide
from fumehood.server.http.listing import Paged
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.images import ImageService
from fumehood.server.services.secrets import SecretService

Images = Annotated[ImageService, provide(ImageService)]
Secrets = Annotated[SecretService, provide(SecretService)]
ImageName = Annotated[str, Path(description="An image's name. Slashes in it need no escaping.")]


@route("GET", "/images", "read", list[ImageInfo])
async def list_images(listing: Paged, caller: Auth, images: Images) -> Response:
    """List the tenant's images, and the built-in images that have been built."""
    return listing.respond(await images.all(caller))


@route("GET", "/images/{name:path}", "read", ImageInfo)
async def inspect_image(caller: Auth, images: Images, name: ImageName) -> Response:
    return json_response(await images.inspect(caller, name))


@route("POST", "/images/pull", "store", ImageInfo, status=201)
async def pull_image(ctx: Context, caller: Auth, images: Images, body: schemas.PullIn) -> Response:
    """Pull the current version of an image from its registry."""
    ctx.cancel_on_disconnect()
    return json_response(await images.pull(caller, body.name), 201)


@route("POST", "/images/build", "store", ImageInfo, status=201)
async def build_image(ctx: Context, caller: Auth, images: Images, body: schemas.BuildIn) -> Response:
    """Run the build steps in a sandbox, and store the result as the image `name`."""
    ctx.cancel_on_disconnect()
    return json_response(await images.build(caller, body, body.name, cache=body.cache), 201)


@route("PUT", "/images/{name:path}", "store", ImageInfo, status=201, takes_bytes=True)
async def import_image(
    ctx: Context, caller: Auth, images: Images, request: Request, name: ImageName, select: str | None = None
) -> Response:
    """Import an image. The body is an OCI or `docker save` archive, a root filesystem tarball or an ext4 disk."""
    return json_response(await images.import_archive(caller, name, ctx.upload(request), select), 201)


@route("DELETE", "/images/{name:path}", "store")
async def remove_image(caller: Auth, images: Images, name: ImageName) -> None:
    """Remove an image. The sandboxes, snapshots and images that were made from it keep working."""
    await images.remove(caller, name)


@route("GET", "/snapshots", "read", list[Snapshot])
async def list_snapshots(listing: Paged, caller: Auth, storage: Storage) -> Response:
    return listing.respond(await tasks.in_thread(storage.saved(caller).snapshots))


@route("GET", "/snapshots/{name}", "read", Snapshot)
async def describe_snapshot(caller: Auth, storage: Storage, name: str) -> Response:
    return json_response(await storage.find_snapshot(caller, name))


@route("DELETE", "/snapshots/{name}", "store")
async def remove_snapshot(caller: Auth, storage: Storage, name: str) -> None:
    await storage.saved(caller).remove_snapshot(name)


@route("GET", "/volumes", "read", list[Volume])
async def list_volumes(listing: Paged, caller: Auth, storage: Storage) -> Response:
    """List the volumes. A volume is created when a sandbox first mounts it."""
    return listing.respond(await tasks.in_thread(storage.saved(caller).volumes))


@route("DELETE", "/volumes/{name}", "store")
async def remove_volume(caller: Auth, storage: Storage, name: str) -> None:
    await storage.saved(caller).remove_volume(name)


@route("GET", "/secrets", "read", list[schemas.SecretOut])
async def list_secrets(listing: Paged, caller: Auth, secrets: Secrets) -> Response:
    """List the stored secrets. No route returns a secret's value."""
    return listing.respond(secrets.describe_all(caller))


@route("GET", "/secrets/{name}", "read", schemas.SecretOut)
async def describe_secret(caller: Auth, secrets: Secrets, name: str) -> Response:
    return json_response(secrets.describe(caller, name))


@route("PUT", "/secrets/{name}", "store", schemas.SecretOut)
async def set_secret(caller: Auth, secrets: Secrets, name: str, body: schemas.SecretIn) -> Response:
    """Store a secret for network policies to name. A sandbox keeps the old value until its network is set again."""
    await secrets.set(caller, name, Secret(body.env, body.value, body.hosts))
    return json_response(secrets.describe(caller, name))


@route("DELETE", "/secrets/{name}", "store")
async def remove_secret(caller: Auth, secrets: Secrets, name: str) -> None:
    await secrets.remove(caller, name)


@route("GET", "/pools", "read", list[schemas.PoolOut])
async def list_pools(listing: Paged, caller: Auth, images: Images) -> Response:
    return listing.respond([each.describe() for each in images.pools(caller)])


@route("PUT", "/pools/{name:path}", "run", schemas.PoolOut)
async def set_pool(caller: Auth, images: Images, name: ImageName, body: schemas.PoolIn) -> Response:
    """Keep sandboxes of an image ready. Any run or new sandbox with matching options takes one from the pool."""
    return json_response((await images.set_pool(caller, name, body)).describe())


@route("DELETE", "/pools/{name:path}", "run")
async def remove_pool(caller: Auth, images: Images, name: ImageName) -> None:
    await images.remove_pool(caller, name)
