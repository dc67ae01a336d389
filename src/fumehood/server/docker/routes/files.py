"""The routes for a container's files."""

import base64
from contextlib import aclosing

from fumehood.agent_client.files import FileClient
from fumehood.images import configuration
from fumehood.model import encoding
from fumehood.model.encoding import Fields
from fumehood.server.docker import bodies, commands, files
from fumehood.server.docker.images import id_of, name_for_tag
from fumehood.server.docker.routes.table import Call, route

TAR = "application/x-tar"


async def _add_status(call: Call, client: FileClient, path: str) -> None:
    status = encoding.dumps(await files.describe(call.container(), client, path))
    call.request.response_headers["X-Docker-Container-Path-Stat"] = base64.b64encode(status.encode()).decode()


@route("HEAD", "/containers/{name}/archive", only_reads=True)
async def describe(call: Call) -> None:
    path = files.absolute(call.text("path"))
    async with call.engine.files.open(call.container()) as client:
        await _add_status(call, client, path)


@route("GET", "/containers/{name}/archive")
async def get(call: Call) -> None:
    path = files.absolute(call.text("path"))
    async with call.engine.files.open(call.container()) as client:
        await _add_status(call, client, path)
        await call.request.start(TAR)
        await files.send(client, path, call.request.write)


@route("PUT", "/containers/{name}/archive")
async def put(call: Call) -> None:
    call.caller.changes_files, call.caller.audit_files["file"] = True, call.text("path")
    container, as_user, keeps_types = call.container(), call.flag("copyUIDGID"), call.flag("noOverwriteDirNonDir")
    await call.engine.files.put(
        container, call.text("path"), call.request.body, as_user=as_user, keeps_types=keeps_types
    )
    call.engine.table.event(container, "extract-to-dir")


@route("GET", "/containers/{name}/changes")
async def changes(call: Call) -> list[Fields]:
    return await call.engine.files.diff(call.container())


@route("GET", "/containers/{name}/export")
async def export(call: Call) -> None:
    async with (
        call.engine.files.layers(call.container()) as (base, layer),
        aclosing(call.engine.image_files.export(call.caller, base, layer)) as chunks,
    ):
        async for chunk in chunks:
            await call.request.start(TAR)
            await call.request.write(chunk)


@route("POST", "/commit", 201)
async def commit(call: Call) -> Fields:
    container, given = call.container(call.text("container")), await call.body(bodies.Config)
    tags = [name_for_tag(repository, call.text("tag"))] if (repository := call.text("repo")) else []
    own, new = container.config.fields(), {name: value for name, value in given.fields().items() if value}
    env = commands.assigned([*container.config.env, *given.env])
    merged = own | new | {name: own[name] | new.get(name, {}) for name in ("Labels", "ExposedPorts", "Volumes")}
    async with call.engine.files.layers(container) as (base, layer):
        config = configuration.from_oci(base.configuration.other | merged | {"Env": list(map("=".join, env.items()))})
        changes = call.request.query.get("changes", [])
        entry = await call.engine.image_files.commit(call.caller, base, layer, config, tags, changes)
    call.engine.table.event(container, "commit")
    return {"Id": id_of(entry)}
