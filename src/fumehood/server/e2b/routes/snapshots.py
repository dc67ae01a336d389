"""Snapshots. They are the server's own, with a record of where each came from."""

from typing import Annotated

from fastapi import Query
from starlette.responses import Response

from fumehood.catalog.saved_data import SavedData
from fumehood.model.encoding import Fields
from fumehood.model.values import Snapshot
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server.e2b import bodies, templates
from fumehood.server.e2b.bodies import Limit, Next
from fumehood.server.e2b.routes.sandboxes import ONE, Living, WithMemory
from fumehood.server.e2b.routes.table import route
from fumehood.server.http.responses import reply
from fumehood.server.routes.table import Visiting


class Take(WithMemory):
    name: str | None = None


def _plain(name: str) -> str:
    return name.removesuffix(f":{templates.DEFAULT_TAG}")


def _described(snapshot: Snapshot) -> Fields:
    return {"snapshotID": snapshot.name, "names": [snapshot.name]}


@route("POST", f"{ONE}/snapshots", "store")
async def take(visit: Visiting, hosted: Living, body: Take) -> Response:
    visit.caller.require("run")
    body.check()
    controller, things = await hosted.awake(), visit.service.e2b
    snapshot = await Sandbox._around(controller).snapshot(_plain(body.name) if body.name else None)
    for gone in things.of(hosted.tenant, "snapshot").keys() - {e.name for e in SavedData(visit.settings).snapshots()}:
        await things.remove(hosted.tenant, "snapshot", gone)
    record = {"name": snapshot.name, "sandbox": hosted.id, "env": dict(controller.settings.env)}
    await things.put(hosted.tenant, "snapshot", record)
    return reply(_described(snapshot), 201)


@route("GET", "/snapshots", "read")
async def list_snapshots(
    visit: Visiting,
    sandbox: Annotated[str, Query(alias="sandboxID")] = "",
    name: str = "",
    limit: Limit = 100,
    after: Next = "",
) -> Response:
    records = visit.service.e2b.of(visit.caller.tenant, "snapshot")
    found = (
        each
        for each in SavedData(visit.settings).snapshots()
        if _plain(name) in ("", each.name) and sandbox in ("", records.get(each.name, {}).get("sandbox"))
    )
    return bodies.page(found, lambda each: each.name, _described, limit, after)
