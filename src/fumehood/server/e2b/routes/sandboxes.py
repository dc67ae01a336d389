"""Routes for the lifecycle of E2B's sandboxes, and for their snapshots."""

import hashlib
import itertools
import time
from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import parse_qsl, unquote

from fastapi import Depends, Header, Query, Request
from pydantic import Field
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound
from fumehood.model.values import Snapshot, Volume
from fumehood.server.e2b import bodies, networks
from fumehood.server.e2b.bodies import ENVD_VERSION, Body, Limit, Next, Timeout, timestamp
from fumehood.server.e2b.routes.table import Templates, Tokens, route
from fumehood.server.e2b.sandboxes import DEFAULT_TIMEOUT, E2BSandboxService, NewSandbox
from fumehood.server.e2b.templates import without_default_tag
from fumehood.server.http.dependencies import Auth, OwnSandbox, Sandboxes, Urls, provide
from fumehood.server.http.responses import json_response
from fumehood.server.sandboxes.record import SandboxRecord

ONE = "/sandboxes/{sandbox}"


async def _live_sandbox(sandbox: OwnSandbox) -> SandboxRecord:
    if sandbox.status == "closed":
        raise NotFound(f"the sandbox {sandbox.id} was not found, since {sandbox.describe()['reason']}")
    return sandbox


LiveSandbox = Annotated[SandboxRecord, Depends(_live_sandbox)]
Lifecycle = Annotated[E2BSandboxService, provide(E2BSandboxService)]
WithTokens = Callable[[SandboxRecord], Awaitable[Fields]]


async def _with_tokens(caller: Auth, lifecycle: Lifecycle, tokens: Tokens, urls: Urls, request: Request) -> WithTokens:
    async def describe(sandbox: SandboxRecord) -> Fields:
        await lifecycle.remember_key(caller, sandbox)
        return _summary(sandbox) | {
            "envdAccessToken": tokens.issue(caller, "access", sandbox.id),
            "domain": f"{tokens.issue(caller, 'host', sandbox.id)}.{urls.origin(caller, request)[1]}",
            "trafficAccessToken": tokens.issue(caller, "traffic", sandbox.id),
        }

    return describe


# Describes a sandbox with the tokens that let the caller connect to it.
Describe = Annotated[WithTokens, Depends(_with_tokens)]


class Timed(Body):
    timeout: Timeout = DEFAULT_TIMEOUT


class WithMemory(Body):
    memory: bool = True


class Connect(Timed, WithMemory):
    pass


class Pause(WithMemory):
    require_healthy_guest: bool = True  # Only a healthy guest can be paused anyway.


class Fork(Timed):
    count: int = Field(1, ge=1, le=1024)


class TakeSnapshot(WithMemory):
    name: str | None = None


def _summary(sandbox: SandboxRecord) -> Fields:
    state, shape = sandbox.meta.e2b, sandbox.meta.shape
    fields = {"sandboxID": sandbox.id, "templateID": state.get("template") or shape["image"]}
    fields |= {"cpuCount": shape["cpus"], "memoryMB": shape["memory_mib"]}
    fields |= {"alias": state["alias"]} if state.get("alias") else {}
    return fields | {"clientID": "fumehood", "envdVersion": ENVD_VERSION}


def _details(sandbox: SandboxRecord) -> Fields:
    """Describe a sandbox without its tokens or its rules' headers, since a read-only key sees this too."""
    meta, options, network = sandbox.meta, sandbox.controller.options, dict(sandbox.meta.e2b.get("network", {}))
    network.pop("rules", None)
    mounts = [{"name": e.source.name, "path": e.target} for e in options.mounts if isinstance(e.source, Volume)]
    return _summary(sandbox) | {
        "startedAt": timestamp(meta.created),
        "endAt": timestamp(round(sandbox.controller.expiry.deadline or time.time())),
        "state": sandbox.status,
        "diskSizeMB": options.disk_mib,
        "metadata": meta.labels,
        "allowInternetAccess": network.pop("allowInternetAccess", options.network is not None),
        "network": network,
        "lifecycle": {"autoResume": meta.wake, "onTimeout": "pause" if options.on_expiry == "pause" else "kill"},
        "volumeMounts": mounts,
        "pausedRetentionSeconds": None,
        "expiresAt": None,
    }


@route("POST", "/sandboxes", "run")
@route("POST", "/v2/sandboxes", "run")
async def create(
    caller: Auth,
    lifecycle: Lifecycle,
    with_tokens: Describe,
    request: Request,
    body: NewSandbox,
    idempotency_key: Annotated[str, Header(max_length=256)] = "",
) -> Response:
    """Create a sandbox. This continues if the client disconnects, since the first use may have an image to build."""
    idempotency = [idempotency_key, hashlib.sha256(await request.body()).hexdigest()] if idempotency_key else None
    return json_response(await with_tokens(await lifecycle.create(caller, body, idempotency)), 201)


@route("GET", "/sandboxes", "read")
@route("GET", "/v2/sandboxes", "read")
async def list_sandboxes(
    caller: Auth,
    sandboxes: Sandboxes,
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

    def matches(sandbox: SandboxRecord) -> bool:
        return (
            sandbox.status in states - {"closed"}
            and labels.items() <= sandbox.meta.labels.items()
            and (not template or template in map(_summary(sandbox).get, ("templateID", "alias")))
            and (not started_after or sandbox.meta.created + 1e-3 >= started_after.timestamp())
        )

    found = filter(matches, sandboxes.all(caller))
    return bodies.page(found, lambda each: each.cursor, _details, limit, after, backwards=order == "desc")


@route("GET", ONE, "read")
async def describe(sandbox: LiveSandbox) -> Response:
    return json_response(_details(sandbox))


@route("DELETE", ONE, "run")
async def kill(sandboxes: Sandboxes, sandbox: LiveSandbox) -> None:
    await sandboxes.delete(sandbox)


@route("POST", f"{ONE}/connect", "run")
@route("POST", f"/v2{ONE}/connect", "run")
async def connect(lifecycle: Lifecycle, with_tokens: Describe, sandbox: LiveSandbox, body: Connect) -> Response:
    was_paused = await lifecycle.connect(sandbox, body.timeout, with_memory=body.memory)
    return json_response(await with_tokens(sandbox), 201 if was_paused else 200)


@route("POST", f"{ONE}/timeout", "run")
async def set_timeout(lifecycle: Lifecycle, sandbox: LiveSandbox, body: Timed) -> None:
    await lifecycle.set_timeout(sandbox, body.timeout)


@route("POST", f"{ONE}/pause", "run")
async def pause(sandbox: LiveSandbox, body: Pause | None = None) -> None:
    if sandbox.status == "paused":
        raise Conflict("the sandbox is paused already")
    await (sandbox.controller.pause() if not body or body.memory else sandbox.controller.pause_files())
    await sandbox.changed()


@route("POST", f"{ONE}/fork", "run")
async def fork(lifecycle: Lifecycle, with_tokens: Describe, sandbox: LiveSandbox, body: Fork) -> Response:
    forks = await lifecycle.fork(sandbox, body.count, body.timeout)
    return json_response([{"sandbox": await with_tokens(each)} for each in forks], 201)


@route("PUT", f"{ONE}/network", "run")
async def set_network(lifecycle: Lifecycle, sandbox: LiveSandbox, body: networks.Egress) -> None:
    await lifecycle.set_network(sandbox, body)


def _describe_snapshot(snapshot: Snapshot) -> Fields:
    return {"snapshotID": snapshot.name, "names": [snapshot.name]}


@route("POST", f"{ONE}/snapshots", "store")
async def take_snapshot(caller: Auth, templates: Templates, sandbox: LiveSandbox, body: TakeSnapshot) -> Response:
    caller.require("run")
    name = without_default_tag(body.name) if body.name else None
    snapshot = await templates.take_snapshot(caller, sandbox, name, with_memory=body.memory)
    return json_response(_describe_snapshot(snapshot), 201)


@route("GET", "/snapshots", "read")
async def list_snapshots(
    caller: Auth,
    templates: Templates,
    sandbox_id: Annotated[str, Query(alias="sandboxID")] = "",
    name: str = "",
    limit: Limit = 100,
    after: Next = "",
) -> Response:
    snapshots = await templates.snapshots(caller, sandbox_id)
    found = (each for each in snapshots if without_default_tag(name) in ("", each.name))
    return bodies.page(found, lambda each: each.name, _describe_snapshot, limit, after)


@route("GET", f"{ONE}/metrics", "read")
async def metrics(sandbox: LiveSandbox, start: int = 0, end: int = 1 << 62) -> Response:
    """Return the host's samples of CPU and memory use. Disk use comes from the guest, and is always the latest."""
    options, used = sandbox.controller.options, 0
    if sandbox.status == "running":
        async with sandbox.use() as guest:
            used = await guest.agent.files().used_bytes() or 0
    fixed = {"cpuCount": options.cpus, "memTotal": options.memory_mib << 20, "memCache": 0}
    fixed |= {"diskUsed": used, "diskTotal": options.disk_mib << 20}
    found = []
    for before, now in itertools.pairwise(sandbox.samples):
        if start <= int(now["time"]) <= end:
            share = (now["cpu_time"] - before["cpu_time"]) / (now["time"] - before["time"]) / options.cpus
            fields = {"timestamp": timestamp(now["time"]), "timestampUnix": int(now["time"])}
            found.append(fixed | fields | {"cpuUsedPct": min(100.0, 100 * share), "memUsed": now["memory_bytes"]})
    return json_response(found)
