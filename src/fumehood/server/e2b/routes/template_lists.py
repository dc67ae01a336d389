"""Routes that list and describe a tenant's templates and their builds."""

from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.server.e2b import bodies
from fumehood.server.e2b.bodies import ENVD_VERSION, Limit, Next, timestamp
from fumehood.server.e2b.routes.table import Templates, route
from fumehood.server.e2b.routes.templates import ONE
from fumehood.server.e2b.templates import DEFAULT_TAG
from fumehood.server.http.dependencies import Auth
from fumehood.server.http.responses import json_response

# What is shown for a template that has never had a build that is still kept.
_NO_BUILD = {"buildID": "", "cpuCount": 0, "memoryMB": 0, "diskSizeMB": 0, "envdVersion": ENVD_VERSION}


def _describe_build(template: Fields, build_id: str, record: Fields) -> Fields:
    shape, finished = record["shape"], record.get("finished")
    fields = {"buildID": build_id, "status": record["status"], "envdVersion": ENVD_VERSION}
    fields |= {"cpuCount": shape["cpus"], "memoryMB": shape["memory_mib"], "diskSizeMB": shape["disk_mib"]}
    fields |= {"createdAt": timestamp(record["created"]), "updatedAt": timestamp(finished or record["created"])}
    fields |= {"finishedAt": timestamp(finished)} if finished else {}
    return fields | {"tags": [tag for tag, each in template["tags"].items() if each == build_id]}


def _describe(template: Fields, builds: dict[str, Fields]) -> Fields:
    """Describe a template in a way that suits each version of the API. Earlier releases kept no counts or times."""
    described = {build_id: _describe_build(template, build_id, record) for build_id, record in builds.items()}
    default = described.get(default_id := template["tags"].get(DEFAULT_TAG))
    for_default = [
        each for name, each in described.items() if name == default_id or DEFAULT_TAG in builds[name]["tags"]
    ]
    ready = [each for each in described.values() if each["status"] == "ready"]
    shown = default or (ready or [_NO_BUILD, *described.values()])[-1]
    times = [record[name] for record in builds.values() for name in ("created", "finished") if name in record]
    fields = {name: shown[name] for name in _NO_BUILD} | ({"defaultBuild": default} if default else {})
    return fields | {
        "templateID": template["id"],
        "names": [template["name"]],
        "aliases": [template["name"]],
        "public": False,
        "isDefault": False,
        "buildStatus": (for_default or [shown])[-1].get("status", "waiting"),
        "buildCount": template.get("count", len(builds)),
        "spawnCount": template.get("uses", 0),
        "lastSpawnedAt": timestamp(template["used"]) if "used" in template else None,
        "createdBy": None,
        "createdAt": timestamp(template.get("created") or min(times, default=0)),
        "updatedAt": timestamp(max([template.get("updated", 0), *times])),
    }


@route("GET", "/templates", "read")
async def list_all(caller: Auth, templates: Templates) -> Response:
    return json_response([_describe(each, templates.builds(caller, each)) for each in templates.all(caller)])


@route("GET", "/v2/templates", "read")
async def list_page(caller: Auth, templates: Templates, limit: Limit = 100, after: Next = "") -> Response:
    def describe(template: Fields) -> Fields:
        return _describe(template, templates.builds(caller, template))

    return bodies.page(templates.all(caller), lambda each: each["name"], describe, limit, after)


@route("GET", ONE, "read")
@route("GET", f"/v2{ONE}", "read")
async def describe_template(caller: Auth, templates: Templates, reference: str) -> Response:
    builds = templates.builds(caller, template := templates.find(caller, reference))
    newest_first = [_describe_build(template, *each) for each in reversed(builds.items())]
    return json_response(_describe(template, builds) | {"builds": newest_first})


@route("GET", f"{ONE}/builds", "read")
async def list_builds(
    caller: Auth,
    templates: Templates,
    reference: str,
    statuses: str = "",
    tags: str = "",
    limit: Limit = 100,
    after: Next = "",
) -> Response:
    builds = templates.builds(caller, template := templates.find(caller, reference))
    found = [_describe_build(template, *each) for each in builds.items()]
    found = [each for each in found if not statuses or each["status"] in statuses.split(",")]
    found = [each for each in found if not tags or set(each["tags"]) & set(tags.split(","))]
    return bodies.page(found, lambda each: each["createdAt"] + each["buildID"], dict, limit, after, backwards=True)
