"""Templates: their builds, the files for those, and their tags."""

import os
import time
import uuid
from pathlib import Path
from typing import Annotated
from weakref import WeakKeyDictionary

from fastapi import Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.catalog.saved_data import SavedData
from fumehood.images import gc
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, InvalidInput, LimitExceeded, NotFound
from fumehood.model.values import checked_name
from fumehood.server.e2b import builds, steps, templates, tokens
from fumehood.server.e2b.bodies import Body, unsupported, when
from fumehood.server.e2b.builds import Build
from fumehood.server.e2b.routes.table import route
from fumehood.server.http import port_proxy
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Visiting
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Record, Store

ONE = "/templates/{reference}"

_MAX_TAGS, _MAX_UNDER_WAY = 100, 16
_A_PAGE = 200

_builds: WeakKeyDictionary[Tenant, dict[str, Build]] = WeakKeyDictionary()


class Create(Body):
    name: str
    tags: list[str] = Field([], max_length=_MAX_TAGS)
    cpu_count: int = 1
    memory_mib: int = Field(templates.USUAL_MEMORY_MIB, alias="memoryMB")
    min_free_disk_mb: int = 0


class Assign(Body):
    target: str
    tags: list[str] = Field(max_length=_MAX_TAGS)


class Untag(Body):
    name: str
    tags: list[str]


def _checked_tags(template: Fields, tags: list[str]) -> list[str]:
    plain = [checked_name(each.removeprefix(f"{template['name']}:"), "a tag") for each in tags]
    if len({*plain, *template["tags"]}) > _MAX_TAGS:
        raise LimitExceeded(f"a template has at most {_MAX_TAGS} tags", "Remove some.")
    return plain


async def _save(visit: RequestContext, template: Fields) -> None:
    await builds.prune(template, visit.settings)
    await visit.service.e2b.put(visit.caller.tenant, "template", template)


@route("POST", "/v3/templates", "store")
async def create(visit: Visiting, body: Create) -> Response:
    name, tag = templates.split(body.name)
    template = visit.service.e2b.of(visit.caller.tenant, "template").get(checked_name(name, "a template"))
    template = template or {"id": os.urandom(10).hex(), "name": name, "tags": {}, "builds": {}}
    tags = _checked_tags(template, [*([tag] if ":" in body.name or not body.tags else []), *body.tags])
    shape = {"cpus": body.cpu_count, "memory_mib": body.memory_mib}
    shape |= {"disk_mib": body.min_free_disk_mb} if body.min_free_disk_mb > visit.settings.disk_mib else {}
    visit.service.plans.settings_for(visit.caller.tenant, shape, is_operator=False)
    identity = str(uuid.uuid4())
    template["builds"][identity] = {"status": "waiting", "shape": shape, "tags": tags, "created": time.time()}
    await _save(visit, template)
    fields = {"templateID": template["id"], "buildID": identity, "public": False}
    return reply(fields | {"names": [name], "aliases": [name], "tags": tags}, 202)


@route("GET", f"{ONE}/files/{{digest}}", "store")
async def ask_for_files(visit: Visiting, request: Request, reference: str, digest: str) -> Response:
    template = templates.own(visit, reference)
    if entry := Store.of(visit.settings).find(gc.LAYERS, steps.upload_name(digest)):
        gc.touch(entry)
    origin = f"{port_proxy.origin_of(visit, request, visit.service.port)[0]}://{request.url.netloc}"
    url = f"{origin}/templates/{template['id']}/files/{digest}?token={tokens.give(visit, 'upload', digest)}"
    return reply({"present": bool(entry), "url": url}, 201)


@route("PUT", f"{ONE}/files/{{digest}}", "store")
async def upload(visit: Visiting, request: Request, digest: str) -> Response:
    store = Store.of(visit.settings)
    visit.stream_the_body(visit.settings.max_image_bytes)

    async def receive(directory: Path) -> Record:
        with (directory / steps.UPLOAD).open("wb") as file:
            async for data in request.stream():
                file.write(data)
        return {}

    async with visit.caller.tenant.uploading:
        await store.put(gc.LAYERS, steps.upload_name(digest), receive)
    return reply({})


def _record_of(template: Fields, build: str) -> Fields:
    if not (record := template["builds"].get(build)):
        raise NotFound(f"the template {template['name']} has no such build", "Build it again.")
    return dict(record)


@route("POST", f"/v2{ONE}/builds/{{build}}", "store")
async def start(visit: Visiting, reference: str, build: str, body: steps.Recipe) -> Response:
    visit.caller.require("run")
    tenant, template = visit.caller.tenant, templates.own(visit, reference)
    if _record_of(template, build)["status"] != "waiting":
        raise Conflict("that build has been started already", "Ask for a new one.")
    if bool(body.from_image) == bool(body.from_template):
        raise InvalidInput("a build needs one of fromImage and fromTemplate", "Give one.")
    source = templates.existing(visit, body.from_template) if body.from_template else None
    if source and source.snapshot:
        raise unsupported("a snapshot as fromTemplate")
    own = _builds.setdefault(tenant, {})
    if sum(not each.has_ended for each in own.values()) >= _MAX_UNDER_WAY:
        raise LimitExceeded(f"a tenant has at most {_MAX_UNDER_WAY} builds under way", "Wait for one.")
    for ended in [name for name, each in own.items() if each.has_ended][:-_MAX_UNDER_WAY]:
        del own[ended]
    own[build], template["builds"][build]["status"] = Build(visit.service, tenant, template, build), "building"
    tenant.background.start(
        own[build].carry_out(body, source.options["image"] if source else body.from_image, visit.settings)
    )
    await visit.service.e2b.put(tenant, "template", template)
    return reply({}, 202)


@route("GET", f"{ONE}/builds/{{build}}/status", "read")
async def status(
    visit: Visiting, reference: str, build: str, offset: Annotated[int, Query(alias="logsOffset", ge=0)] = 0
) -> Response:
    template, work = templates.own(visit, reference), _builds.get(visit.caller.tenant, {}).get(build)
    record = _record_of(template, build)
    if record["status"] == "building" and (not work or work.has_ended):
        record |= {"status": "error", "reason": {"message": "the server stopped, or failed, during the build"}}
    lines = work.log[offset : offset + _A_PAGE] if work else []
    fields = {"templateID": template["id"], "buildID": build, "logs": [], "logEntries": lines}
    return reply(fields | {name: record[name] for name in ("status", "reason") if name in record})


@route("GET", "/templates/aliases/{alias:path}", "read")
async def look_up(visit: Visiting, alias: str) -> Response:
    template = visit.service.e2b.find(visit.caller.tenant, "template", alias)
    identity = template["id"] if template and template["tags"] else templates.existing(visit, alias).id
    return reply({"templateID": identity, "public": identity in templates.PROVIDED})


@route("POST", "/templates/tags", "store")
async def assign_tags(visit: Visiting, body: Assign) -> Response:
    name, tag = templates.split(body.target)
    template = templates.own(visit, name)
    build, tags = templates.build_of(template, tag), _checked_tags(template, body.tags)
    template["tags"] |= dict.fromkeys(tags, build)
    await _save(visit, template)
    return reply({"tags": tags, "buildID": build}, 201)


@route("DELETE", "/templates/tags", "store")
async def remove_tags(visit: Visiting, body: Untag) -> Response:
    template = templates.own(visit, body.name)
    template["tags"] = {tag: build for tag, build in template["tags"].items() if tag not in body.tags}
    await _save(visit, template)
    return nothing()


@route("GET", f"{ONE}/tags", "read")
async def list_tags(visit: Visiting, reference: str) -> Response:
    template = templates.own(visit, reference)
    made = {build: when(record["created"]) for build, record in template["builds"].items()}
    return reply([{"tag": tag, "buildID": build, "createdAt": made[build]} for tag, build in template["tags"].items()])


@route("DELETE", ONE, "store")
async def remove(visit: Visiting, reference: str) -> Response:
    """A template, or else a snapshot."""
    things, tenant, name = visit.service.e2b, visit.caller.tenant, reference.removesuffix(f":{templates.DEFAULT_TAG}")
    if template := things.find(tenant, "template", name):
        if any(not work.has_ended for build, work in _builds.get(tenant, {}).items() if build in template["builds"]):
            raise Conflict("the template is being built", "Wait for that to end.")
        await things.remove(tenant, "template", template["name"])
        await builds.prune(template | {"tags": {}}, visit.settings, keep=0)
    else:
        await SavedData(visit.settings).remove_snapshot(name)
        await things.remove(tenant, "snapshot", name)
    return nothing()
