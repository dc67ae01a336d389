"""Routes for a sandbox's files. A relative path starts at the sandbox's working directory."""

from typing import Annotated

from fastapi import Query, Request
from starlette.responses import Response

from fumehood.model import validation
from fumehood.model.values import FileInfo
from fumehood.sandbox.files import Files, resolve
from fumehood.server import schemas
from fumehood.server.http import responses
from fumehood.server.http.dependencies import Auth, Context, OwnSandbox
from fumehood.server.http.listing import Paged
from fumehood.server.http.queries import FilePath, PathOrDot
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route

FILES = "/sandboxes/{sandbox}/files"
MAX_LISTED = 10_000


@route("GET", FILES, "run", bytes)
async def read_file(ctx: Context, sandbox: OwnSandbox, path: FilePath) -> Response:
    """Download a file of any size. If reading fails partway, the connection is closed."""
    controller = await sandbox.wake()
    ctx.cancel_on_disconnect()

    async def produce(write: responses.Write) -> None:
        async with resolve(controller, path) as (files, absolute):
            await files.read_into(absolute, write)

    return responses.Stream(produce, "application/octet-stream")


@route("PUT", FILES, "run", takes_bytes=True, changes_files=True)
async def write_file(
    ctx: Context,
    request: Request,
    sandbox: OwnSandbox,
    path: FilePath,
    mode: Annotated[str | None, Query(pattern=validation.FILE_MODE, description="In octal.")] = None,
    append: bool = False,
) -> None:
    """Write the body to a file, creating its parent directories. The body may be as large as the disk."""
    controller = await sandbox.wake()
    ctx.stream_body(controller.options.disk_mib << 20)
    async with resolve(controller, path) as (files, absolute):
        await files.write(absolute, request.stream(), mode=int(mode, 8) if mode else None, append=append)


@route("DELETE", FILES, "run", changes_files=True)
async def remove_file(sandbox: OwnSandbox, path: FilePath, recursive: bool = False) -> None:
    await Files(await sandbox.wake()).remove(path, recursive=recursive)


@route("GET", f"{FILES}/list", "run", list[FileInfo])
async def list_files(listing: Paged, sandbox: OwnSandbox, path: PathOrDot, recursive: bool = False) -> Response:
    """List a directory in order of name. A directory with more than 10,000 entries is refused."""
    return listing.respond(await Files(await sandbox.wake()).list(path, recursive=recursive, max_files=MAX_LISTED))


@route("GET", f"{FILES}/stat", "run", FileInfo)
async def stat_file(sandbox: OwnSandbox, path: FilePath, follow_links: bool = False) -> Response:
    return json_response(await Files(await sandbox.wake()).stat(path, follow_links=follow_links))


@route("POST", f"{FILES}/mkdir", "run", changes_files=True)
async def make_directory(caller: Auth, sandbox: OwnSandbox, body: schemas.PathIn) -> None:
    caller.audit_files["file"] = body.path
    await Files(await sandbox.wake()).mkdir(body.path)


@route("POST", f"{FILES}/move", "run", changes_files=True)
async def move_file(caller: Auth, sandbox: OwnSandbox, body: schemas.MoveIn) -> None:
    caller.audit_files |= {"file": body.path, "target": body.target}
    await Files(await sandbox.wake()).move(body.path, body.target)
