"""A sandbox's life, its network and its ports."""

import hashlib
import json
import os
from typing import Annotated, Any, Literal

from fastapi import Header, Query, Request, WebSocket
from starlette.responses import Response

from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound
from fumehood.model.result import ConnectionInfo
from fumehood.model.values import SandboxInfo, Snapshot
from fumehood.sandbox.sandbox import Sandbox
from fumehood.server import schemas
from fumehood.server.http import port_proxy
from fumehood.server.http.context import RequestContext
from fumehood.server.http.relay import Relay
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import WEBSOCKET, Owned, Visiting, route
from fumehood.server.sandboxes.record import SandboxRecord

ONE = "/sandboxes/{sandbox}"


@route("POST", "/sandboxes", "run", SandboxInfo, status=201)
async def create(
    visit: Visiting,
    body: schemas.SandboxIn | None = None,
    idempotency_key: Annotated[str | None, Header(max_length=256)] = None,
) -> Response:
    """Make a sandbox. Sent again with its `Idempotency-Key`, the same request gets the same sandbox, and a 200."""
    body, visit.is_starting = body or schemas.SandboxIn(), True
    digest = hashlib.sha256(json.dumps(body.model_dump(), sort_keys=True).encode()).hexdigest()
    if not idempotency_key:  # Nobody could ask for it again.
        visit.end_with_its_client()
    hosted, is_new = await visit.service.fleet.create(
        visit.caller, body, [idempotency_key, digest] if idempotency_key else None, ensure=False
    )
    return _made(visit, hosted, is_new)


@route("POST", "/sandboxes/ensure", "run", SandboxInfo)
async def ensure(visit: Visiting, body: schemas.EnsureIn) -> Response:
    """The sandbox of that name, resumed if need be, or else a new one, and a 201. Only a new one gets the options."""
    visit.is_starting = True
    hosted, is_new = await visit.service.fleet.create(visit.caller, body, None, ensure=True)
    return _made(visit, hosted, is_new)


def _made(visit: RequestContext, hosted: SandboxRecord, is_new: bool) -> Response:
    visit.about["sandbox"] = hosted.id
    return reply(hosted.describe(), 201 if is_new else 200)


@route("GET", "/sandboxes", "read", schemas.PageOut)
async def list_sandboxes(
    visit: Visiting,
    label: Annotated[list[str], Query(default_factory=list, description="NAME or NAME=VALUE. It must have all.")],
    status: Annotated[
        Literal["running", "paused", "closed", "any"] | None, Query(description="By default, not closed.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    after: str = "",
) -> Response:
    """Oldest first. A one-shot run's is not listed."""

    def is_wanted(hosted: SandboxRecord) -> bool:
        labels = hosted.terms.labels
        has_labels = all(
            name in labels and (not equals or labels[name] == value)
            for name, equals, value in (each.partition("=") for each in label)
        )
        return (
            has_labels
            and hosted.terms.durable
            and (status in ("any", hosted.status) if status else hosted.status != "closed")
        )

    found = sorted(
        (each for each in visit.service.fleet.of(visit.caller.tenant) if is_wanted(each) and each.position > after),
        key=lambda each: each.position,
    )
    page = [each.describe() for each in found[:limit]]
    return reply({"sandboxes": page, "next": found[limit - 1].position if len(found) > limit else None})


@route("GET", ONE, "read", SandboxInfo)
async def describe(hosted: Owned) -> Response:
    """Asking is no use of it, and does not wake it."""
    return reply(hosted.describe())


@route("DELETE", ONE, "run")
async def delete(
    visit: Visiting, hosted: Owned, force: Annotated[bool, Query(description="Save no volume.")] = False
) -> Response:
    """Destroy it, and save its volumes."""
    await visit.service.fleet.delete(hosted, force=force)
    return nothing()


@route("POST", f"{ONE}/pause", "run", SandboxInfo)
async def pause(hosted: Owned) -> Response:
    """Store it and free its memory."""
    await hosted.controller.pause()
    return await _saved(hosted)


@route("POST", f"{ONE}/resume", "run", SandboxInfo)
async def resume(hosted: Owned) -> Response:
    await hosted.resume()
    return await _saved(hosted)


@route("POST", f"{ONE}/extend", "run", SandboxInfo)
async def extend(hosted: Owned, body: schemas.ExtendIn) -> Response:
    """Have it expire that many seconds from now."""
    await hosted.controller.extend(body.lifetime)
    return await _saved(hosted)


@route("POST", f"{ONE}/snapshot", "store", Snapshot, status=201)
async def snapshot(visit: Visiting, hosted: Owned, body: schemas.SnapshotIn | None = None) -> Response:
    """Store its memory, processes and disk. An older snapshot of that name is replaced."""
    visit.caller.require("run")
    return reply(await Sandbox._around(await hosted.awake()).snapshot(body.name if body else None), 201)


@route("POST", f"{ONE}/fork", "run", list[SandboxInfo], status=201)
async def fork(visit: Visiting, hosted: Owned, body: schemas.ForkIn | None = None) -> Response:
    """Copies of it as it is now, with its labels and its network."""
    return reply([each.describe() for each in await visit.service.fleet.fork(hosted, body.count if body else 1)], 201)


@route("POST", f"{ONE}/rollback", "run", SandboxInfo)
async def rollback(hosted: Owned, body: schemas.RollbackIn) -> Response:
    """Go back to a snapshot of this shape and image."""
    await hosted.with_room(lambda: hosted.controller.rollback(body.snapshot))
    return await _saved(hosted)


@route("POST", f"{ONE}/save-volumes", "run")
async def save_volumes(hosted: Owned) -> Response:
    await (await hosted.awake()).save_volumes()
    return nothing()


@route("PUT", f"{ONE}/network", "run", SandboxInfo)
async def set_network(visit: Visiting, hosted: Owned, body: schemas.SetNetworkIn) -> Response:
    """Replace its network. Connections that are no longer allowed are cut."""
    network = visit.service.plans.network(hosted.tenant, visit.settings, body.network) if body.network else None
    await (await hosted.awake()).set_network(network)
    hosted.terms.e2b.get("network", {}).pop("rules", None)  # Or a secret's change would bring the old one back.
    hosted.terms.e2b.pop("is_stale", None)
    return await _saved(hosted)


@route("GET", f"{ONE}/connections", "read", list[ConnectionInfo])
async def connections(hosted: Owned, after: Annotated[int, Query(ge=0, description="A `number`.")] = 0) -> Response:
    """The last 10,000 things that it has tried on its network, oldest first."""
    return reply(await hosted.controller.connections(after))


@route("GET", f"{ONE}/usage", "read", list[dict[str, Any]])
async def sandbox_usage(hosted: Owned) -> Response:
    """Its CPU time so far and its memory, as the host saw them in each of the last 120 seconds."""
    return reply(list(hosted.samples))


@route("POST", f"{ONE}/ports", "run", schemas.PortOut, status=201)
async def open_port(visit: Visiting, request: Request, hosted: Owned, body: schemas.PortIn) -> Response:
    """Serve HTTP and WebSockets from a port, to anyone who has the URL."""
    opened, _ = hosted.terms.ports, hosted.controller
    if body.port not in opened.values():
        if len(opened) >= port_proxy.MAX_PORTS:
            raise LimitExceeded(f"a sandbox has at most {port_proxy.MAX_PORTS} ports open", "Close one.")
        _check_listening(visit)
        opened[token := os.urandom(16).hex()] = body.port
        visit.service.ports[token] = hosted
        await hosted.save()
    return reply(next((each for each in _ports(visit, request, hosted) if each["port"] == body.port), None), 201)


@route("GET", f"{ONE}/ports", "run", list[schemas.PortOut])
async def list_ports(visit: Visiting, request: Request, hosted: Owned) -> Response:
    return reply(_ports(visit, request, hosted))


@route("DELETE", f"{ONE}/ports/{{port}}", "run")
async def close_port(visit: Visiting, hosted: Owned, port: int) -> Response:
    """Its URL takes no new connection."""
    if not (token := next((token for token, each in hosted.terms.ports.items() if each == port), None)):
        raise NotFound(f"port {port} is not open", "List the ports to see those that are.")
    del hosted.terms.ports[token], visit.service.ports[token]
    await hosted.save()
    return nothing()


@route(WEBSOCKET, f"{ONE}/wire", "run")
async def wire(visit: Visiting, socket: WebSocket, hosted: Owned) -> None:
    visit.is_running_code = True
    try:
        await Relay(visit, hosted, socket).serve()
    finally:
        if not hosted.terms.durable and not hosted.watchers and not hosted.gone:
            visit.service.fleet.discard(hosted)


async def _saved(hosted: SandboxRecord) -> Response:
    await hosted.changed()
    return reply(hosted.describe())


def _check_listening(visit: RequestContext) -> None:
    if visit.service.port is None:
        raise InvalidInput("a private server has no port to serve pages on", "Run `fumehood serve`, or use forward().")


def _ports(visit: RequestContext, request: Request, hosted: SandboxRecord) -> list[dict[str, Any]]:
    opened = hosted.terms.ports.items()
    return [
        {"port": each, "url": port_proxy.url_of(visit, request, token, visit.service.port)} for token, each in opened
    ]
