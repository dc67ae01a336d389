"""Routes for E2B's volumes and their files."""

from typing import Annotated

from fastapi import Depends, Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.server.e2b import entries
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.routes.table import Tokens, route
from fumehood.server.e2b.volumes import E2BVolumeService
from fumehood.server.http import responses
from fumehood.server.http.dependencies import Auth, Context, Storage, provide
from fumehood.server.http.queries import FilePath, exact
from fumehood.server.http.responses import json_response

CONTENT = "/volumecontent/{volume}"

Volumes = Annotated[E2BVolumeService, provide(E2BVolumeService)]

_Id = Annotated[int, Field(ge=0, lt=(1 << 32) - 1)]


class Create(Body):
    name: str


class Ownership(Body):
    uid: _Id | None = None
    gid: _Id | None = None
    mode: int | None = Field(None, ge=0, le=0o7777)

    def changes(self) -> Fields:
        return self.model_dump(include={"uid", "gid", "mode"}, exclude_none=True)


class NewFile(Ownership):
    path: str
    force: bool = False


async def _own_volume(caller: Auth, volumes: Volumes, volume: str) -> Fields:
    return volumes.find(caller, volume)


OwnVolume = Annotated[Fields, Depends(_own_volume)]


def _describe(volume: Fields) -> Fields:
    return {"volumeID": volume["id"], "name": volume["name"]}


@route("POST", "/volumes", "store")
async def create(caller: Auth, volumes: Volumes, tokens: Tokens, body: Create) -> Response:
    volume = await volumes.create(caller, body.name)
    return json_response(_describe(volume) | {"token": tokens.issue(caller, "volume", volume["id"])}, 201)


@route("GET", "/volumes", "read")
async def list_volumes(caller: Auth, volumes: Volumes) -> Response:
    return json_response(list(map(_describe, volumes.all(caller))))


@route("GET", "/volumes/{volume}", "read")
async def describe(caller: Auth, tokens: Tokens, volume: OwnVolume) -> Response:
    """Describe a volume. Its token has only the scopes of the caller's key."""
    return json_response(_describe(volume) | {"token": tokens.issue(caller, "volume", volume["id"])})


@route("DELETE", "/volumes/{volume}", "store")
async def remove(caller: Auth, volumes: Volumes, volume: OwnVolume) -> None:
    await volumes.remove(caller, volume)


@route("GET", f"{CONTENT}/path", "store")
async def stat(caller: Auth, volumes: Volumes, volume: OwnVolume, path: FilePath) -> Response:
    async with volumes.open(caller, volume, path, to_write=False) as file:
        return json_response(await file.describe())


@route("PATCH", f"{CONTENT}/path", "store")
async def change(caller: Auth, volumes: Volumes, volume: OwnVolume, path: FilePath, body: Ownership) -> Response:
    async with volumes.open(caller, volume, path, to_write=True) as file:
        return json_response(await file.describe(body.changes()))


@route("DELETE", f"{CONTENT}/path", "store")
async def remove_path(caller: Auth, volumes: Volumes, volume: OwnVolume, path: FilePath) -> None:
    async with volumes.open(caller, volume, path, to_write=True) as file:
        await (file.files.empty(["/"]) if file.path == "/" else file.files.remove(file.path, recursive=True))


@route("GET", f"{CONTENT}/dir", "store")
async def list_directory(
    caller: Auth, volumes: Volumes, volume: OwnVolume, path: FilePath, depth: Annotated[int, Query(ge=1)] = 1
) -> Response:
    async with volumes.open(caller, volume, path, to_write=False) as file:
        found = await file.files.entries(file.path, depth, entries.PREFIX)
    return json_response(list(map(entries.for_volume, found)))


@route("POST", f"{CONTENT}/dir", "store")
async def make_directory(caller: Auth, volumes: Volumes, volume: OwnVolume, request: Request) -> Response:
    new = NewFile.parse(exact(request))
    async with volumes.open(caller, volume, new.path, to_write=True) as file:
        if not new.force:
            await file.check_creatable()
        await file.files.mkdir(file.path)
        return json_response(await file.describe(new.changes()), 201)


@route("PUT", f"{CONTENT}/file", "store")
async def write(
    ctx: Context, caller: Auth, volumes: Volumes, storage: Storage, volume: OwnVolume, request: Request
) -> Response:
    new = NewFile.parse(exact(request))
    ctx.stream_body(storage.max_volume_bytes())
    async with volumes.open(caller, volume, new.path, to_write=True) as file:
        if not new.force:
            await file.check_creatable()
        await file.files.write(file.path, request.stream())
        return json_response(await file.describe(new.changes()), 201)


@route("GET", f"{CONTENT}/file", "store")
async def read(ctx: Context, caller: Auth, volumes: Volumes, volume: OwnVolume, path: FilePath) -> Response:
    ctx.cancel_on_disconnect()

    async def produce(write: responses.Write) -> None:
        async with volumes.open(caller, volume, path, to_write=False) as file:
            await file.files.read_into(file.path, write)

    return responses.Stream(produce, "application/octet-stream")
