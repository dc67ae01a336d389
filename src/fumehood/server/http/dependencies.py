"""FastAPI dependencies. A route declares the caller and the services that it needs as typed parameters."""

from typing import Annotated, Any

from fastapi import Depends, Path
from starlette.requests import HTTPConnection

from fumehood.server.http.context import RequestContext
from fumehood.server.http.urls import UrlBuilder
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.programs import ProgramService
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.services.storage import StorageService
from fumehood.server.tenancy.callers import Caller


def provide(kind: type) -> Any:
    """Return a dependency on the server's one instance of `kind`."""

    async def instance(connection: HTTPConnection) -> object:
        return connection.app.state.dependencies[kind]

    return Depends(instance)


async def _context(connection: HTTPConnection) -> object:
    return connection.scope["context"]


async def _caller(connection: HTTPConnection) -> object:
    return connection.scope["context"].caller


Context = Annotated[RequestContext, Depends(_context)]
Auth = Annotated[Caller, Depends(_caller)]
Urls = Annotated[UrlBuilder, provide(UrlBuilder)]
Sandboxes = Annotated[SandboxService, provide(SandboxService)]
Programs = Annotated[ProgramService, provide(ProgramService)]
Storage = Annotated[StorageService, provide(StorageService)]


async def _own_sandbox(
    caller: Auth, sandboxes: Sandboxes, sandbox: Annotated[str, Path(description="The sandbox's id or name.")]
) -> SandboxRecord:
    return sandboxes.find(caller, sandbox)


OwnSandbox = Annotated[SandboxRecord, Depends(_own_sandbox)]
