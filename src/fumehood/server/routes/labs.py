"""Labs, and their recipes."""

import os
import time
from typing import Annotated

from fastapi import Depends, Path, Query, Request, WebSocket
from starlette.responses import FileResponse, PlainTextResponse, Response

from fumehood._util import tasks
from fumehood.labs import packing, repository
from fumehood.labs.project import Project
from fumehood.labs.values import Evidence, LabInfo, LabLink, LabRecipe, State
from fumehood.model.errors import AccessDenied, InvalidInput, LimitExceeded
from fumehood.model.result import Result
from fumehood.model.values import checked_name
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server import schemas
from fumehood.server.http import port_proxy
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.labs import archives, inside, machines
from fumehood.server.labs.lab import Lab
from fumehood.server.labs.manager import Link
from fumehood.server.routes import programs
from fumehood.server.routes.processes import Side
from fumehood.server.routes.table import WEBSOCKET, Visiting, route
from fumehood.storage.store import Store

ONE = "/labs/{lab}"
MAX_LINKS = 256

_LONGEST_WAIT = 20.0


async def _owned(visit: Visiting, lab: Annotated[str, Path(description="Its id or its name.")]) -> Lab:
    found = visit.service.labs.find(visit.caller.tenant, lab)
    visit.about["sandbox"] = found.id
    return found


# The one way to a lab, by which another tenant's is as one that does not exist.
Owned = Annotated[Lab, Depends(_owned)]


def _described(visit: RequestContext, lab: Lab) -> dict[str, object]:
    return lab.describe(with_secrets="run" in visit.caller.scopes)


@route("GET", "/lab-recipes", "read", list[LabRecipe])
async def list_recipes(visit: Visiting) -> Response:
    """The tenant's own, and those that the operator shares."""
    return reply([repository.describe(entry) for _, entry in repository.visible(Store.of(visit.settings)).values()])


@route("PUT", "/lab-recipes/{name}", "store", LabRecipe, status=201, takes_bytes=True)
async def add_recipe(visit: Visiting, request: Request, name: str, shared: bool = False) -> Response:
    """The body is a tar file of its directory. It is checked, and its images are fetched or built."""
    service, caller, is_operator = visit.service, visit.caller, "admin" in visit.caller.scopes
    caller.require("admin" if shared else "run")
    checked_name(name, "a recipe")
    visit.stream_the_body(2 * packing.MAX_BYTES)
    visit.is_starting = True
    async with (
        service.fleet.building(caller.tenant, visit.settings) as settings,
        snapshots.temporary_directory(settings) as scratch,
    ):
        with Store.of(settings).explaining_errors():
            with (scratch / "upload").open("wb") as file:
                async for data in request.stream():
                    file.write(data)
            visit.end_with_its_client()
            project = await tasks.in_thread(Project, scratch / "upload")
            machines.settings_for(service.plans, caller.tenant, project.recipe, is_operator=caller.key is None)
            entry = await repository.add(name, project, scratch, settings, shared=shared, builds=is_operator)
    return reply(repository.describe(entry), 201)


@route("DELETE", "/lab-recipes/{name}", "store")
async def remove_recipe(visit: Visiting, name: str) -> Response:
    """Labs that are ready live on."""
    store, entry = repository.find(own := Store.of(visit.settings), name)
    if store is not own:
        raise AccessDenied(f"the recipe {name} is the operator's", "Only the operator can remove it.")
    await repository.remove(store, entry)
    return nothing()


@route("POST", "/labs", "run", LabInfo, status=202)
async def request_lab(visit: Visiting, body: schemas.LabIn) -> Response:
    """Its quota is taken now, and it is provisioned after the reply."""
    visit.is_starting = True
    lab = await visit.service.labs.request(visit.caller, body)
    visit.about["sandbox"] = lab.id
    return reply(_described(visit, lab), 202)


@route("GET", "/labs", "read", list[LabInfo])
async def list_labs(
    visit: Visiting,
    state: Annotated[list[State], Query(default_factory=list, description="By default, any.")],
) -> Response:
    """Oldest first."""
    found = visit.service.labs.of(visit.caller.tenant)
    return reply([_described(visit, each) for each in found if not state or each.state in state])


@route("GET", ONE, "read", LabInfo)
async def describe_lab(
    visit: Visiting,
    lab: Owned,
    after: Annotated[int | None, Query(description="A `revision`. The reply waits up to 20 s for another.")] = None,
) -> Response:
    """`variables` and `outputs` are empty for a key that lacks the scope `run`."""
    if after is not None:
        await lab.wait_for_change(after, _LONGEST_WAIT)
    return reply(_described(visit, lab))


@route("DELETE", ONE, "run", LabInfo, status=202)
async def end_lab(
    visit: Visiting,
    lab: Owned,
    purge: Annotated[bool, Query(description="Wait for its end, then forget it and its evidence.")] = False,
) -> Response:
    """Keep its evidence, and free all else."""
    if purge:
        visit.caller.require("store")
        await tasks.uninterrupted(visit.service.labs.purge(lab))
    visit.service.labs.end(lab, "its owner ended it")
    return reply(_described(visit, lab), 202)


@route("POST", f"{ONE}/reset", "run", LabInfo, status=202)
async def reset_lab(visit: Visiting, lab: Owned) -> Response:
    """Roll it back to its ready snapshot, and personalize it anew. Its links stay, and so does its end."""
    await visit.service.labs.reset(lab)
    return reply(_described(visit, lab), 202)


@route("GET", f"{ONE}/logs", "run", str)
async def read_logs(
    lab: Owned,
    service: str | None = None,
    tail: Annotated[int, Query(ge=1, le=100_000, description="Lines of each container.")] = 1000,
) -> Response:
    """As text. Without `service`, the lab's own events are among them."""
    return PlainTextResponse(await inside.logs(lab, service, tail))


@route("POST", f"{ONE}/exec", "run", schemas.ResultOut)
async def exec_in_lab(visit: Visiting, lab: Owned, body: schemas.LabExecIn) -> Response:
    """Run a command in a service's container, as `docker exec` does."""
    given = {"stdin": programs.stdin_of(body), "timeout": body.timeout}
    order = await inside.order_for(
        lab, body.service, body.command, body.env, {"user": body.user, "workdir": body.cwd}, given
    )

    async def work() -> Result:
        async with lab.entered().use() as guest:
            return await runner.run(guest, order)

    return await programs.answer(visit, order, work, is_streamed=body.stream)


@route(WEBSOCKET, f"{ONE}/terminal", "run")
async def lab_terminal(
    visit: Visiting,
    socket: WebSocket,
    lab: Owned,
    service: str = "",
    rows: Side = 24,
    columns: Side = 80,
    command: str = program.SHELL,
    user: str | None = None,
) -> None:
    visit.is_running_code = True
    await lab.receive(visit.key, inside.terminal(lab, socket, service, [rows, columns], command, user))


@route(WEBSOCKET, f"{ONE}/forward/{{name}}", "run")
async def forward(visit: Visiting, socket: WebSocket, lab: Owned, name: str) -> None:
    service, port, _ = inside.exposure(lab, name)
    await lab.receive(visit.key, inside.carry_bytes(lab, socket, service, port, can_finish=True))


@route("POST", f"{ONE}/links", "run", LabLink, status=201)
async def make_link(visit: Visiting, request: Request, lab: Owned, body: schemas.LinkIn) -> Response:
    """It works for whoever has it, until it expires, the lab ends, or the key that made it lapses."""
    links, expires = visit.service.labs.links, time.time() + body.expires_in
    lab.entered()
    if body.terminal is not None and body.expose is None:
        link = Link(lab, "terminal", inside.checked_service(lab, body.terminal), 0, expires, visit.key)
    elif body.expose is not None and body.terminal is None:
        service, port, kind = inside.exposure(lab, body.expose)
        if kind == "tcp":
            raise InvalidInput(f"{body.expose} is a plain port, which a browser cannot open", "Forward it instead.")
        link = Link(lab, kind, service, port, expires, visit.key)
    else:
        raise InvalidInput("give one of expose and terminal", 'For example: {"terminal": "web"}')
    if sum(each.lab is lab for each in links.values()) >= MAX_LINKS:
        raise LimitExceeded(f"a lab has at most {MAX_LINKS} links at once", "Use one again, or wait until it expires.")
    links[token := os.urandom(16).hex()] = link
    url = port_proxy.url_of(visit, request, token, visit.service.port or visit.service.listen_for_links())
    return reply(LabLink(url=url, kind=link.kind, expires=expires), 201)


@route("POST", f"{ONE}/evidence", "run", Evidence, status=201)
async def take_evidence(lab: Owned) -> Response:
    """Of a ready lab, as it is now."""
    lab.entered()
    return reply(archives.describe(await archives.take(lab, is_final=False)), 201)


@route("GET", f"{ONE}/evidence", "read", list[Evidence])
async def list_evidence(lab: Owned) -> Response:
    return reply([archives.describe(each) for each in archives.entries(lab)])


@route("GET", f"{ONE}/evidence/{{number}}", "run", bytes)
async def download_evidence(lab: Owned, number: int) -> Response:
    """A zip file."""
    path = archives.find(lab, number).path / archives.FILE
    return FileResponse(path, media_type="application/zip", filename=f"lab-{lab.id}-{number}.zip")
