"""Routes for labs and their recipes."""

from typing import Annotated

from fastapi import Depends, Path, Query, Request, WebSocket
from starlette.responses import FileResponse, PlainTextResponse, Response

from fumehood.labs.values import Evidence, LabInfo, LabLink, LabRecipe, State
from fumehood.sandbox.exec import program
from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, Context, Urls, provide
from fumehood.server.http.labs import serve_tunnel
from fumehood.server.http.listing import Paged
from fumehood.server.http.responses import json_response
from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.http.terminals import serve_terminal
from fumehood.server.labs import archives, logs
from fumehood.server.labs.lab import Lab
from fumehood.server.routes import programs
from fumehood.server.routes.processes import Dimension
from fumehood.server.routes.table import route
from fumehood.server.services.labs import LabService

ONE = "/labs/{lab}"

_LONGEST_WAIT = 20.0

Labs = Annotated[LabService, provide(LabService)]


async def _own_lab(caller: Auth, labs: Labs, lab: Annotated[str, Path(description="The lab's id or name.")]) -> Lab:
    return labs.find(caller, lab)


OwnLab = Annotated[Lab, Depends(_own_lab)]


@route("GET", "/lab-recipes", "read", list[LabRecipe])
async def list_recipes(listing: Paged, caller: Auth, labs: Labs) -> Response:
    """List the tenant's recipes, and those that the operator shares."""
    return listing.respond(await labs.recipes(caller))


@route("PUT", "/lab-recipes/{name}", "store", LabRecipe, status=201, takes_bytes=True)
async def add_recipe(
    ctx: Context, caller: Auth, labs: Labs, request: Request, name: str, shared: bool = False
) -> Response:
    """Add a recipe from a tar file of its directory. The server checks it, and pulls or builds its images."""
    upload = ctx.upload(request, then_cancel_on_disconnect=True)
    return json_response(await labs.add_recipe(caller, name, upload, shared=shared), 201)


@route("DELETE", "/lab-recipes/{name}", "store")
async def remove_recipe(caller: Auth, labs: Labs, name: str) -> None:
    """Remove a recipe. Labs that are already ready keep running."""
    await labs.remove_recipe(caller, name)


@route("POST", "/labs", "run", LabInfo, status=202)
async def request_lab(caller: Auth, labs: Labs, body: schemas.LabIn) -> Response:
    """Request a lab. Its quota is reserved at once, and it is provisioned in the background."""
    return json_response(labs.describe(caller, await labs.create(caller, body)), 202)


@route("GET", "/labs", "read", list[LabInfo])
async def list_labs(
    listing: Paged,
    caller: Auth,
    labs: Labs,
    state: Annotated[list[State], Query(default_factory=list, description="By default, any.")],
) -> Response:
    """List the tenant's labs, oldest first."""
    return listing.respond(
        [labs.describe(caller, each) for each in labs.all(caller) if not state or each.state in state]
    )


@route("GET", ONE, "read", LabInfo)
async def describe_lab(
    caller: Auth,
    labs: Labs,
    lab: OwnLab,
    after: Annotated[int | None, Query(description="Wait up to 20 s for a `revision` other than this one.")] = None,
) -> Response:
    """Describe a lab. `variables` and `outputs` are empty for a key that lacks the scope `run`."""
    if after is not None:
        await lab.wait_for_change(after, _LONGEST_WAIT)
    return json_response(labs.describe(caller, lab))


@route("DELETE", ONE, "run", LabInfo, status=202)
async def end_lab(
    caller: Auth,
    labs: Labs,
    lab: OwnLab,
    purge: Annotated[bool, Query(description="Wait for the lab to end, then remove it and its evidence.")] = False,
) -> Response:
    """End a lab. Its evidence is kept, and everything else is freed."""
    await labs.end(caller, lab, purge=purge)
    return json_response(labs.describe(caller, lab), 202)


@route("POST", f"{ONE}/reset", "run", LabInfo, status=202)
async def reset_lab(caller: Auth, labs: Labs, lab: OwnLab) -> Response:
    """Roll a lab back to its ready snapshot, and personalize it again. Its links and its expiry do not change."""
    await labs.reset(lab)
    return json_response(labs.describe(caller, lab), 202)


@route("GET", f"{ONE}/logs", "run", str)
async def read_logs(
    lab: OwnLab,
    service: str | None = None,
    tail: Annotated[int, Query(ge=1, le=100_000, description="How many lines of each container.")] = 1000,
) -> Response:
    """Return the containers' logs as text. Without `service`, the lab's own events are included."""
    return PlainTextResponse(await logs.read(lab, service, tail))


@route("POST", f"{ONE}/exec", "run", schemas.ResultOut)
async def exec_in_lab(ctx: Context, caller: Auth, labs: Labs, lab: OwnLab, body: schemas.LabExecIn) -> Response:
    """Run a command in a service's container, as `docker exec` does."""
    execution = await labs.prepare_exec(caller, lab, body, programs.stdin_of(body))
    return await programs.respond(ctx, caller, execution, is_streamed=body.stream)


@route(WEBSOCKET, f"{ONE}/terminal", "run", runs_code=True)
async def lab_terminal(
    ctx: Context,
    caller: Auth,
    labs: Labs,
    socket: WebSocket,
    lab: OwnLab,
    service: str = "",
    rows: Dimension = 24,
    columns: Dimension = 80,
    command: str = program.SHELL,
    user: str | None = None,
) -> None:
    async def serve() -> None:
        async with labs.terminal(lab, service, [rows, columns], command, user) as (shell, cast):
            await serve_terminal(ctx.redact, socket, lab.ready_sandbox(), shell, cast)

    await lab.serve(caller.key, serve())


@route(WEBSOCKET, f"{ONE}/forward/{{name}}", "run")
async def forward(caller: Auth, socket: WebSocket, lab: OwnLab, name: str) -> None:
    service, port, _ = lab.exposure(name)
    await lab.serve(caller.key, serve_tunnel(lab, socket, service, port, can_finish=True))


@route("POST", f"{ONE}/links", "run", LabLink, status=201)
async def make_link(
    caller: Auth, labs: Labs, urls: Urls, request: Request, lab: OwnLab, body: schemas.LinkIn
) -> Response:
    """Create a URL that anyone can open until it expires, the lab ends, or this request's key becomes invalid."""
    token, link = await labs.add_link(caller, lab, body.expose, body.terminal, body.expires_in)
    return json_response(LabLink(url=urls.for_link(caller, request, token), kind=link.kind, expires=link.expires), 201)


@route("POST", f"{ONE}/evidence", "run", Evidence, status=201)
async def take_evidence(labs: Labs, lab: OwnLab) -> Response:
    """Archive the evidence of a lab that is ready, as it is now."""
    return json_response(await labs.take_evidence(lab), 201)


@route("GET", f"{ONE}/evidence", "read", list[Evidence])
async def list_evidence(lab: OwnLab) -> Response:
    return json_response([archives.describe(each) for each in await archives.entries(lab)])


@route("GET", f"{ONE}/evidence/{{number}}", "run", bytes)
async def download_evidence(lab: OwnLab, number: int) -> Response:
    """Download an evidence archive as a zip file."""
    path = (await archives.find(lab, number)).path / archives.FILE
    return FileResponse(path, media_type="application/zip", filename=f"lab-{lab.id}-{number}.zip")
