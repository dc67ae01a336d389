"""SandboxFusion's route, which is at the server's root."""

from typing import Annotated

from starlette.responses import Response

from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.responses import json_response
from fumehood.server.http.routing import RouteTable
from fumehood.server.sandbox_fusion.auth import PATH
from fumehood.server.sandbox_fusion.bodies import RunCodeIn
from fumehood.server.sandbox_fusion.service import RunCodeService

ROUTES = RouteTable()


@ROUTES.add("POST", PATH, "run", runs_code=True)
async def run_code(
    ctx: Context, caller: Auth, service: Annotated[RunCodeService, provide(RunCodeService)], body: RunCodeIn
) -> Response:
    ctx.cancel_on_disconnect()
    response = json_response(await service.run(caller, body))
    caller.release(caller.held_bytes or 0)  # From here on, only the response is in memory.
    caller.hold(len(response.body))
    return response
