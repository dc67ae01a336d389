"""Volumes, and their files. The host never looks into one, so that is done in a sandbox."""

import dataclasses
import posixpath
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Annotated, NamedTuple

from fastapi import Depends, Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.catalog.saved_data import SavedData
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.model.values import Volume
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.fs.trees import Mover
from fumehood.server.e2b import entries, tokens
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.routes.table import route
from fumehood.server.http import responses
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes import files
from fumehood.server.routes.table import Visiting
from fumehood.server.sandboxes.record import SandboxRecord, Terms
from fumehood.server.schemas import MountIn
from fumehood.wire.frames import Message

CONTENT = "/volumecontent/{volume}"

_OWNER = "1000:1000"  # The templates' account.
_Id = Annotated[int, Field(ge=0, lt=(1 << 32) - 1)]


class Create(Body):
    name: str


class Ownership(Body):
    uid: _Id | None = None
    gid: _Id | None = None
    mode: int | None = Field(None, ge=0, le=0o7777)


class Making(Ownership):
    path: str
    force: bool = False


async def _find(visit: Visiting, volume: str) -> Fields:
    if not (found := visit.service.e2b.find(visit.caller.tenant, "volume", volume)):
        raise NotFound(f"there is no volume {volume!r:.80}", "List the volumes to see those that there are.")
    return found


DnsCache = Annotated[Fields, Depends(_find)]


def _described(volume: Fields) -> Fields:
    return {"volumeID": volume["id"], "name": volume["name"]}


@route("POST", "/volumes", "store")
async def create(visit: Visiting, body: Create) -> Response:
    """One of that name that was made in another way keeps its files."""
    if Volume(body.name).name in visit.service.e2b.of(visit.caller.tenant, "volume"):
        raise Conflict(f"there is a volume named {body.name!r} already", "Connect to it, or choose another name.")
    await visit.service.e2b.put(visit.caller.tenant, "volume", volume := {"id": str(uuid.uuid4()), "name": body.name})
    return reply(_described(volume) | {"token": tokens.give(visit, "volume", volume["id"])}, 201)


@route("GET", "/volumes", "read")
async def list_volumes(visit: Visiting) -> Response:
    return reply(list(map(_described, visit.service.e2b.of(visit.caller.tenant, "volume").values())))


@route("GET", "/volumes/{volume}", "read")
async def describe(visit: Visiting, found: DnsCache) -> Response:
    """The token has the scopes of its key."""
    return reply(_described(found) | {"token": tokens.give(visit, "volume", found["id"])})


@route("DELETE", "/volumes/{volume}", "store")
async def remove(visit: Visiting, found: DnsCache) -> Response:
    with suppress(NotFound):
        await SavedData(visit.settings).remove_volume(found["name"])
    await visit.service.e2b.remove(visit.caller.tenant, "volume", found["name"])
    return nothing()


class _Opened(NamedTuple):
    """With `where`, a request has the volume for its root."""

    mover: Mover
    where: Message
    path: str

    async def ask(self, operation: str, stdin: AsyncIterator[bytes] | None = None, **more: object) -> None:
        await self.mover.ask({"op": operation, "path": self.path, **self.where, **more}, stdin=stdin)

    async def entry(self, path: str | None = None) -> entries.Entry | None:
        return await entries.perhaps_at(self.mover, path or self.path, self.where)

    async def described(self, changes: Ownership | None = None) -> Fields:
        if changes and (given := changes.model_dump(include={"uid", "gid", "mode"}, exclude_none=True)):
            await self.ask("change", **given)
        return (await entries.at(self.mover, self.path, self.where)).for_a_volume()


def _writer_of(visit: RequestContext, name: str) -> tuple[SandboxRecord, str] | None:
    for hosted in visit.service.fleet.of(visit.caller.tenant):
        for mount in hosted.controller.settings.mounts if hosted.status == "running" else ():
            if mount.source == Volume(name) and not mount.read_only:
                return hosted, mount.target
    return None


@asynccontextmanager
async def _opened(visit: RequestContext, volume: Fields, path: str, *, to_write: bool) -> AsyncIterator[_Opened]:
    """In the sandbox that is writing it, or else in one that is made for this. A change is saved before it is told."""
    visit.caller.require("run")
    path = posixpath.normpath("/" + inputs.guest_path(path or "/", "a path in the volume", normalize=False).lstrip("/"))
    fleet, tenant, name = visit.service.fleet, visit.caller.tenant, volume["name"]
    async with fleet.turn(tenant.id, "volume", name):
        if not (place := (writer := _writer_of(visit, name))):
            given = {"mounts": [MountIn(volume=name, target="/volume", read_only=not to_write)], "user": _OWNER}
            plan = fleet.plan(
                tenant, visit.service.plans.settings_for(tenant, given, is_operator=False), None, is_32_bit=False
            )
            place = await fleet.start(tenant, plan, Terms(is_sealed=True)), "/volume"
        hosted, top = place
        try:
            async with hosted.use() as guest:
                mover = Mover(guest, dataclasses.replace(hosted.controller.settings, user=_OWNER))
                yield _Opened(mover, {"cwd": top, "confined": True}, path)
            if to_write:
                await hosted.controller.save_volumes()
        finally:
            if not writer:
                await fleet.delete(hosted, force=True)


@route("GET", f"{CONTENT}/path", "store")
async def stat(visit: Visiting, found: DnsCache, path: str) -> Response:
    async with _opened(visit, found, path, to_write=False) as opened:
        return reply(await opened.described())


@route("PATCH", f"{CONTENT}/path", "store")
async def change(visit: Visiting, found: DnsCache, path: str, body: Ownership) -> Response:
    async with _opened(visit, found, path, to_write=True) as opened:
        return reply(await opened.described(body))


@route("DELETE", f"{CONTENT}/path", "store")
async def remove_path(visit: Visiting, found: DnsCache, path: str) -> Response:
    async with _opened(visit, found, path, to_write=True) as opened:
        await (opened.ask("empty", paths=["/"]) if opened.path == "/" else opened.ask("remove", recursive=True))
    return nothing()


@route("GET", f"{CONTENT}/dir", "store")
async def list_directory(
    visit: Visiting, found: DnsCache, path: str, depth: Annotated[int, Query(ge=1)] = 1
) -> Response:
    async with _opened(visit, found, path, to_write=False) as opened:
        below = await entries.below(opened.mover, opened.path, depth, opened.where)
    return reply([each.for_a_volume() for each in below])


@route("POST", f"{CONTENT}/dir", "store")
async def make_directory(visit: Visiting, found: DnsCache, request: Request) -> Response:
    making = Making.parse(dict(request.query_params))
    async with _opened(visit, found, making.path, to_write=True) as opened:
        await _check_the_way(opened, making)
        await opened.ask("mkdir")
        return reply(await opened.described(making), 201)


@route("PUT", f"{CONTENT}/file", "store")
async def write(visit: Visiting, found: DnsCache, request: Request) -> Response:
    making = Making.parse(dict(request.query_params))
    visit.stream_the_body(visit.settings.disk_mib << 20)
    async with _opened(visit, found, making.path, to_write=True) as opened:
        await _check_the_way(opened, making)
        await opened.ask("write", request.stream(), mode=None, append=False)
        return reply(await opened.described(making), 201)


async def _check_the_way(opened: _Opened, making: Making) -> None:
    if not making.force and await opened.entry():
        raise Conflict(f"{opened.path} is there already", "Add force.")
    if not making.force and not await opened.entry(parent := posixpath.dirname(opened.path)):
        raise NotFound(f"there is no directory {parent}", "Make it, or add force.")


@route("GET", f"{CONTENT}/file", "store")
async def read(visit: Visiting, found: DnsCache, path: str) -> Response:
    visit.end_with_its_client()

    async def produce(write: responses.Write) -> None:
        async with _opened(visit, found, path, to_write=False) as opened:
            await files.pour(opened.mover, {"path": opened.path, **opened.where}, write)

    return responses.Stream(produce, "application/octet-stream")
