"""The routes for volumes."""

from contextlib import suppress

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.server.docker import bodies, mounts
from fumehood.server.docker.errors import refused
from fumehood.server.docker.routes.table import Call, route


@route("GET", "/volumes")
async def list_volumes(call: Call) -> Fields:
    found = await call.engine.volumes.matching(call.filters(("name", "label", "driver", "dangling")))
    return {"Volumes": list(map(call.engine.volumes.describe, found)), "Warnings": None}


@route("POST", "/volumes/create", 201)
async def create(call: Call) -> Fields:
    if (given := await call.body(bodies.VolumeCreate)).driver not in ("", "local"):
        raise refused(f"the volume driver {given.driver!r:.80}", "Use local.")
    return call.engine.volumes.describe(await call.engine.volumes.create(given.name, given.labels))


@route("POST", "/volumes/prune")
async def prune(call: Call) -> Fields:
    """Unlike old releases of Docker, this never takes a named volume unless it is asked to."""
    filters, removed, size = call.filters(("label", "label!", "all")), [], 0
    for entry in await call.engine.volumes.matching(filters):
        if filters.is_true("all") or mounts.has_generated_name(entry.path.name):
            with suppress(Conflict, NotFound):
                tree_bytes = entry.tree_bytes
                await call.engine.volumes.remove(entry.path.name)
                removed.append(entry.path.name)
                size += tree_bytes
    return {"VolumesDeleted": removed, "SpaceReclaimed": size}


@route("GET", "/volumes/{name}")
async def inspect(call: Call) -> Fields:
    return call.engine.volumes.describe(call.engine.volumes.find(call.name))


@route("DELETE", "/volumes/{name}", 204)
async def remove(call: Call) -> None:
    with suppress(*[NotFound] * call.flag("force")):
        await call.engine.volumes.remove(call.name)
