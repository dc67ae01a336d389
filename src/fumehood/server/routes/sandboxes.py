"""Routes for a sandbox's lifecycle, network and ports."""

import hashlib
import json
from typing import Annotated, Any, Literal

from fastapi import Header, Query, Request, WebSocket
from starlette.responses import Response

from fumehood.model.result import ConnectionInfo
from fumehood.model.values import Snapshot
from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, Context, OwnSandbox, Sandboxes, Storage, Urls, provide
from fumehood.server.http.listing import Paged, Unlimited, page_response
from fumehood.server.http.relay import Relay
from fumehood.server.http.responses import json_response
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.routes.table import route
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.schemas import SandboxInfo
from fumehood.server.services.agent import AgentService
from fumehood.server.services.ports import PortService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.callers import Caller

ONE = "/sandboxes/{sandbox}"

Ports = Annotated[PortService, provide(PortService)]
Agent = Annotated[AgentService, provide(AgentService)]


@route("POST", "/sandboxes", "run", SandboxInfo, status=201, other_status=200)
async def create(
    ctx: Context,
    caller: Auth,
    sandboxes: Sandboxes,
    body: schemas.SandboxIn | None = None,
    idempotency_key: Annotated[str | None, Header(max_length=256)] = None,
) -> Response:
    """Create a sandbox. Repeating a request with its `Idempotency-Key` returns the same sandbox, with status 200."""
    body = body or schemas.SandboxIn()
    # A repeat after an upgrade must have the same digest, so a newer field is left out unless it is used.
    if (fields := body.model_dump())["network"] and not fields["network"]["ask"]:
        del fields["network"]["ask"]
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
    if not idempotency_key:  # The client could never ask for this sandbox again.
        ctx.cancel_on_disconnect()
    return await _create(caller, sandboxes, body, [idempotency_key, digest] if idempotency_key else None, ensure=False)


@route("POST", "/sandboxes/ensure", "run", SandboxInfo, other_status=201)
async def ensure(caller: Auth, sandboxes: Sandboxes, body: schemas.EnsureIn) -> Response:
    """Return the sandbox with this name, resuming it if necessary. If there is none, create it, with status 201."""
    return await _create(caller, sandboxes, body, None, ensure=True)


async def _create(
    caller: Caller, sandboxes: SandboxService, body: schemas.SandboxIn, idempotency: list[str] | None, *, ensure: bool
) -> Response:
    meta = SandboxMeta(body.name, body.labels, body.wake, body.lease, body.durable, idempotency=idempotency)
    options = body.given(schemas.LiveOptionsIn)
    sandbox, is_new = await sandboxes.create(caller, meta, options, body.snapshot, i386=body.i386, ensure=ensure)
    return json_response(sandbox.describe(), 201 if is_new else 200)


@route("GET", "/sandboxes", "read", schemas.PageOut)
async def list_sandboxes(
    listing: Unlimited,
    caller: Auth,
    sandboxes: Sandboxes,
    label: Annotated[list[str], Query(default_factory=list, description="NAME or NAME=VALUE. All must match.")],
    status: Annotated[
        Literal["running", "paused", "closed", "any"] | None, Query(description="By default, any but closed.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    after: str = "",
) -> Response:
    """List the tenant's durable sandboxes, oldest first. The sandbox of a one-shot run is not listed."""

    def matches(sandbox: SandboxRecord) -> bool:
        labels, filters = sandbox.meta.labels, (each.partition("=") for each in label)
        has_labels = all(name in labels and (not equals or labels[name] == value) for name, equals, value in filters)
        return has_labels and (status in ("any", sandbox.status) if status else sandbox.status != "closed")

    candidates = (each for each in sandboxes.all(caller) if matches(each) and (not after or each.cursor > after))
    found, total = listing.select(candidates, SandboxRecord.summary)
    cursor = found[limit - 1].cursor if len(found) > limit and not listing.sort else None
    return page_response({"sandboxes": [each.describe() for each in found[:limit]], "next": cursor}, total)


@route("GET", ONE, "read", SandboxInfo)
async def describe(sandbox: OwnSandbox) -> Response:
    """Describe a sandbox. This does not wake it, or reset its idle timeout."""
    return json_response(sandbox.describe())


@route("DELETE", ONE, "run")
async def delete(
    sandboxes: Sandboxes, sandbox: OwnSandbox, force: Annotated[bool, Query(description="Do not save volumes.")] = False
) -> None:
    """Save a sandbox's volumes, and destroy it."""
    await sandboxes.delete(sandbox, force=force)


@route("POST", f"{ONE}/pause", "run", SandboxInfo)
async def pause(sandbox: OwnSandbox) -> Response:
    """Save a sandbox to disk, and free its memory."""
    await sandbox.controller.pause()
    return await _changed(sandbox)


@route("POST", f"{ONE}/resume", "run", SandboxInfo)
async def resume(sandbox: OwnSandbox, body: schemas.ResumeIn | None = None) -> Response:
    """Continue a paused sandbox. With `cold`, it starts from its files and loses its processes."""
    await (sandbox.with_resources(sandbox.controller.resume_cold) if body and body.cold else sandbox.resume())
    return await _changed(sandbox)


@route("POST", f"{ONE}/extend", "run", SandboxInfo)
async def extend(sandbox: OwnSandbox, body: schemas.ExtendIn) -> Response:
    """Make a sandbox expire `lifetime` seconds from now."""
    await sandbox.controller.extend(body.lifetime)
    return await _changed(sandbox)


@route("POST", f"{ONE}/snapshot", "store", Snapshot, status=201)
async def snapshot(
    caller: Auth, storage: Storage, sandbox: OwnSandbox, body: schemas.SnapshotIn | None = None
) -> Response:
    """Save a sandbox's memory, processes and disk. An older snapshot with the same name is replaced."""
    return json_response(await storage.take_snapshot(caller, sandbox, body.name if body else None), 201)


@route("POST", f"{ONE}/fork", "run", list[SandboxInfo], status=201)
async def fork(sandboxes: Sandboxes, sandbox: OwnSandbox, body: schemas.ForkIn | None = None) -> Response:
    """Create copies of a sandbox as it is now, with its labels and its network."""
    return json_response([each.describe() for each in await sandboxes.fork(sandbox, body.count if body else 1)], 201)


@route("POST", f"{ONE}/rollback", "run", SandboxInfo)
async def rollback(sandboxes: Sandboxes, sandbox: OwnSandbox, body: schemas.RollbackIn) -> Response:
    """Restore a sandbox from a snapshot that has the same image and resources."""
    await sandboxes.rollback(sandbox, body.snapshot)
    return await _changed(sandbox)


@route("POST", f"{ONE}/save-volumes", "run")
async def save_volumes(sandbox: OwnSandbox) -> None:
    await (await sandbox.wake()).save_volumes()


@route("PUT", f"{ONE}/network", "run", SandboxInfo)
async def set_network(caller: Auth, sandboxes: Sandboxes, sandbox: OwnSandbox, body: schemas.SetNetworkIn) -> Response:
    """Replace a sandbox's network policy. Connections that it no longer allows are closed."""
    await sandboxes.set_network(caller, sandbox, body.network)
    return await _changed(sandbox)


@route("GET", f"{ONE}/connections", "read", list[ConnectionInfo])
async def connections(
    listing: Paged,
    sandboxes: Sandboxes,
    sandbox: OwnSandbox,
    after: Annotated[int, Query(ge=0, description="A connection's `number`.")] = 0,
) -> Response:
    """List the last 10,000 network connections that a sandbox attempted, oldest first."""
    return listing.respond(await sandboxes.connections(sandbox, after))


@route("GET", f"{ONE}/usage", "read", list[dict[str, Any]])
async def sandbox_usage(sandbox: OwnSandbox) -> Response:
    """Return a sandbox's total CPU time and its memory use, as the host measured them in each of the last 120 s."""
    return json_response([] if sandbox.status == "closed" else list(sandbox.samples))


@route("POST", f"{ONE}/ports", "run", schemas.PortOut, status=201)
async def open_port(
    caller: Auth, ports: Ports, urls: Urls, request: Request, sandbox: OwnSandbox, body: schemas.PortIn
) -> Response:
    """Publish a port, so that anyone who has its URL can reach it with HTTP and WebSockets."""
    token = await ports.publish(sandbox, body.port)
    return json_response({"port": body.port, "url": urls.for_port(caller, request, token)}, 201)


@route("GET", f"{ONE}/ports", "run", list[schemas.PortOut])
async def list_ports(caller: Auth, urls: Urls, request: Request, sandbox: OwnSandbox) -> Response:
    ports = sandbox.meta.ports.items()
    return json_response([{"port": port, "url": urls.for_port(caller, request, token)} for token, port in ports])


@route("DELETE", f"{ONE}/ports/{{port}}", "run")
async def close_port(ports: Ports, sandbox: OwnSandbox, port: int) -> None:
    """Unpublish a port. Its URL accepts no new connections."""
    await ports.unpublish(sandbox, port)


@route(WEBSOCKET, f"{ONE}/wire", "run")
async def wire(
    ctx: Context, caller: Auth, agent: Agent, sandboxes: Sandboxes, socket: WebSocket, sandbox: OwnSandbox
) -> None:
    try:
        await Relay(agent, caller, sandbox, socket, ctx.redact).serve()
    finally:
        sandboxes.on_disconnect(sandbox)


async def _changed(sandbox: SandboxRecord) -> Response:
    await sandbox.changed()
    return json_response(sandbox.describe())
