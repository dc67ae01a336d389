"""envd's filesystem service, and its `/files`."""

import functools
import os
import posixpath
from contextlib import suppress

from fastapi import Request
from pydantic import Field
from starlette.responses import Response

from fumehood.model.errors import Conflict, InvalidInput, NotFound
from fumehood.server.e2b import connect, entries, errors, uploads
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.inside import Entered, Inside
from fumehood.server.e2b.routes.processes import PULSE, only_message
from fumehood.server.e2b.routes.table import route
from fumehood.server.e2b.watchers import Watcher, Watchers
from fumehood.server.http import responses
from fumehood.server.http.responses import reply
from fumehood.server.routes import files

SERVICE = "/filesystem.Filesystem"

_METADATA = "x-metadata-"


class AtPath(Body):
    path: str = ""


class ListDir(AtPath):
    depth: int = Field(1, ge=0)


class Move(Body):
    source: str
    destination: str


class Watch(AtPath):
    recursive: bool = False
    include_entry: bool = False
    allow_network_mounts: bool = False  # There are none.


class OneWatcher(Body):
    watcher_id: str


@route("GET", "/files", "run")
async def read(inside: Entered, path: str = "") -> Response:
    whole = await inside.path(path)
    inside.visit.end_with_its_client()

    async def produce(write: responses.Write) -> None:
        async with inside.mover() as mover:
            await files.pour(mover, {"path": whole}, write)

    return responses.Stream(produce, "application/octet-stream")


@route("POST", "/files", "run")
async def write(inside: Entered, request: Request, path: str = "") -> Response:
    """With a `path` there is one file, so a signed URL writes nothing but what was signed."""
    inside.visit.stream_the_body(inside.controller.settings.disk_mib << 20)
    metadata = {name[len(_METADATA) :]: value for name, value in request.headers.items() if name.startswith(_METADATA)}
    written: list[object] = []
    async for name, content in uploads.files_in(request):
        if not (path or name) or (path and written) or len(written) >= entries.MAX_LISTED:
            raise InvalidInput("a file has no path of its own, or there are too many", "Name each in its `filename`.")
        whole = await inside.path(path or name)
        asking = {"op": "write", "path": whole, "mode": None, "append": False}
        async with inside.mover() as mover:
            await mover.ask(asking | {"prefix": entries.PREFIX, "attributes": metadata}, stdin=content)
        written.append({"name": posixpath.basename(whole), "type": "file", "path": whole, "metadata": metadata or None})
    return reply(written)


@route("POST", f"{SERVICE}/Stat", "run")
async def stat(inside: Entered, body: AtPath) -> Response:
    inside.visit.only_reads, path = True, await inside.path(body.path)
    async with inside.mover() as mover:
        return reply({"entry": (await entries.at(mover, path)).for_a_sandbox()})


@route("POST", f"{SERVICE}/ListDir", "run")
async def list_directory(inside: Entered, body: ListDir) -> Response:
    inside.visit.only_reads, path = True, await inside.path(body.path)
    async with inside.mover() as mover:
        return reply({"entries": [each.for_a_sandbox() for each in await entries.below(mover, path, body.depth or 1)]})


@route("POST", f"{SERVICE}/MakeDir", "run")
async def make_directory(inside: Entered, body: AtPath) -> Response:
    path = await inside.path(body.path)
    async with inside.mover() as mover:
        if (there := await entries.perhaps_at(mover, path)) and there.is_directory:
            raise Conflict(f"{path} is there already")
        await mover.ask({"op": "mkdir", "path": path})
        return reply({"entry": (await entries.at(mover, path)).for_a_sandbox()})


@route("POST", f"{SERVICE}/Move", "run")
async def move(inside: Entered, body: Move) -> Response:
    source, target = await inside.path(body.source), await inside.path(body.destination)
    async with inside.mover() as mover:
        await mover.ask({"op": "move", "path": source, "target": target})
        return reply({"entry": (await entries.at(mover, target)).for_a_sandbox()})


@route("POST", f"{SERVICE}/Remove", "run")
async def remove(inside: Entered, body: AtPath) -> Response:
    if not body.path:
        raise InvalidInput("there is no path", "Name what is to be removed.")
    path = await inside.path(body.path)
    async with inside.mover() as mover:
        with suppress(NotFound):
            await mover.ask({"op": "remove", "path": path, "recursive": True})
    return reply({})


async def _start_watching(inside: Inside, body: Watch) -> str:
    inside.visit.only_reads = True
    watcher = Watcher(inside, await inside.path(body.path), with_entries=body.include_entry)
    await inside.held(Watchers).add(name := os.urandom(8).hex(), watcher, recursive=body.recursive)
    return name


@route("POST", f"{SERVICE}/WatchDir", "run")
async def watch(inside: Entered, request: Request) -> Response:
    watchers, name = inside.held(Watchers), await _start_watching(inside, Watch.parse(await only_message(request)))
    inside.visit.stack.push_async_callback(watchers.remove, name)

    async def pass_on(tell: connect.Tell) -> None:
        await tell({"start": {}})
        while await watchers[name].changed.wait():
            for event in await watchers[name].take():
                await tell({"filesystem": event})

    async def produce(tell: connect.Tell) -> None:
        await connect.with_pulse(pass_on(tell), lambda: tell({"keepalive": {}}), PULSE)

    return connect.stream(inside.visit, produce, functools.partial(errors.for_a_call, inside.visit.service))


@route("POST", f"{SERVICE}/CreateWatcher", "run")
async def create_watcher(inside: Entered, body: Watch) -> Response:
    return reply({"watcherId": await _start_watching(inside, body)})


@route("POST", f"{SERVICE}/GetWatcherEvents", "run")
async def take_events(inside: Entered, body: OneWatcher) -> Response:
    inside.visit.only_reads = True
    return reply({"events": await inside.held(Watchers).find(body.watcher_id).take()})


@route("POST", f"{SERVICE}/RemoveWatcher", "run")
async def remove_watcher(inside: Entered, body: OneWatcher) -> Response:
    inside.visit.only_reads = True
    await inside.held(Watchers).remove(body.watcher_id)
    return reply({})
