"""The route that judges a submission."""

from typing import Annotated

from starlette.responses import Response

from fumehood.sandbox.judge import fields
from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.schemas import JudgeIn, ReportOut
from fumehood.server.services.judge import JudgeService

Judge = Annotated[JudgeService, provide(JudgeService)]


@route("POST", "/judge", "run", ReportOut)
async def judge(ctx: Context, caller: Auth, service: Judge, body: JudgeIn) -> Response:
    """Compile a submission in a fresh sandbox, and run it on each case. The status is 200 for every verdict."""
    ctx.cancel_on_disconnect()
    submission = fields.submission_from(body.model_dump(include=set(fields.SUBMISSION)))
    options = {name: value for name, value in body.given().items() if name not in fields.SUBMISSION}
    return json_response(fields.report_fields(await service.judge(caller, submission, options)))
