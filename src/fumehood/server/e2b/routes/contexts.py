"""Routes for E2B's code interpreter."""

import uuid

from starlette.responses import Response

from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.server.e2b import connect
from fumehood.server.e2b.bodies import Body
from fumehood.server.e2b.contexts import Contexts, event_of, last_events
from fumehood.server.e2b.routes.table import CurrentSession, route
from fumehood.server.e2b.session import Session
from fumehood.server.http import responses
from fumehood.server.http.dependencies import Auth, Context, Programs
from fumehood.server.http.responses import json_response

_KEEPALIVE = 5


class Create(Body):
    language: str = "python"
    cwd: str = ""


class Execute(Body):
    code: str
    context_id: str | None = None
    language: str | None = None
    env_vars: dict[str, str] = {}


def _contexts(session: Session) -> Contexts:
    return session.sandbox.attachment(Contexts, lambda: Contexts(session.sandbox))


@route("POST", "/execute", "run")
async def execute(ctx: Context, caller: Auth, programs: Programs, session: CurrentSession, body: Execute) -> Response:
    """Run code in a context, and stream its output. The code is interrupted if the client disconnects."""
    if body.context_id and body.language:
        raise InvalidInput("there is both a context and a language", "Give one.")
    env = checks.checked("env_vars", checks.env, body.env_vars)
    programs.admit(caller)
    contexts = _contexts(session)
    default = None if body.context_id else await contexts.add(None, body.language or "python", await session.path(""))
    context_id = (default or contexts.find(str(body.context_id)))["id"]
    ctx.cancel_on_disconnect()

    async def produce(write: responses.Write) -> None:
        async def send(event: object) -> None:
            await write(responses.json_line(event))

        async def run() -> None:
            cell = await contexts.run(context_id, body.code, env, lambda event: send(event_of(event)))
            await send({"type": "number_of_executions", "execution_count": contexts.counts.get(context_id, 0)})
            for event in (*last_events(cell), {"type": "end_of_execution"}):
                await send(event)

        await write(b"")  # The SDK recognizes a sandbox that dies meanwhile only by a response that is cut off.
        await connect.with_keepalive(run(), send, {"type": "keepalive"}, _KEEPALIVE)

    return responses.Stream(produce, responses.NDJSON)


@route("POST", "/contexts", "run")
async def create(session: CurrentSession, body: Create) -> Response:
    return json_response(await _contexts(session).add(str(uuid.uuid4()), body.language, await session.path(body.cwd)))


@route("GET", "/contexts", "run")
async def list_contexts(session: CurrentSession) -> Response:
    return json_response(await _contexts(session).listed(await session.path("")))


@route("POST", "/contexts/{context}/restart", "run")
async def restart(session: CurrentSession, context: str) -> Response:
    await _contexts(session).restart(context)
    return json_response(None)


@route("DELETE", "/contexts/{context}", "run")
async def remove(session: CurrentSession, context: str) -> Response:
    await _contexts(session).remove(context)
    return json_response(None)
