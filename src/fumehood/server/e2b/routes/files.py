"""Routes for envd's filesystem service and its `/files` endpoint."""

import os
import posixpath
from contextlib import suppress

from fastapi import Request
from pydantic import Field
from starlette.responses import Response

from fumehood.agent_client.files import MAX_ENTRIES, FileClient
from fumehood.model.errors import Conflict, InvalidInput, NotFound
from fumehood.server.e2b import connect, entries, errors, uploads
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.routes.table import CurrentSession, route
from fumehood.server.e2b.session import Session
from fumehood.server.e2b.watchers import Watcher, Watchers
from fumehood.server.http import responses
from fumehood.server.http.dependencies import Auth, Context
from fumehood.server.http.queries import PathOrEmpty
from fumehood.server.http.responses import SendEvent, json_response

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
    allow_network_mounts: bool = False  # A sandbox has no network mounts.


class OneWatcher(Body):
    watcher_id: str


@route("GET", "/files", "run")
async def read(ctx: Context, session: CurrentSession, path: PathOrEmpty) -> Response:
    absolute = await session.path(path)
    ctx.cancel_on_disconnect()

    async def produce(write: responses.Write) -> None:
        async with session.files() as files:
            await files.read_into(absolute, write)

    return responses.Stream(produce, "application/octet-stream")


@route("POST", "/files", "run", changes_files=True)
async def write(ctx: Context, caller: Auth, session: CurrentSession, request: Request, path: PathOrEmpty) -> Response:
    """Write the uploaded files. With `path` there must be only one, so a signed URL writes only what was signed."""
    ctx.stream_body(session.controller.options.disk_mib << 20)
    metadata = {name[len(_METADATA) :]: value for name, value in request.headers.items() if name.startswith(_METADATA)}
    written: list[object] = []
    names: list[str] = []
    async for name, content in uploads.files_in(request):
        if not (path or name) or (path and written) or len(written) >= MAX_ENTRIES:
            raise InvalidInput("a file has no path of its own, or there are too many", "Name each in its `filename`.")
        names.append(path or name)
        caller.audit_files |= {"file": names[-1]} | ({"files": names} if written else {})
        absolute = await session.path(path or name)
        async with session.files() as files:
            await files.write(absolute, content, prefix=entries.PREFIX, attributes=metadata)
        fields = {"name": posixpath.basename(absolute), "type": "file", "path": absolute}
        written.append(fields | {"metadata": metadata} if metadata else fields)
    return json_response(written)


async def _entry(files: FileClient, path: str) -> Response:
    return json_response({"entry": entries.for_envd(await entries.describe(files, path))})


@route("POST", f"{SERVICE}/Stat", "run", only_reads=True)
async def stat(session: CurrentSession, body: AtPath) -> Response:
    path = await session.path(body.path)
    async with session.files() as files:
        return await _entry(files, path)


@route("POST", f"{SERVICE}/ListDir", "run", only_reads=True)
async def list_directory(session: CurrentSession, body: ListDir) -> Response:
    path = await session.path(body.path)
    async with session.files() as files:
        found = await files.entries(path, body.depth or 1, entries.PREFIX)
    return json_response({"entries": list(map(entries.for_envd, found))})


@route("POST", f"{SERVICE}/MakeDir", "run", changes_files=True)
async def make_directory(caller: Auth, session: CurrentSession, body: AtPath) -> Response:
    caller.audit_files["file"] = body.path
    path = await session.path(body.path)
    async with session.files() as files:
        if (existing := await entries.find(files, path)) and existing.is_directory:
            raise Conflict(f"{path} already exists")
        await files.mkdir(path)
        return await _entry(files, path)


@route("POST", f"{SERVICE}/Move", "run", changes_files=True)
async def move(caller: Auth, session: CurrentSession, body: Move) -> Response:
    caller.audit_files |= {"file": body.source, "target": body.destination}
    source, target = await session.path(body.source), await session.path(body.destination)
    async with session.files() as files:
        await files.move(source, target)
        return await _entry(files, target)


@route("POST", f"{SERVICE}/Remove", "run", changes_files=True)
async def remove(caller: Auth, session: CurrentSession, body: AtPath) -> Response:
    caller.audit_files["file"] = body.path
    if not body.path:
        raise InvalidInput("there is no path", "Give the path to remove.")
    path = await session.path(body.path)
    async with session.files() as files:
        with suppress(NotFound):
            await files.remove(path, recursive=True)
    return json_response({})


async def _start_watching(session: Session, body: Watch, *, is_polled: bool) -> tuple[str, Watcher]:
    watcher = Watcher(session, await session.path(body.path), with_entries=body.include_entry)
    name = os.urandom(8).hex()
    await session.sandbox.attachment(Watchers).add(name, watcher, recursive=body.recursive, is_polled=is_polled)
    return name, watcher


@route("POST", f"{SERVICE}/WatchDir", "run", only_reads=True)
async def watch(ctx: Context, session: CurrentSession, request: Request) -> Response:
    name, watcher = await _start_watching(session, Watch.parse(await connect.only_message(request)), is_polled=False)
    ctx.stack.push_async_callback(session.sandbox.attachment(Watchers).remove, name)

    async def forward(send: SendEvent) -> None:
        await send({"start": {}})
        while await watcher.changed.wait():
            for event in await watcher.take():
                await send({"filesystem": event})

    async def produce(send: SendEvent) -> None:
        await connect.with_keepalive(forward(send), send, {"keepalive": {}})

    return errors.rpc_stream(ctx, produce)


@route("POST", f"{SERVICE}/CreateWatcher", "run", only_reads=True)
async def create_watcher(session: CurrentSession, body: Watch) -> Response:
    name, _ = await _start_watching(session, body, is_polled=True)
    return json_response({"watcherId": name})


@route("POST", f"{SERVICE}/GetWatcherEvents", "run", only_reads=True)
async def take_events(session: CurrentSession, body: OneWatcher) -> Response:
    watcher = await session.sandbox.attachment(Watchers).find(session, body.watcher_id)
    return json_response({"events": await watcher.take()})


@route("POST", f"{SERVICE}/RemoveWatcher", "run", only_reads=True)
async def remove_watcher(session: CurrentSession, body: OneWatcher) -> Response:
    await (watchers := session.sandbox.attachment(Watchers)).find(session, body.watcher_id)
    await watchers.remove(body.watcher_id)
    return json_response({})
