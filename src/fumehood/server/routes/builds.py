"""The route that builds a Dockerfile."""

from collections.abc import AsyncIterator

from fastapi import Request
from pydantic import ValidationError
from starlette.responses import Response

from fumehood.model import text, validation
from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.server import schemas
from fumehood.server.http.context import MAX_VALUES
from fumehood.server.http.dependencies import Auth, Context
from fumehood.server.http.responses import SendEvent, json_lines
from fumehood.server.routes.stored import Images
from fumehood.server.routes.table import route
from fumehood.server.tenancy.callers import Caller

_MAX_OPTIONS = 4 << 20
_HINT = 'Send one line of JSON, such as {"name": "app"}, and then the context as a tar archive.'


@route("POST", "/images/build/dockerfile", "store", bytes, takes_bytes=True)
async def build_dockerfile(ctx: Context, caller: Auth, images: Images, request: Request) -> Response:
    """Build a Dockerfile. The body is one line of JSON with the options, and then the context as a tar archive.

    The response is lines of JSON: a `log` for each line of the build's log, and last the `image` or an `error`.
    """
    caller.require("run")
    chunks = ctx.upload(request, then_cancel_on_disconnect=True)(1 << 62)  # The service sets the real limit.
    line, start = await _first_line(caller, chunks)
    given = _parse(line)

    async def archive() -> AsyncIterator[bytes]:
        yield start
        async for chunk in chunks:
            yield chunk

    def upload(max_bytes: int) -> AsyncIterator[bytes]:
        ctx.stream_body(max_bytes + len(line) + 1)
        return archive()

    async def produce(send: SendEvent) -> None:
        built = await images.build_dockerfile(caller, given, upload, lambda each: send({"log": ctx.redact(each)}))
        await send({"image": built})

    return json_lines(ctx.redact, produce)


async def _first_line(caller: Caller, chunks: AsyncIterator[bytes]) -> tuple[bytes, bytes]:
    """Return the first line, and what has been read beyond it."""
    line = bytearray()
    async for chunk in chunks:
        caller.hold(len(chunk))
        part, newline, rest = chunk.partition(b"\n")
        line += part
        if len(line) > _MAX_OPTIONS:
            raise LimitExceeded(f"the first line is over {text.format_size(_MAX_OPTIONS)}", _HINT)
        if newline:
            return bytes(line), rest
    return bytes(line), b""


def _parse(line: bytes) -> schemas.DockerfileIn:
    if sum(map(line.count, (b",", b"[", b"{"))) > MAX_VALUES:
        raise LimitExceeded(f"the first line has more than {MAX_VALUES} values", _HINT)
    try:
        return schemas.DockerfileIn.model_validate_json(line)
    except ValidationError as error:  # Its own text would quote the input, which may have a secret.
        problem = validation.first_problem(error.errors())
        raise InvalidInput(problem.cause("the first line"), problem.hint or _HINT) from None
