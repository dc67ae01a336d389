"""The E2B API's route table, and the dependencies that its routes share."""

import base64
from typing import Annotated

from fastapi import Depends, Request

from fumehood.model.errors import NotFound, SandboxGone, SandboxPaused
from fumehood.server.e2b.networks import NetworkTranslator
from fumehood.server.e2b.session import Session
from fumehood.server.e2b.templates import TemplateService
from fumehood.server.e2b.tokens import TokenSigner
from fumehood.server.http.dependencies import Sandboxes, provide
from fumehood.server.http.routing import RouteTable
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.tenants import BadKey

ROUTES = RouteTable()
route = ROUTES.add

Tokens = Annotated[TokenSigner, provide(TokenSigner)]
Templates = Annotated[TemplateService, provide(TemplateService)]
Networks = Annotated[NetworkTranslator, provide(NetworkTranslator)]


def _envd_sandbox(request: Request, sandboxes: SandboxService) -> SandboxRecord:
    try:
        return sandboxes.find(request.scope["context"].caller, request.scope["sandbox"])
    except NotFound as error:
        raise SandboxGone(error.cause) from None


def check_running(request: Request, sandboxes: SandboxService) -> None:
    if _envd_sandbox(request, sandboxes).controller.status != "running":
        raise SandboxPaused("the sandbox is paused")


async def _session(request: Request, sandboxes: Sandboxes, networks: Networks) -> Session:
    await networks.refresh(sandbox := _envd_sandbox(request, sandboxes))
    user = request.query_params.get("username")
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    if scheme == "Basic" and request.url.path != "/files":  # A URL's signature does not cover this header.
        try:
            user = base64.b64decode(credentials).decode().partition(":")[0]
        except ValueError:
            raise BadKey("the user's name is not in base64") from None
    return Session(sandbox, user)


CurrentSession = Annotated[Session, Depends(_session)]
