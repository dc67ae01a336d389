"""Routes for E2B's templates, with their builds, uploads and tags."""

from typing import Annotated

from fastapi import Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.server.e2b import steps
from fumehood.server.e2b.bodies import Body, timestamp
from fumehood.server.e2b.routes.table import Templates, Tokens, route
from fumehood.server.e2b.templates import BUILT_IN, DEFAULT_MEMORY_MIB, MAX_TAGS, without_default_tag
from fumehood.server.http.dependencies import Auth, Context, Urls
from fumehood.server.http.responses import json_response

ONE = "/templates/{reference}"

_LOG_PAGE = 200


class Create(Body):
    name: str
    tags: list[str] = Field([], max_length=MAX_TAGS)
    cpu_count: int | None = None
    memory_mib: int = Field(DEFAULT_MEMORY_MIB, alias="memoryMB")
    min_free_disk_mb: int = 0


class Assign(Body):
    target: str
    tags: list[str] = Field(max_length=MAX_TAGS)


class Untag(Body):
    name: str
    tags: list[str]


@route("POST", "/v3/templates", "store")
async def create(caller: Auth, templates: Templates, body: Create) -> Response:
    # A count that nobody asked for would rule out gVisor on a server that has no cgroups.
    shape = {"memory_mib": body.memory_mib} | ({} if body.cpu_count is None else {"cpus": body.cpu_count})
    template, build_id, tags = await templates.add_build(caller, body.name, body.tags, shape, body.min_free_disk_mb)
    fields = {"templateID": template["id"], "buildID": build_id, "public": False}
    return json_response(fields | {"names": [template["name"]], "aliases": [template["name"]], "tags": tags}, 202)


@route("GET", f"{ONE}/files/{{digest}}", "store")
async def get_upload_url(
    caller: Auth, templates: Templates, tokens: Tokens, urls: Urls, request: Request, reference: str, digest: str
) -> Response:
    template, is_present = templates.find(caller, reference), templates.has_upload(caller, digest)
    origin = f"{urls.origin(caller, request)[0]}://{request.url.netloc}"
    url = f"{origin}/templates/{template['id']}/files/{digest}?token={tokens.issue(caller, 'upload', digest)}"
    return json_response({"present": is_present, "url": url}, 201)


@route("PUT", f"{ONE}/files/{{digest}}", "store")
async def upload(ctx: Context, caller: Auth, templates: Templates, request: Request, digest: str) -> Response:
    await templates.add_upload(caller, digest, ctx.upload(request))
    return json_response({})


@route("POST", f"/v2{ONE}/builds/{{build}}", "store")
async def start(caller: Auth, templates: Templates, reference: str, build: str, body: steps.Recipe) -> Response:
    await templates.start_build(caller, reference, build, body)
    return json_response({}, 202)


@route("GET", f"{ONE}/builds/{{build}}/status", "read")
async def status(
    caller: Auth,
    templates: Templates,
    reference: str,
    build: str,
    at: Annotated[int, Query(alias="logsOffset", ge=0)] = 0,
) -> Response:
    record, log = templates.build_status(caller, template := templates.find(caller, reference), build)
    fields = {"templateID": template["id"], "buildID": build, "logs": [], "logEntries": log[at : at + _LOG_PAGE]}
    return json_response(fields | {name: record[name] for name in ("status", "reason") if name in record})


@route("GET", "/templates/aliases/{alias:path}", "read")
async def look_up(caller: Auth, templates: Templates, alias: str) -> Response:
    template_id = templates.id_of(caller, alias)
    return json_response({"templateID": template_id, "public": template_id in BUILT_IN})


@route("POST", "/templates/tags", "store")
async def assign_tags(caller: Auth, templates: Templates, body: Assign) -> Response:
    build_id, tags = await templates.add_tags(caller, body.target, body.tags)
    return json_response({"tags": tags, "buildID": build_id}, 201)


@route("DELETE", "/templates/tags", "store")
async def remove_tags(caller: Auth, templates: Templates, body: Untag) -> None:
    await templates.remove_tags(caller, body.name, body.tags)


@route("GET", f"{ONE}/tags", "read")
async def list_tags(caller: Auth, templates: Templates, reference: str) -> Response:
    template = templates.find(caller, reference)
    created = {build: timestamp(record["created"]) for build, record in template["builds"].items()}
    tags = template["tags"].items()
    return json_response([{"tag": tag, "buildID": build, "createdAt": created[build]} for tag, build in tags])


@route("DELETE", ONE, "store")
async def remove(caller: Auth, templates: Templates, reference: str) -> None:
    await templates.remove(caller, without_default_tag(reference))
