"""A sandbox's life."""

import dataclasses
import hashlib
import itertools
import time
from contextlib import nullcontext
from datetime import datetime
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, unquote

from fastapi import Depends, Header, Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.model.values import Volume
from fumehood.server.e2b import bodies, entries, networks, templates, tokens
from fumehood.server.e2b.bodies import Body, Limit, Metadata, Next, Timeout, unsupported, when
from fumehood.server.e2b.inside import Inside
from fumehood.server.e2b.routes.table import route
from fumehood.server.http import port_proxy
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Owned, Visiting
from fumehood.server.sandboxes.record import SandboxRecord, Terms
from fumehood.server.schemas import MountIn

ONE = "/sandboxes/{sandbox}"

_ENVD_VERSION = "0.6.4"  # The SDKs choose what to ask for by this.
_USUAL_TIMEOUT = 300
_MAX_KEYS = 16


async def _living(hosted: Owned) -> SandboxRecord:
    if hosted.status == "closed":
        raise NotFound(f"the sandbox {hosted.id} was not found, since {hosted.describe()['reason']}")
    return hosted


Living = Annotated[SandboxRecord, Depends(_living)]


class _Enabled(Body):
    enabled: bool


class _VolumeMount(Body):
    name: str
    path: str


class Create(Body):
    template: str = Field("base", alias="templateID")
    timeout: Timeout = _USUAL_TIMEOUT
    cpu_count: int | None = None
    memory_mib: int | None = Field(None, alias="memoryMB")
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: _Enabled = _Enabled(enabled=False)
    secure: bool = True  # It always is.
    allow_internet_access: bool = True
    network: networks.Options = networks.Options()
    metadata: Metadata = {}
    env_vars: dict[str, str] = {}
    mcp: dict[str, Any] = {}  # The SDK itself starts the gateway, if the template has one.
    volume_mounts: list[_VolumeMount] = Field([], max_length=32)


class Timed(Body):
    timeout: Timeout = _USUAL_TIMEOUT


class WithMemory(Body):
    memory: bool = True

    def check(self) -> None:
        if not self.memory:
            raise unsupported("the option memory=false")


class Connect(Timed, WithMemory):
    pass


class Pause(WithMemory):
    require_healthy_guest: bool = True  # No other can be paused.


class Fork(Timed):
    count: int = Field(1, ge=1, le=1024)


@route("POST", "/sandboxes", "run", also_v2=True)
async def create(
    visit: Visiting, request: Request, body: Create, idempotency_key: Annotated[str, Header(max_length=256)] = ""
) -> Response:
    """It goes on if the client leaves, since a first use may have an image to build."""
    fleet, tenant, visit.is_starting = visit.service.fleet, visit.caller.tenant, True
    idempotency = [idempotency_key, hashlib.sha256(await request.body()).hexdigest()] if idempotency_key else None
    async with fleet.turn(tenant.id, "key", idempotency_key) if idempotency else nullcontext():
        hosted = (idempotency and fleet.made_with(tenant, idempotency)) or await _start(visit, body, idempotency)
    return reply(await _with_tokens(visit, request, hosted), 201)


async def _start(visit: RequestContext, body: Create, idempotency: list[str] | None) -> SandboxRecord:
    service, tenant, source = visit.service, visit.caller.tenant, templates.existing(visit, body.template)
    if not body.auto_pause_memory:
        raise unsupported("the option autoPauseMemory=false")
    given: Fields = {
        "cpus": body.cpu_count,
        "memory_mib": body.memory_mib,
        "on_expiry": "pause" if body.auto_pause else None,
    }
    given = source.options | {name: value for name, value in given.items() if value is not None}
    given["env"] = source.options.get("env", {}) | body.env_vars
    given["mounts"] = [
        MountIn.model_construct(volume=each.name, target=each.path, read_only=False) for each in body.volume_mounts
    ]
    # It is also what each waking gets.
    lifetime = given["lifetime"] = max(body.timeout, _USUAL_TIMEOUT if body.auto_resume.enabled else 1)
    options = body.network
    options.allow_internet_access &= body.allow_internet_access
    settings = service.plans.settings_for(tenant, given, is_operator=False)
    settings = dataclasses.replace(settings, network=networks.translate(service, tenant, options))
    assert visit.key is not None
    known = {"template": source.id, "alias": source.alias, "keys": [visit.key.id], "network": _fields(options)}
    terms = Terms(None, body.metadata, body.auto_resume.enabled, durable=True, idempotency=idempotency, e2b=known)
    hosted = await service.fleet.start(
        tenant, service.fleet.plan(tenant, settings, source.snapshot, is_32_bit=False), terms
    )
    if lifetime != body.timeout:
        await _end_in(hosted, body.timeout)
    return hosted


def _fields(options: Body) -> Fields:
    return options.model_dump(by_alias=True, exclude_defaults=True)


async def _end_in(hosted: SandboxRecord, seconds: int) -> None:
    hosted.controller._check_running()
    hosted.controller.expiry.end_at(time.time() + seconds)
    await hosted.changed()


def _named(hosted: SandboxRecord) -> Fields:
    known = hosted.terms.e2b
    fields = {"sandboxID": hosted.id, "templateID": known.get("template") or hosted.terms.shape["image"]}
    fields |= {"cpuCount": hosted.terms.shape["cpus"], "memoryMB": hosted.terms.shape["memory_mib"]}
    fields |= {"alias": known["alias"]} if known.get("alias") else {}
    return fields | {"clientID": "fumehood", "envdVersion": _ENVD_VERSION}


async def _with_tokens(visit: RequestContext, request: Request, hosted: SandboxRecord) -> Fields:
    assert visit.key is not None
    visit.about["sandbox"] = hosted.id
    if visit.key.id not in (keys := hosted.terms.e2b.get("keys", [])):
        hosted.terms.e2b["keys"] = [*keys, visit.key.id][-_MAX_KEYS:]
        await hosted.save()
    domain = f"{tokens.give(visit, 'host', hosted.id)}.{port_proxy.origin_of(visit, request, visit.service.port)[1]}"
    access = {"envdAccessToken": tokens.give(visit, "access", hosted.id), "domain": domain}
    return _named(hosted) | access | {"trafficAccessToken": tokens.give(visit, "traffic", hosted.id)}


def _details(hosted: SandboxRecord) -> Fields:
    """With no token, and with no header of a rule's, since a key that may only read gets this too."""
    terms, settings, network = hosted.terms, hosted.controller.settings, dict(hosted.terms.e2b.get("network", {}))
    fields = {"startedAt": when(terms.created), "endAt": when(round(hosted.controller.expiry.deadline or time.time()))}
    fields |= {"state": hosted.status}
    network.pop("rules", None)
    mounts = [{"name": e.source.name, "path": e.target} for e in settings.mounts if isinstance(e.source, Volume)]
    return (
        _named(hosted)
        | fields
        | {
            "diskSizeMB": settings.disk_mib,
            "metadata": terms.labels,
            "allowInternetAccess": network.pop("allowInternetAccess", settings.network is not None),
            "network": network,
            "lifecycle": {"autoResume": terms.wake, "onTimeout": "pause" if settings.on_expiry == "pause" else "kill"},
            "volumeMounts": mounts,
            "pausedRetentionSeconds": None,
            "expiresAt": None,
        }
    )


@route("GET", "/sandboxes", "read", also_v2=True)
async def list_sandboxes(
    visit: Visiting,
    metadata: str = "",
    state: Annotated[list[str], Query()] = [],  # noqa: B006
    order: Literal["asc", "desc"] = "desc",
    started_after: Annotated[datetime | None, Query(alias="startedAfter")] = None,
    template: str = "",
    limit: Limit = 100,
    after: Next = "",
) -> Response:
    labels = {unquote(name): unquote(value) for name, value in parse_qsl(metadata, keep_blank_values=True)}
    states = {each for given in state for each in given.split(",")} or {"running", "paused"}

    def is_wanted(hosted: SandboxRecord) -> bool:
        terms, known = hosted.terms, _named(hosted)
        return (
            terms.durable
            and hosted.status in states - {"closed"}
            and labels.items() <= terms.labels.items()
            and (not template or template in (known["templateID"], known.get("alias")))
            and (not started_after or terms.created + 1e-3 >= started_after.timestamp())
        )

    found = filter(is_wanted, visit.service.fleet.of(visit.caller.tenant))
    return bodies.page(found, lambda each: each.position, _details, limit, after, backwards=order == "desc")


@route("GET", ONE, "read")
async def describe(hosted: Living) -> Response:
    return reply(_details(hosted))


@route("DELETE", ONE, "run")
async def kill(visit: Visiting, hosted: Living) -> Response:
    await visit.service.fleet.delete(hosted)
    return nothing()


@route("POST", f"{ONE}/connect", "run", also_v2=True)
async def connect(visit: Visiting, request: Request, hosted: Living, body: Connect) -> Response:
    """It never shortens the life of one that is running."""
    body.check()
    async with hosted.controller.between_changes():
        was_paused = hosted.status == "paused"
    if was_paused:
        await hosted.resume()
    await networks.renew(visit.service, hosted)
    deadline = hosted.controller.expiry.deadline
    if deadline and (was_paused or deadline < time.time() + body.timeout):
        await _end_in(hosted, body.timeout)
    return reply(await _with_tokens(visit, request, hosted), 201 if was_paused else 200)


@route("POST", f"{ONE}/timeout", "run")
async def set_timeout(hosted: Living, body: Timed) -> Response:
    await _end_in(hosted, body.timeout)
    return nothing()


@route("POST", f"{ONE}/pause", "run")
async def pause(hosted: Living, body: Pause | None = None) -> Response:
    (body or Pause()).check()
    if hosted.status == "paused":
        raise Conflict("the sandbox is paused already")
    await hosted.controller.pause()
    await hosted.changed()
    return nothing()


@route("POST", f"{ONE}/fork", "run")
async def fork(visit: Visiting, request: Request, hosted: Living, body: Fork) -> Response:
    """All of them, or none."""
    await networks.renew(visit.service, hosted)
    made = []
    for each in await visit.service.fleet.fork(hosted, body.count):
        await _end_in(each, body.timeout)
        made.append({"sandbox": await _with_tokens(visit, request, each)})
    visit.about["sandbox"] = hosted.id
    return reply(made, 201)


@route("PUT", f"{ONE}/network", "run")
async def set_network(visit: Visiting, hosted: Living, body: networks.Egress) -> Response:
    await (await hosted.awake()).set_network(networks.translate(visit.service, hosted.tenant, body))
    old = hosted.terms.e2b.get("network", {})
    kept = {name: old[name] for name in ("allowPublicTraffic", "maskRequestHost") if name in old}
    hosted.terms.e2b["network"] = kept | _fields(body)
    await hosted.changed()
    return nothing()


@route("GET", f"{ONE}/metrics", "read")
async def metrics(visit: Visiting, hosted: Living, start: int = 0, end: int = 1 << 62) -> Response:
    """As the host saw them. Only the guest knows how full its disk is, and only as it is now."""
    settings, used = hosted.controller.settings, 0
    if hosted.status == "running":
        async with Inside(visit, hosted, "0").mover() as mover:
            told = await entries.told(mover, {"op": "space", "cwd": "/"})
        used = said if told and type(said := told[0].get("used_bytes")) is int else 0
    fixed = {"cpuCount": settings.cpus, "memTotal": settings.memory_mib << 20, "memCache": 0}
    fixed |= {"diskUsed": used, "diskTotal": settings.disk_mib << 20}
    found = []
    for before, now in itertools.pairwise(hosted.samples):
        if start <= int(now["time"]) <= end:
            share = (now["cpu_time"] - before["cpu_time"]) / (now["time"] - before["time"]) / settings.cpus
            fields = {"timestamp": when(now["time"]), "timestampUnix": int(now["time"])}
            found.append(fixed | fields | {"cpuUsedPct": min(100.0, 100 * share), "memUsed": now["memory_bytes"]})
    return reply(found)
