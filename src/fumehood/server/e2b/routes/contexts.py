"""The code interpreter."""

import time
import uuid

from starlette.responses import Response

from fumehood.model.errors import InvalidInput
from fumehood.model.result import Output
from fumehood.server.e2b import connect, contexts
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.contexts import Contexts
from fumehood.server.e2b.inside import Entered, Inside
from fumehood.server.e2b.routes.table import route
from fumehood.server.http import responses
from fumehood.server.http.responses import reply

_PULSE = 5


class Create(Body):
    language: str = "python"
    cwd: str = ""


class Execute(Body):
    code: str
    context_id: str | None = None
    language: str | None = None
    env_vars: dict[str, str] = {}


def _of(inside: Inside) -> Contexts:
    return inside.held(Contexts, lambda: Contexts(inside.hosted))


@route("POST", "/execute", "run")
async def execute(inside: Entered, body: Execute) -> Response:
    """The code is interrupted if the client leaves."""
    if body.context_id and body.language:
        raise InvalidInput("there is both a context and a language", "Give one.")
    visit, own, account = inside.visit, _of(inside), inside.hosted.tenant.account
    visit.is_running_code = True
    account.check_cpu_time()
    account.count("programs")
    usual = None if body.context_id else await own.add(None, body.language or "python", await inside.path(""))
    identity = (usual or own.find(str(body.context_id)))["id"]
    visit.end_with_its_client()

    async def produce(write: responses.Write) -> None:
        async def tell(event: object) -> None:
            await write(responses.line(event))

        async def on_output(piece: Output) -> None:
            await tell({"type": piece.stream, "text": piece.text, "timestamp": time.time_ns()})

        async def run() -> None:
            cell = await own.run(identity, body.code, body.env_vars, on_output)
            await tell({"type": "number_of_executions", "execution_count": own.counts.get(identity, 0)})
            for event in (*contexts.events_of(cell), {"type": "end_of_execution"}):
                await tell(event)

        await connect.with_pulse(run(), lambda: tell({"type": "keepalive"}), _PULSE)

    return responses.Stream(produce, "application/x-ndjson")


@route("POST", "/contexts", "run")
async def create(inside: Entered, body: Create) -> Response:
    return reply(await _of(inside).add(str(uuid.uuid4()), body.language, await inside.path(body.cwd)))


@route("GET", "/contexts", "run")
async def list_contexts(inside: Entered) -> Response:
    return reply(list(_of(inside).records.values()))


@route("POST", "/contexts/{context}/restart", "run")
async def restart(inside: Entered, context: str) -> Response:
    await _of(inside).restart(context)
    return reply(None)


@route("DELETE", "/contexts/{context}", "run")
async def remove(inside: Entered, context: str) -> Response:
    await _of(inside).remove(context)
    return reply(None)
