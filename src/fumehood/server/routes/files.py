"""A sandbox's files. Every path is inside the sandbox, and a relative one starts at its working directory."""

from typing import Annotated

from fastapi import Query, Request
from starlette.responses import Response

from fumehood.model.errors import FumehoodError
from fumehood.model.values import FileInfo
from fumehood.sandbox.files import Files
from fumehood.sandbox.fs.trees import Mover
from fumehood.server import schemas
from fumehood.server.http import responses
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Owned, Visiting, route
from fumehood.wire.frames import Kind, Message

FILES = "/sandboxes/{sandbox}/files"
MAX_LISTED = 10_000


@route("GET", FILES, "run", bytes)
async def read_file(visit: Visiting, hosted: Owned, path: str) -> Response:
    """A file's content, of any size. If reading fails on the way, the connection is cut."""
    files = Files(await hosted.awake())
    visit.end_with_its_client()

    async def produce(write: responses.Write) -> None:
        async with files._mover(path) as (mover, whole):
            await pour(mover, {"path": whole}, write)

    return responses.Stream(produce, "application/octet-stream")


async def pour(mover: Mover, where: Message, write: responses.Write) -> None:
    if await mover.stream({"op": "read", **where}, lambda kind, data: write(data) if kind == Kind.DATA else None):
        raise FumehoodError("the guest's file helper was killed", "Raise memory_mib.")


@route("PUT", FILES, "run", takes_bytes=True)
async def write_file(
    visit: Visiting,
    request: Request,
    hosted: Owned,
    path: str,
    mode: Annotated[str | None, Query(pattern="^[0-7]{3,4}$", description="In octal.")] = None,
    append: bool = False,
) -> Response:
    """Write the body to a file, making the directories above it if need be. It may be as large as the disk."""
    controller = await hosted.awake()
    visit.stream_the_body(controller.settings.disk_mib << 20)
    async with Files(controller)._mover(path) as (mover, whole):
        await mover.ask(
            {"op": "write", "path": whole, "mode": mode and int(mode, 8), "append": append}, stdin=request.stream()
        )
    return nothing()


@route("DELETE", FILES, "run")
async def remove_file(hosted: Owned, path: str, recursive: bool = False) -> Response:
    await Files(await hosted.awake()).remove(path, recursive=recursive)
    return nothing()


@route("GET", f"{FILES}/list", "run", list[FileInfo])
async def list_files(hosted: Owned, path: str = ".", recursive: bool = False) -> Response:
    """What is in a directory, in order of name. More than 10,000 is refused."""
    return reply(await Files(await hosted.awake()).list(path, recursive=recursive, max_files=MAX_LISTED))


@route("GET", f"{FILES}/stat", "run", FileInfo)
async def stat_file(hosted: Owned, path: str, follow_links: bool = False) -> Response:
    return reply(await Files(await hosted.awake()).stat(path, follow_links=follow_links))


@route("POST", f"{FILES}/mkdir", "run")
async def make_directory(hosted: Owned, body: schemas.PathIn) -> Response:
    await Files(await hosted.awake()).mkdir(body.path)
    return nothing()


@route("POST", f"{FILES}/move", "run")
async def move_file(hosted: Owned, body: schemas.MoveIn) -> Response:
    await Files(await hosted.awake()).move(body.path, body.target)
    return nothing()
